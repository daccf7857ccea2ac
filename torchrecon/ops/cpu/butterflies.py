"""FFTs in place on vectors of complex numbers, for convolution.

A complex vector is a vector of real parts and then one of imaginary parts. A convolution needs no
order of the frequencies, so the forward transform (Gentleman and Sande's) leaves them as they fall,
and the inverse (Cooley and Tukey's) takes them so. Neither divides by the length.
"""

import math
from typing import Any

import numpy as np

from torchrecon.ops.cpu.runtime import compact, inline
from torchrecon.ops.cpu.simd import constant, exchanged, fma, lanes, load, spread, store

_SIN_THIRD = math.sqrt(3) / 2
_COS_FIFTH, _COS_TWO_FIFTHS = math.cos(0.4 * math.pi), math.cos(0.8 * math.pi)
_SIN_FIFTH, _SIN_TWO_FIFTHS = math.sin(0.4 * math.pi), math.sin(0.8 * math.pi)


def radix_for(span: int) -> int:
    """That of the stage which splits a span, whose prime factors are at most 5."""
    return 4 if span % 4 == 0 else 2 if span % 2 == 0 else 3 if span % 3 == 0 else 5


_radix_for = inline(radix_for)


def frequencies_of(length: int) -> np.ndarray:
    """That at each place, after the forward transform."""
    if length == 1:
        return np.zeros(1, np.int64)
    radix = radix_for(length)
    return (np.arange(radix)[:, None] + radix * frequencies_of(length // radix)).ravel()


def twiddles_for(length: int) -> np.ndarray:
    """exp(−2πik/length) for each k, as pairs of floats."""
    return np.exp(-2j * np.pi * np.arange(length) / length).view(float)


def lane_frequencies(count: int) -> np.ndarray:
    """That of each lane, after `across_lanes`: its binary digits reversed."""
    if count == 1:
        return np.zeros(1, np.int64)
    even = 2 * lane_frequencies(count // 2)
    return np.r_[even, even + 1]


def lane_table(count: int) -> np.ndarray:
    """For each stage across the lanes, from the last: the lanes' signs and their twiddles."""
    rows = []
    for distance in (1 << level for level in range(count.bit_length() - 1)):
        is_high = (np.arange(count) & distance) > 0
        twiddles = np.exp(-1j * np.pi * is_high * (np.arange(count) % distance) / distance)
        rows += [np.where(is_high, -1.0, 1.0), twiddles.real, twiddles.imag]
    return np.concatenate(rows)


@inline
def load_complex(work: np.ndarray, at: int, apart: int) -> tuple[Any, Any]:
    return load(work, at), load(work, at + apart)


@inline
def store_complex(work: np.ndarray, at: int, apart: int, value: tuple[Any, Any]) -> None:
    store(work, at, value[0])
    store(work, at + apart, value[1])


@inline
def times(a: Any, b: Any) -> tuple[Any, Any]:
    return a[0] * b[0] - a[1] * b[1], fma(a[0], b[1], a[1] * b[0])


@inline
def swapped(a: Any) -> tuple[Any, Any]:
    """With this before and after it, a linear map becomes its conjugate."""
    return a[1], a[0]


@inline
def _plus(a: Any, b: Any) -> tuple[Any, Any]:
    return a[0] + b[0], a[1] + b[1]


@inline
def _minus(a: Any, b: Any) -> tuple[Any, Any]:
    return a[0] - b[0], a[1] - b[1]


@inline
def _scaled(a: Any, factor: Any) -> tuple[Any, Any]:
    return a[0] * factor, a[1] * factor


@inline
def _plus_times(a: Any, b: Any, factor: Any) -> tuple[Any, Any]:
    return fma(b[0], factor, a[0]), fma(b[1], factor, a[1])


@inline
def _with_quarter_turns(a: Any, b: Any) -> tuple[Any, Any]:
    """a − ib and a + ib."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inline
def _dft(work: np.ndarray, radix: int, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    """Of the first `radix` values. The others come back as they are."""
    if radix == 2:
        return _plus(a, b), _minus(a, b), c, d, e
    if radix == 3:
        both = _plus(b, c)
        middle = _plus_times(a, both, constant(work, -0.5))
        b, c = _with_quarter_turns(middle, _scaled(_minus(b, c), constant(work, _SIN_THIRD)))
        return _plus(a, both), b, c, d, e
    if radix == 4:
        even, odd = _plus(a, c), _plus(b, d)
        b, d = _with_quarter_turns(_minus(a, c), _minus(b, d))
        return _plus(even, odd), b, _minus(even, odd), d, e
    outer, middle = _plus(b, e), _plus(c, d)
    far_gap, near_gap = _minus(b, e), _minus(c, d)
    near, far = constant(work, _COS_FIFTH), constant(work, _COS_TWO_FIFTHS)
    high, low = constant(work, _SIN_FIFTH), constant(work, _SIN_TWO_FIFTHS)
    b, e = _with_quarter_turns(
        _plus_times(_plus_times(a, outer, near), middle, far),
        _plus_times(_scaled(far_gap, high), near_gap, low),
    )
    c, d = _with_quarter_turns(
        _plus_times(_plus_times(a, outer, far), middle, near),
        _plus_times(_scaled(far_gap, low), near_gap, constant(work, -_SIN_FIFTH)),
    )
    return _plus(a, _plus(outer, middle)), b, c, d, e


@inline
def _turned(a: Any, table: np.ndarray, twiddles: int, k: int) -> tuple[Any, Any]:
    return times(a, (spread(table, twiddles + 2 * k), spread(table, twiddles + 2 * k + 1)))


@inline
def _all_turned(values: Any, table: np.ndarray, twiddles: int, k: int) -> Any:
    a, b, c, d, e = values
    b, c = _turned(b, table, twiddles, k), _turned(c, table, twiddles, 2 * k)
    return a, b, c, _turned(d, table, twiddles, 3 * k), _turned(e, table, twiddles, 4 * k)


@inline
def _butterfly(
    work: np.ndarray,
    at: int,
    gap: int,
    radix: int,
    table: np.ndarray,
    twiddles: int,
    k: int,
    is_inverse: bool,
) -> None:
    """The radix and the direction are constants, so the compiler drops all that they do not use."""
    apart = -lanes(work) if is_inverse else lanes(work)
    at += lanes(work) * is_inverse  # the inverse sees the parts swapped
    a, b = load_complex(work, at, apart), load_complex(work, at + gap, apart)
    c = load_complex(work, at + 2 * gap, apart) if radix > 2 else a
    d = load_complex(work, at + 3 * gap, apart) if radix > 3 else a
    e = load_complex(work, at + 4 * gap, apart) if radix > 4 else a
    values = a, b, c, d, e
    if is_inverse and k:
        values = _all_turned(values, table, twiddles, k)
    values = _dft(work, radix, *values)
    if k and not is_inverse:
        values = _all_turned(values, table, twiddles, k)
    store_complex(work, at, apart, values[0])
    store_complex(work, at + gap, apart, values[1])
    if radix > 2:
        store_complex(work, at + 2 * gap, apart, values[2])
    if radix > 3:
        store_complex(work, at + 3 * gap, apart, values[3])
    if radix > 4:
        store_complex(work, at + 4 * gap, apart, values[4])


@inline
def _stage_of(
    work: np.ndarray, line: Any, span: int, radix: int, table: np.ndarray, is_inverse: bool
) -> None:
    first, length, run, twiddles = line
    size = 2 * lanes(work)
    gap = span // radix * run * size
    every = length // span
    for start in range(first, first + length * run * size, radix * gap):
        k = left = 0
        for at in range(start, start + gap, size):
            _butterfly(work, at, gap, radix, table, twiddles, k, is_inverse)
            left += 1
            if left == run:
                k += every
                left = 0


@inline
def _stage(work: np.ndarray, line: Any, span: int, table: np.ndarray, is_inverse: bool) -> None:
    radix = _radix_for(span)
    if radix == 4:
        _stage_of(work, line, span, 4, table, is_inverse)
    elif radix == 2:
        _stage_of(work, line, span, 2, table, is_inverse)
    elif radix == 3:
        _stage_of(work, line, span, 3, table, is_inverse)
    else:
        _stage_of(work, line, span, 5, table, is_inverse)


@compact
def transform(work: np.ndarray, line: tuple[int, ...], table: np.ndarray) -> None:
    """`line` is its start, its length, the vectors of each element, and where its twiddles are."""
    span = line[1]
    while span > 1:
        _stage(work, line, span, table, False)
        span //= _radix_for(span)


@compact
def transform_back(work: np.ndarray, line: tuple[int, ...], table: np.ndarray) -> None:
    """Undo `transform`, but for a factor of the length."""
    done = 1
    while done < line[1]:
        span = line[1]
        while span // _radix_for(span) > done:
            span //= _radix_for(span)
        _stage(work, line, span, table, True)
        done = span


@inline
def _lane_stage(a: Any, table: np.ndarray, at: int, level: int, is_transposed: bool) -> Any:
    """Butterflies between the lanes that lie 2^level apart, if a vector has any."""
    size = lanes(table)
    if 1 << level >= size:
        return a
    at += 3 * size * level
    signs = load(table, at)
    twiddles = load_complex(table, at + size, size)
    if level and is_transposed:
        a = times(a, twiddles)
    real = fma(a[0], signs, exchanged(a[0], 1 << level))
    a = real, fma(a[1], signs, exchanged(a[1], 1 << level))
    return times(a, twiddles) if level and not is_transposed else a


@inline
def across_lanes(a: Any, table: np.ndarray, at: int) -> tuple[Any, Any]:
    """The FFT of one complex vector, by the `lane_table` that starts at an index."""
    a = _lane_stage(a, table, at, 3, False)
    a = _lane_stage(a, table, at, 2, False)
    a = _lane_stage(a, table, at, 1, False)
    return _lane_stage(a, table, at, 0, False)


@inline
def back_across_lanes(a: Any, table: np.ndarray, at: int) -> tuple[Any, Any]:
    """The transpose of that map."""
    a = _lane_stage(a, table, at, 0, True)
    a = _lane_stage(a, table, at, 1, True)
    a = _lane_stage(a, table, at, 2, True)
    return _lane_stage(a, table, at, 3, True)
