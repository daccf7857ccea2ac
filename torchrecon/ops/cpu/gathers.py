"""Vector instructions for table look-ups, and for runs that are shorter than a vector."""

from typing import Any

import numpy as np
from llvmlite import ir

from torchrecon.ops.cpu.internals import cgutils, types
from torchrecon.ops.cpu.interpreted import intrinsic
from torchrecon.ops.cpu.runtime import inline
from torchrecon.ops.cpu.simd import (
    Vector,
    call_llvm,
    constant,
    element_pointer,
    fma,
    if_greater,
    lanes,
    load,
    store,
)

_INT32 = ir.IntType(32)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    order = list(order)
    mask = ir.Constant(ir.VectorType(_INT32, len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def _concatenated(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        order = range(2 * parts[0].type.count)
        parts = [_shuffle(builder, *pair, order) for pair in zip(*[iter(parts)] * 2, strict=True)]
    return parts[0]


def _addresses(context: Any, builder: Any, signature: Any, args: Any, stride: int) -> list[Any]:
    """For arguments of a table, indices and a start: the table's element for each lane."""
    table, indices = (
        context.make_array(kind)(context, builder, array).data
        for kind, array in zip(signature.args[:2], args, strict=False)
    )
    first = builder.gep(indices, [args[2]])
    lanes = range(Vector(signature.args[0].dtype).lanes)
    loaded = (builder.load(builder.gep(first, [_INT32(lane)])) for lane in lanes)
    wide = (builder.zext(index, cgutils.intp_t) for index in loaded)
    return [builder.gep(table, [builder.mul(index, index.type(stride))]) for index in wide]


@intrinsic
def store_indices(typer: Any, indices: Any, start: Any, vector: Any) -> Any:
    """Write a vector of whole numbers to an int32 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        integers = builder.fptosi(args[2], ir.VectorType(_INT32, vector.lanes))
        pointer = element_pointer(context, builder, signature, args)
        builder.store(integers, builder.bitcast(pointer, integers.type.as_pointer()), align=1)

    return types.void(indices, start, vector), generate


@intrinsic
def gather(typer: Any, table: Any, indices: Any, start: Any) -> Any:
    """The elements at a vector's worth of flat, unchecked indices."""
    vector = Vector(table.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = ir.Constant(context.get_value_type(vector), ir.Undefined)
        for lane, address in enumerate(_addresses(context, builder, signature, args, 1)):
            values = builder.insert_element(values, builder.load(address), _INT32(lane))
        return values

    return vector(table, indices, types.intp), generate


@intrinsic
def gather_four(typer: Any, table: Any, indices: Any, start: Any) -> Any:
    """The same for records of four elements, as four vectors.

    One short load a lane and a transposition are several times faster than four gathers.
    """
    vector = Vector(table.dtype)
    result = types.UniTuple(vector, 4)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.VectorType(context.get_value_type(table.dtype), 4).as_pointer()
        records = [
            builder.load(builder.bitcast(address, pointer), align=1)
            for address in _addresses(context, builder, signature, args, 4)
        ]
        a, b, c, d = (_concatenated(builder, records[start::4]) for start in range(4))

        def mixed(first: Any, second: Any, pattern: tuple[int, ...]) -> Any:
            """In each block of four lanes, 0 to 3 pick from `first` and 4 to 7 from `second`."""
            blocks = range(0, vector.lanes, 4)
            order = (block + k % 4 + k // 4 * vector.lanes for block in blocks for k in pattern)
            return _shuffle(builder, first, second, order)

        columns = [
            mixed(mixed(a, b, half), mixed(c, d, half), pair)
            for half in ((0, 4, 1, 5), (2, 6, 3, 7))
            for pair in ((0, 1, 4, 5), (2, 3, 6, 7))
        ]
        return context.make_tuple(builder, result, columns)

    return result(table, indices, types.intp), generate


@intrinsic
def store_totals(typer: Any, array: Any, index: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Write the sums of the lanes of four vectors to four elements in a row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def merged(first: Any, second: Any, low: tuple[int, ...], high: tuple[int, ...]) -> Any:
            orders = (
                [block + k % 4 + k // 4 * a.lanes for block in range(0, a.lanes, 4) for k in half]
                for half in (low, high)
            )
            return builder.fadd(*(_shuffle(builder, first, second, order) for order in orders))

        pairs = (merged(*two, (0, 4, 1, 5), (2, 6, 3, 7)) for two in (args[2:4], args[4:6]))
        sums = merged(next(pairs), next(pairs), (0, 1, 4, 5), (2, 3, 6, 7))
        while (count := sums.type.count) > 4:
            halves = range(count // 2), range(count // 2, count)
            sums = builder.fadd(*(_shuffle(builder, sums, sums, half) for half in halves))
        pointer = element_pointer(context, builder, signature, args)
        builder.store(sums, builder.bitcast(pointer, sums.type.as_pointer()), align=1)

    return types.void(array, index, a, b, c, d), generate


@intrinsic
def lane_numbers(typer: Any, array: Any) -> Any:
    """0, 1, 2, … in the array's dtype."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(context.get_value_type(vector), list(map(float, range(vector.lanes))))

    return vector(array), generate


@intrinsic
def rounded(typer: Any, a: Any) -> Any:
    """The nearest whole numbers, with halves going to the even one."""
    return a(a), lambda _, builder, __, args: call_llvm(builder, "rint", a, args)


@inline
def divided(like: np.ndarray, whole: Any, divisor: int) -> tuple[Any, Any]:
    """The quotients and remainders of a vector of small whole numbers that are not negative."""
    quotient = rounded(fma(whole, constant(like, 1 / divisor), constant(like, 0.5 / divisor - 0.5)))
    return quotient, fma(quotient, constant(like, -divisor), whole)


@intrinsic
def square_root(typer: Any, a: Any) -> Any:
    """The lane-wise square root."""
    return a(a), lambda _, builder, __, args: call_llvm(builder, "sqrt", a, args)


@intrinsic
def _first_lanes(typer: Any, array: Any, index: Any, count: Any) -> Any:
    """The next `count` elements, and the last of them again in the other lanes."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = element_pointer(context, builder, signature, args)
        last = builder.sub(args[2], args[2].type(1))
        values = ir.Constant(context.get_value_type(vector), ir.Undefined)
        for lane in range(vector.lanes):
            at = builder.select(
                builder.icmp_signed("<", last.type(lane), last), last.type(lane), last
            )
            value = builder.load(builder.gep(first, [at]))
            values = builder.insert_element(values, value, _INT32(lane))
        return values

    return vector(array, index, types.intp), generate


@inline
def load_within(flat: np.ndarray, index: int) -> Any:
    """As `load` from a flat array, but it reads nothing past the array's end."""
    if index + lanes(flat) <= len(flat):
        return load(flat, index)
    return _first_lanes(flat, index, len(flat) - index)


@intrinsic
def lane_of(typer: Any, vector: Any, lane: Any) -> Any:
    """One number of a vector."""
    return vector.dtype(vector, lane), lambda _, builder, __, args: builder.extract_element(*args)


@inline
def least_lane(like: np.ndarray, vector: Any) -> float:
    """The smallest number of a vector that has the dtype of `like`."""
    least = np.inf
    for lane in range(lanes(like)):
        least = min(least, lane_of(vector, lane))
    return least


@inline
def store_first(flat: np.ndarray, index: int, vector: Any, count: int) -> None:
    """Write the first `count` lanes to a flat array, or all of them if there are fewer."""
    if index + lanes(flat) <= len(flat):
        kept = if_greater(constant(flat, count), lane_numbers(flat), vector, load(flat, index))
        store(flat, index, kept)
    else:
        for lane in range(count):
            flat[index + lane] = lane_of(vector, lane)


@inline
def add_within(flat: np.ndarray, index: int, vector: Any) -> None:
    """Add a vector to a flat array, without the lanes that lie past its end."""
    if index + lanes(flat) <= len(flat):
        store(flat, index, load(flat, index) + vector)
    else:
        for lane in range(len(flat) - index):
            flat[index + lane] += lane_of(vector, lane)
