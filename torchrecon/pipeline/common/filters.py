"""Separable filters on a frame."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import helper, inline, kernel
from torchrecon.ops.cpu.simd import aligned_empty, constant, fma, lanes, load, spread, store

# A filter along one axis: its taps, and the one that lies on the output.
Line = tuple[np.ndarray, int]
# Vectors that are summed side by side, so that no sum waits for the last.
_UNROLLED = 4


class Separable(NamedTuple):
    """A sum of outer products of lines, as compiled code reads it."""

    taps: np.ndarray  # (terms, axes, taps): each line in float32, with zeros after it
    lengths: np.ndarray  # (terms, axes)
    centres: np.ndarray


def separable(*terms: Sequence[Line]) -> Separable:
    """Each term has a line for each of the last axes."""
    lengths = np.array([[len(taps) for taps, _ in lines] for lines in terms])
    centres = np.array([[centre for _, centre in lines] for lines in terms])
    padded = np.zeros((*lengths.shape, lengths.max()), np.float32)
    for term, lines in enumerate(terms):
        for axis, (taps, _) in enumerate(lines):
            padded[term, axis, : len(taps)] = taps
    return Separable(padded, lengths, centres)


@inline
def _copy(values: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(values)):
        out[i] = values[i]


@inline
def _sum_taps(
    values: np.ndarray, first: int, step: int, taps: np.ndarray, count: int, out: np.ndarray
) -> None:
    """Write Σ taps[k] · values[first + i + k · step] to out[i], in whole blocks up to `count`."""
    size = lanes(out)
    for i in range(0, count, _UNROLLED * size):
        a = b = c = d = constant(out, 0)
        for k in range(len(taps)):
            tap = spread(taps, k)
            at = first + i + k * step
            a = fma(tap, load(values, at), a)
            b = fma(tap, load(values, at + size), b)
            c = fma(tap, load(values, at + 2 * size), c)
            d = fma(tap, load(values, at + 3 * size), d)
        store(out, i, a)
        store(out, i + size, b)
        store(out, i + 2 * size, c)
        store(out, i + 3 * size, d)


@helper
def _along_rows(flat: np.ndarray, width: int, taps: np.ndarray, centre: int) -> np.ndarray:
    """The result is followed by a block of spare room."""
    block = _UNROLLED * lanes(flat)
    # A row's last block runs on into the next row, which is written later.
    out = aligned_empty(len(flat) + block, flat)
    padded = np.zeros(width + len(taps) + block, np.float32)
    for start in range(0, len(flat), width):
        _copy(flat[start : start + width], padded[centre:])
        _sum_taps(padded, 0, 1, taps, width, out[start:])
    return out[: len(flat)]


@helper
def _across_rows(
    flat: np.ndarray, length: int, step: int, taps: np.ndarray, centre: int
) -> np.ndarray:
    """Along an axis whose samples lie `step` apart. It needs that spare room, and leaves it too."""
    out = aligned_empty(len(flat) + _UNROLLED * lanes(flat), flat)
    for row in range(len(flat) // step):
        first = max(centre - row % length, 0)
        last = min(centre - row % length + length, len(taps))
        _sum_taps(
            flat, (row + first - centre) * step, step, taps[first:last], step, out[row * step :]
        )
    return out[: len(flat)]


@kernel
def correlated(flat: np.ndarray, shape: tuple[int, ...], lines: Separable) -> np.ndarray:
    """Flat float32 frames of a shape of three axes, after a filter that sees zeros beyond them."""
    total = flat
    for term in range(len(lines.taps)):
        taps, lengths, centres = lines.taps[term], lines.lengths[term], lines.centres[term]
        step = shape[2]
        part = _along_rows(flat, step, taps[-1, : lengths[-1]], centres[-1])
        for back in range(2, len(taps) + 1):
            length = shape[3 - back]
            part = _across_rows(part, length, step, taps[-back, : lengths[-back]], centres[-back])
            step *= length
        for i in range(len(part) if term else 0):
            part[i] += total[i]
        total = part
    return total


def filtered(image: np.ndarray, lines: Sequence[Line]) -> np.ndarray:
    """The correlation with an outer product of a line for each of the last axes, in float32."""
    flat = np.ascontiguousarray(image, np.float32).ravel()
    return correlated(flat, (1, 1, *image.shape)[-3:], separable(lines)).reshape(image.shape)


def largest(values: np.ndarray, before: int, after: int) -> np.ndarray:
    """Of the values from `before` each to `after` it, by doubling: far quicker than SciPy's."""
    size = before + after + 1
    span = 1
    values = np.concatenate([values[:1].repeat(before), values, values[-1:].repeat(after)])
    while span < size:
        step = min(span, size - span)
        values = np.maximum(values[:-step], values[step:])
        span = span + step
    return values


@lru_cache(maxsize=256)
def bell(width: float, reach: float = 3.0) -> Line:
    """A Gaussian that sums to 1."""
    centre = math.ceil(reach * width)
    taps = np.exp(-0.5 * (np.arange(-centre, centre + 1) / width) ** 2)
    return taps / taps.sum(), centre
