"""Filters on a frame, and a coarser grid for what varies slowly across it."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from torchrecon.pipeline.compiled import pixels


def filtered(image: np.ndarray, lines: Sequence[tuple[np.ndarray, int]]) -> np.ndarray:
    """The correlation with an outer product: for each of the last axes, taps and their centre."""
    for axis, (taps, centre) in enumerate(lines, image.ndim - len(lines)):
        rows = np.ascontiguousarray(image, np.float32).reshape(math.prod(image.shape[:axis]), -1)
        out, step = np.zeros_like(rows), math.prod(image.shape[axis + 1 :])
        pixels.correlate(rows, taps.astype(np.float32), centre, step, out)
        image = out.reshape(image.shape)
    return image


def largest(values: np.ndarray, before: int, after: int) -> np.ndarray:
    """Of the values from `before` each to `after` it, by doubling: far quicker than SciPy's."""
    size, span = before + after + 1, 1
    values = np.concatenate([values[:1].repeat(before), values, values[-1:].repeat(after)])
    while span < size:
        step = min(span, size - span)
        values, span = np.maximum(values[:-step], values[step:]), span + step
    return values


@lru_cache(maxsize=256)
def bell(width: float, reach: float = 3.0) -> tuple[np.ndarray, int]:
    """A Gaussian that sums to 1, as a line for `filtered`."""
    centre = math.ceil(reach * width)
    taps = np.exp(-0.5 * (np.arange(-centre, centre + 1) / width) ** 2)
    return taps / taps.sum(), centre


def _steps(old: int, new: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the centres of `new` equal parts of a line lie among those of `old` parts."""
    places = (np.arange(new) + 0.5) * old / new - 0.5
    left = np.floor(places).clip(0, max(old - 2, 0)).astype(np.int64)
    return left, (places - left).astype(np.float32)


def _resampled(
    image: np.ndarray, steps: Sequence[tuple[np.ndarray, np.ndarray]], axes: Sequence[int]
) -> np.ndarray:
    image = image.astype(np.float32, order="C", copy=False)
    for axis in axes:
        left, share = steps[axis]
        if len(left) != image.shape[axis]:
            shape = (*image.shape[:axis], len(left), *image.shape[axis + 1 :])
            lines = image.reshape(math.prod(shape[:axis]), image.shape[axis], -1)
            out = np.empty((len(lines), len(left), lines.shape[2]), np.float32)
            pixels.interpolate(lines, left, share, out)
            image = out.reshape(shape)
    return image


class Cells:
    """Boxes of about `sides` samples that tile a frame of three axes."""

    def __init__(self, shape: tuple[int, ...], sides: tuple[float, ...]) -> None:
        self.shape = tuple(
            min(n, max(2, round(n / side))) for n, side in zip(shape, sides, strict=True)
        )
        self.sides = np.divide(shape, self.shape)
        pairs = list(zip(shape, self.shape, strict=True))
        self.edges = tuple(
            np.linspace(0, n, count + 1).round().astype(np.int64) for n, count in pairs
        )
        self._down = [_steps(n, count) for n, count in pairs]
        self._up = [_steps(count, n) for n, count in pairs]

    def pool(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's Σ weights · values and Σ weights."""
        sums, mass = np.empty(self.shape), np.empty(self.shape)
        pixels.pool(values, weights, self.edges, sums, mass)
        return sums, mass

    def sample(self, image: np.ndarray) -> np.ndarray:
        """A frame's values at the cells' centres."""
        return _resampled(image, self._down, (0, 1, 2))

    def spread(self, coarse: np.ndarray) -> np.ndarray:
        """The frame that is linear between the cells' centres, and beyond the outermost."""
        return _resampled(coarse, self._up, (2, 1, 0))


cells_of = lru_cache(maxsize=32)(Cells)
