"""What lies between the FFTs of `ops.spectral_block`, in one pass on each side.

Complex arrays come as floats, the real part first.
"""

from typing import Any

import numpy as np

from torchrecon.ops.block_tables import STRIP_WIDTH
from torchrecon.ops.cpu.butterflies import halve, join
from torchrecon.ops.cpu.parallel import in_parallel
from torchrecon.ops.cpu.runtime import inline, inner, kernel, share, vectorized
from torchrecon.ops.cpu.simd import (
    complex_product,
    conjugate,
    constant,
    fma,
    lanes,
    load,
    mirrored,
    store,
    total,
)

# The arrays of `spectra`. Each has one whole row of a spectrum for a pair of opposite rows.
KERNEL, DATA, EXCESS, RESIDUALS = range(4)
L1, UPHILL = range(2)
# Sums in the data's precision are kept over no more values than this.
_RUN = 1024


@inline
def _turned(a: Any, b: Any, turns: np.ndarray, i: int) -> tuple[Any, Any]:
    """A butterfly, which packs or unpacks a spectrum."""
    apart = complex_product(a - b, load(turns, i))
    return a + b + apart, a + b - apart


@inline
def _pull(
    x: Any, spectra: np.ndarray, i: int, stride: int, flags: tuple[int, int, int], ahead: Any
) -> tuple[Any, Any]:
    """The gradient's spectrum and the residual's, which is stored."""
    (slot, has_excess, is_fed), taps = flags, load(spectra, i + KERNEL * stride)
    residual = complex_product(x, taps) - load(spectra, i + DATA * stride)
    extrapolated = fma(
        ahead, residual - load(spectra, i + (RESIDUALS + 1 - slot) * stride), residual
    )
    store(spectra, i + (RESIDUALS + slot) * stride, residual)
    if is_fed:
        store(spectra, i + EXCESS * stride, load(spectra, i + EXCESS * stride) - residual)
    if has_excess:
        extrapolated = extrapolated - load(spectra, i + EXCESS * stride)
    return complex_product(extrapolated, conjugate(taps)), residual


@inner
def _filter_part(
    part: int,
    parts: int,
    packed: np.ndarray,
    spectra: np.ndarray,
    pairs: np.ndarray,
    turns: np.ndarray,
    scratch: np.ndarray,
    flags: tuple[int, int, int],
    momentum: float,
    sums: np.ndarray,
) -> None:
    width, size, stride = packed.shape[1], lanes(packed), spectra[0].size
    other, squares, ahead = scratch[part], 0.0, constant(packed, momentum)
    half = constant(packed, 0.5)
    for pair in range(*share(len(pairs), part, parts)):
        own, opposite, norm = packed[pairs[pair, 0]], packed[pairs[pair, 1]], constant(packed, 0)
        for i in range(0, width, size):
            store(other, i, load(opposite, i))
        other[width], other[width + 1] = opposite[0], opposite[1]
        for i in range(0, width, size):
            at, back = 2 * pair * width + i, width + 2 - i - size
            low, high = _turned(load(own, i), mirrored(load(other, back)), turns[0], i)
            low, left = _pull(half * low, spectra, at, stride, flags, ahead)
            high, right = _pull(half * high, spectra, at + width, stride, flags, ahead)
            low, high = _turned(low, high, turns[1], i)
            store(own, i, low)
            store(other, back, mirrored(high))
            norm = fma(left, left, fma(right, right, norm))
        squares += total(norm)
        if pairs[pair, 0] != pairs[pair, 1]:
            other[0], other[1], squares = other[width], other[width + 1], squares + total(norm)
            for i in range(0, width, size):
                store(opposite, i, load(other, i))
    sums[part, 0] = squares


@kernel
def filter_rows(
    packed: np.ndarray,
    spectra: np.ndarray,
    pairs: np.ndarray,
    turns: np.ndarray,
    scratch: np.ndarray,
    flags: tuple[int, int, int],
    momentum: float,
    sums: np.ndarray,
) -> None:
    """Turn the packed spectrum of x into that of the next gradient, and keep the residual's."""
    arguments = packed, spectra, pairs, turns, scratch, flags, momentum, sums
    in_parallel(_filter_part, len(sums), arguments)


@vectorized
def _shrink(
    x: np.ndarray, previous: np.ndarray, values: np.ndarray, numbers: tuple[float, ...]
) -> tuple[float, float]:
    """`values` come as the gradient, and leave as the next iterate, as does `previous`."""
    kind = x.dtype.type
    step, threshold, floor, momentum = (
        kind(numbers[0]),
        kind(numbers[1]),
        kind(numbers[2]),
        kind(numbers[3]),
    )
    size = uphill = kind(0)
    for i in range(len(x)):
        z = x[i] + momentum * (x[i] - previous[i])
        v = z - step * values[i]
        values[i] = previous[i] = new = v - min(max(v, floor), threshold)
        size += abs(new)
        uphill += (z - new) * (new - x[i])
    return float(size), float(uphill)


@inner
def _shrink_part(
    part: int,
    parts: int,
    x: np.ndarray,
    previous: np.ndarray,
    gradient: np.ndarray,
    strips: np.ndarray,
    twiddles: np.ndarray,
    numbers: tuple[float, ...],
    is_halved: bool,
    sums: np.ndarray,
) -> None:
    size = uphill = 0.0
    strip, (height, pitch) = strips[part], gradient.shape
    for n in range(*share(len(x), part, parts)):
        for row in range(height):
            for i in range(0, STRIP_WIDTH, lanes(x)):
                store(
                    strip, row * STRIP_WIDTH + i, load(gradient, row * pitch + n * STRIP_WIDTH + i)
                )
        if is_halved:
            join(strip, twiddles)
        for at in range(0, len(strip), _RUN):
            run = slice(at, at + _RUN)
            own = _shrink(x[n, run], previous[n, run], strip[run], numbers)
            size, uphill = size + own[0], uphill + own[1]
        halve(strip, twiddles)
        for row in range(height):
            for i in range(0, STRIP_WIDTH, lanes(x)):
                store(
                    gradient, row * pitch + n * STRIP_WIDTH + i, load(strip, row * STRIP_WIDTH + i)
                )
    sums[part, L1], sums[part, UPHILL] = size, uphill


@kernel
def shrink_strips(
    x: np.ndarray,
    previous: np.ndarray,
    gradient: np.ndarray,
    strips: np.ndarray,
    twiddles: np.ndarray,
    numbers: tuple[float, ...],
    is_halved: bool,
    sums: np.ndarray,
) -> None:
    """Write the next iterate over the previous, and the same, halved, over the gradient.

    `numbers` are the step, threshold, floor and momentum. Iterates are stored strip by strip.
    """
    arguments = x, previous, gradient, strips, twiddles, numbers, is_halved, sums
    in_parallel(_shrink_part, len(sums), arguments)
