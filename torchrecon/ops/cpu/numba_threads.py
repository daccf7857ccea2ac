"""Numba's thread pool, for a build of torch without GNU OpenMP's interface, as on Windows."""

import multiprocessing
from typing import Any

import numba
import torch
from llvmlite import ir
from numba.extending import intrinsic

from torchrecon.ops.cpu.internals import types
from torchrecon.ops.cpu.runtime import threaded


def _start_pool() -> None:
    """That resets the thread count which torch shares, and fixes how processes are started."""
    threads = torch.get_num_threads()
    method = multiprocessing.get_start_method(allow_none=True)
    numba.get_num_threads()
    torch.set_num_threads(threads)
    multiprocessing.set_start_method(method, force=True)


_start_pool()


@intrinsic
def _call(typer: Any, function: Any, argument: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [args[1].type])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.void(types.intp, types.intp), generate


@threaded
def _fan_out(function: int, argument: int, threads: int) -> None:
    for _ in numba.prange(threads):
        _call(function, argument)


@numba.cfunc(types.void(types.intp, types.intp, types.int32, types.int32))
def on_threads(function: int, argument: int, threads: int, flags: int) -> None:
    """As `GOMP_parallel`."""
    _fan_out(function, argument, threads)
