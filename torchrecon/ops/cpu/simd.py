"""A SIMD vector type for Numba kernels.

LLVM's auto-vectoriser does not keep a tile of sums in registers, so the hot loops name their
vectors. A vector has the dtype of the array it came from, and takes + - * and /. LLVM
lowers it to AVX-512, AVX2 or NEON.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import models, overload, register_model

from torchrecon.ops.cpu.internals import cgutils, host_features, types
from torchrecon.ops.cpu.interpreted import intrinsic
from torchrecon.ops.cpu.runtime import helper, kernel

_HOST_FEATURES = host_features()
VECTOR_BYTES = 64 if "+avx512f" in _HOST_FEATURES else 32
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_INT32 = ir.IntType(32)


class Vector(types.Type):
    """As many floats as fill a register."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def element_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, lanes), None))


def call_llvm(builder: Any, name: str, vector: Vector, args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    name = f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def lanes(typer: Any, array: Any) -> Any:
    """How many of the array's elements a vector holds."""
    count = Vector(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """The vector that starts at a flat, unchecked index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        pointer = builder.bitcast(
            element_pointer(context, builder, signature, args), kind.as_pointer()
        )
        return builder.load(pointer, align=1)

    return Vector(array.dtype)(array, index), generate


@intrinsic
def spread(typer: Any, array: Any, index: Any) -> Any:
    """The element at a flat, unchecked index, in every lane."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = builder.load(element_pointer(context, builder, signature, args))
        return _broadcast(builder, scalar, vector.lanes)

    return vector(array, index), generate


@intrinsic
def store(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector at a flat, unchecked index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = element_pointer(context, builder, signature, args)
        builder.store(args[2], builder.bitcast(pointer, args[2].type.as_pointer()), align=1)

    return types.void(array, index, vector), generate


@intrinsic
def constant(typer: Any, array: Any, value: Any) -> Any:
    """A number in every lane, in the array's dtype."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = context.cast(builder, args[1], signature.args[1], array.dtype)
        return _broadcast(builder, scalar, vector.lanes)

    return vector(array, value), generate


@intrinsic
def fma(typer: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    return a(a, b, c), lambda _, builder, __, args: call_llvm(builder, "fmuladd", a, args)


@intrinsic
def if_greater(typer: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then` where a > b and `otherwise` elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[2], args[3])

    return a(a, b, then, otherwise), generate


@intrinsic
def total(typer: Any, vector: Any) -> Any:
    """The sum of the lanes, as a float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums, width = args[0], vector.lanes
        while width > 1:
            width //= 2
            order = [(lane + width) % vector.lanes for lane in range(vector.lanes)]
            rotation = ir.Constant(ir.VectorType(_INT32, vector.lanes), order)
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, rotation))
        first = builder.extract_element(sums, _INT32(0))
        return context.cast(builder, first, vector.dtype, types.float64)

    return types.float64(vector), generate


def _binary(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    @intrinsic
    def apply(typer: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _, builder, __, args: emit(builder, *args)

    @overload(function, jit_options={"forceinline": True})
    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba compares this with the lambda
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) and a == b else None


_binary(operator.add, lambda builder, a, b: builder.fadd(a, b))
_binary(operator.iadd, lambda builder, a, b: builder.fadd(a, b))
_binary(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_binary(operator.mul, lambda builder, a, b: builder.fmul(a, b))
_binary(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))


@intrinsic
def larger(typer: Any, a: Any, b: Any) -> Any:
    """The lane-wise maximum; b where either is NaN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return a(a, b), generate


@intrinsic
def smaller(typer: Any, a: Any, b: Any) -> Any:
    """The lane-wise minimum; b where either is NaN."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return a(a, b), generate


@intrinsic
def magnitude(typer: Any, a: Any) -> Any:
    """The lane-wise absolute value."""
    return a(a), lambda _, builder, __, args: call_llvm(builder, "fabs", a, args)


@intrinsic
def times_sign(typer: Any, a: Any, b: Any) -> Any:
    """a, negated in the lanes where b's sign bit is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.VectorType(ir.IntType(a.dtype.bitwidth), a.lanes)
        value, other = (builder.bitcast(arg, bits) for arg in args)
        sign = builder.and_(other, ir.Constant(bits, [1 << a.dtype.bitwidth - 1] * a.lanes))
        return builder.bitcast(builder.xor(value, sign), args[0].type)

    return a(a, b), generate


@intrinsic
def exchanged(typer: Any, a: Any, distance: Any) -> Any:
    """Each lane k from lane k xor distance. For a constant distance that is one instruction."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = args[0]
        for lane in range(a.lanes):
            other = builder.xor(args[1], args[1].type(lane))
            result = builder.insert_element(
                result, builder.extract_element(args[0], other), _INT32(lane)
            )
        return result

    return a(a, distance), generate


def _control_register(builder: Any, instruction: str, slot: Any) -> None:
    pointer = builder.bitcast(slot, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type])
    name = f"llvm.x86.sse.{instruction}"
    builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [pointer])


@intrinsic
def flush_denormals(typer: Any) -> Any:
    """Treat denormals, which are slow on x86, as zero. Returns the mode to restore."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _IS_X86:
            return _INT32(0)
        slot = cgutils.alloca_once(builder, _INT32)
        _control_register(builder, "stmxcsr", slot)
        mode = builder.load(slot)
        builder.store(builder.or_(mode, _INT32(0x8040)), slot)
        _control_register(builder, "ldmxcsr", slot)
        return mode

    return types.int32(), generate


@intrinsic
def restore_denormals(typer: Any, mode: Any) -> Any:
    """Undo `flush_denormals`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if _IS_X86:
            _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, args[0]))

    return types.void(types.int32), generate


@helper
def aligned_empty(size: int, like: np.ndarray) -> np.ndarray:
    """An array in the dtype of `like` that starts on a vector boundary."""
    raw = np.empty(size + lanes(like), like.dtype)
    skip = (VECTOR_BYTES - np.int64(raw.ctypes.data) % VECTOR_BYTES) % VECTOR_BYTES // raw.itemsize
    return raw[skip : skip + size]


@kernel
def aligned_zeros(size: int, like: np.ndarray) -> np.ndarray:
    """The same, of zeros."""
    zeros = aligned_empty(size, like)
    for i in range(size):
        zeros[i] = 0
    return zeros
