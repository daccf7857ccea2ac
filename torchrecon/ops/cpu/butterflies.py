"""The radix-2 stages of an FFT down a strip of columns, which stays in the cache.

A strip has n rows of complex numbers, as floats. With n = 2ᵃ·m and m odd, `halve` leaves 2ᵃ blocks
of m rows, and the DFT of each block completes the transform (Gentleman and Sande, 1966).
"""

from typing import Any

import numpy as np

from torchrecon.ops.block_tables import STRIP_WIDTH
from torchrecon.ops.cpu.runtime import inline, inner
from torchrecon.ops.cpu.simd import constant, fma, lanes, load, spread, store, times_i


def twiddles_for(height: int, dtype: Any) -> np.ndarray:
    """The cosine and sine of −2πk/n, as rows."""
    return np.exp(-2j * np.pi * np.arange(height) / height)[:, None].view(float).astype(dtype)


def frequencies_of(height: int) -> np.ndarray:
    """That of each row, once the transform is complete."""
    if height % 2:
        return np.arange(height)
    even = 2 * frequencies_of(height // 2)
    return np.r_[even, even + 1]


@inline
def _turned(a: Any, twiddles: np.ndarray, k: int, sign: Any) -> Any:
    return fma(a, spread(twiddles, 2 * k), times_i(a) * (sign * spread(twiddles, 2 * k + 1)))


@inline
def _two_points(strip: np.ndarray, twiddles: np.ndarray, span: int, is_inverse: bool) -> None:
    every, apart = len(twiddles) // span, span // 2 * STRIP_WIDTH
    sign = constant(strip, -1 if is_inverse else 1)
    for start in range(0, len(strip), span * STRIP_WIDTH):
        for row in range(span // 2):
            for i in range(0, STRIP_WIDTH, lanes(strip)):
                at = start + row * STRIP_WIDTH + i
                a, b = load(strip, at), load(strip, at + apart)
                b = _turned(b, twiddles, row * every, sign) if is_inverse else b
                store(strip, at, a + b)
                b = a - b if is_inverse else _turned(a - b, twiddles, row * every, sign)
                store(strip, at + apart, b)


@inline
def _four_points(strip: np.ndarray, twiddles: np.ndarray, span: int, is_inverse: bool) -> None:
    """Two stages in one pass."""
    every, apart = len(twiddles) // span, span // 4 * STRIP_WIDTH
    sign = constant(strip, -1 if is_inverse else 1)
    for start in range(0, len(strip), span * STRIP_WIDTH):
        for row in range(span // 4):
            k = row * every
            for i in range(0, STRIP_WIDTH, lanes(strip)):
                at = start + row * STRIP_WIDTH + i
                a, b = load(strip, at), load(strip, at + apart)
                c, d = load(strip, at + 2 * apart), load(strip, at + 3 * apart)
                if is_inverse:
                    b, c = _turned(b, twiddles, 2 * k, sign), _turned(c, twiddles, k, sign)
                    d = _turned(d, twiddles, 3 * k, sign)
                    a, b, c, d = a + b, a - b, c + d, times_i(c - d)
                    a, b, c, d = a + c, b + d, a - c, b - d
                else:
                    a, b, c, d = a + c, b + d, a - c, times_i(b - d)
                    a, b, c, d = a + b, a - b, c - d, c + d
                    b, c = _turned(b, twiddles, 2 * k, sign), _turned(c, twiddles, k, sign)
                    d = _turned(d, twiddles, 3 * k, sign)
                store(strip, at, a)
                store(strip, at + apart, b)
                store(strip, at + 2 * apart, c)
                store(strip, at + 3 * apart, d)


@inner
def halve(strip: np.ndarray, twiddles: np.ndarray) -> None:
    span = len(twiddles)
    while span % 4 == 0:
        _four_points(strip, twiddles, span, False)
        span //= 4
    if span % 2 == 0:
        _two_points(strip, twiddles, span, False)


@inner
def join(strip: np.ndarray, twiddles: np.ndarray) -> None:
    """Undo `halve`, but for a factor of 2ᵃ."""
    span = len(twiddles)
    while span % 4 == 0:
        span //= 4
    if span % 2 == 0:
        _two_points(strip, twiddles, span, True)
    while span < len(twiddles):
        span *= 4
        _four_points(strip, twiddles, span, True)
