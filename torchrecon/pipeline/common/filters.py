"""Separable filters on a frame."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from torchrecon.ops.cpu.runtime import kernel, vectorized

# Numbers that stay in the first cache while a filter's taps pass over them.
_CHUNK = 2048


@vectorized
def add_scaled(out: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += factor * values[i]


@kernel
def correlate(lines: np.ndarray, taps: np.ndarray, centre: int, step: int, out: np.ndarray) -> None:
    """Add Σ taps[k] · line[i + (k − centre) · step] to out[i], for each row of `lines`."""
    length = lines.shape[1]
    for row in range(len(lines)):
        for start in range(0, length, _CHUNK):
            for k in range(len(taps)):
                shift = (k - centre) * step
                low, high = max(start, -shift), min(start + _CHUNK, length, length - shift)
                if low < high:
                    add_scaled(out[row, low:high], taps[k], lines[row, low + shift : high + shift])


def filtered(image: np.ndarray, lines: Sequence[tuple[np.ndarray, int]]) -> np.ndarray:
    """The correlation with an outer product: for each of the last axes, taps and their centre."""
    for axis, (taps, centre) in enumerate(lines, image.ndim - len(lines)):
        rows = np.ascontiguousarray(image, np.float32).reshape(math.prod(image.shape[:axis]), -1)
        out = np.zeros_like(rows)
        step = math.prod(image.shape[axis + 1 :])
        correlate(rows, taps.astype(np.float32), centre, step, out)
        image = out.reshape(image.shape)
    return image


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
def bell(width: float, reach: float = 3.0) -> tuple[np.ndarray, int]:
    """A Gaussian that sums to 1, as a line for `filtered`."""
    centre = math.ceil(reach * width)
    taps = np.exp(-0.5 * (np.arange(-centre, centre + 1) / width) ** 2)
    return taps / taps.sum(), centre
