"""One parallel loop that every kernel shares.

Numba optimises the whole body of a `prange` several times over, which is slow for large
kernels. Here the only `prange` calls its body through a pointer.
"""

from typing import Any

from llvmlite import ir
from numba import prange
from numba.extending import intrinsic

from torchrecon.ops.cpu.internals import cgutils, types
from torchrecon.ops.cpu.runtime import threaded

_JOB_ARGUMENTS = (types.intp, types.intp, types.intp)  # the packed arguments, part, parts


@intrinsic
def _call_job(typer: Any, job: Any, frame: Any, part: Any, parts: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = context.call_conv.get_function_type(types.void, _JOB_ARGUMENTS)
        function = builder.inttoptr(args[0], kind.as_pointer())
        context.call_conv.call_function(builder, function, types.void, _JOB_ARGUMENTS, args[1:])

    return types.void(types.intp, *_JOB_ARGUMENTS), generate


@threaded
def _fan_out(job: int, frame: int, parts: int) -> None:
    if parts == 1:  # keeps clear of the thread pool, which a forked process must not touch
        _call_job(job, frame, 0, 1)
    else:
        for part in prange(parts):
            _call_job(job, frame, part, parts)


@intrinsic
def in_parallel(typer: Any, function: Any, parts: Any, arguments: Any) -> Any:
    """Call `function(part, parts, *arguments)` for each part, side by side. It must not raise."""
    body = typer.resolve_function_type(function, (types.intp, types.intp, *arguments), {})
    driver = types.Dispatcher(_fan_out)
    driver_signature = typer.resolve_function_type(driver, _JOB_ARGUMENTS, {})

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        frame = cgutils.alloca_once_value(builder, args[2])
        kind = context.call_conv.get_function_type(types.void, _JOB_ARGUMENTS)
        job = ir.Function(builder.module, kind, builder.module.get_unique_name("job"))
        job.linkage = "internal"
        inside = ir.IRBuilder(job.append_basic_block())
        address, part, count = context.call_conv.decode_arguments(inside, _JOB_ARGUMENTS, job)
        unpacked = cgutils.unpack_tuple(inside, inside.load(inside.inttoptr(address, frame.type)))
        context.get_function(function, body)(inside, [part, count, *unpacked])
        context.call_conv.return_native_none(inside)
        pointers = [builder.ptrtoint(pointer, cgutils.intp_t) for pointer in (job, frame)]
        context.get_function(driver, driver_signature)(builder, [*pointers, args[1]])

    return types.void(function, types.intp, arguments), generate
