"""A coarse mesh for what varies slowly across a frame."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from torchrecon.ops.cpu.runtime import kernel, vectorized
from torchrecon.pipeline.common.filters import add_scaled


@vectorized
def _add_products(out: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += first[i] * second[i]


@kernel
def pool(
    values: np.ndarray,
    weights: np.ndarray,
    edges: tuple[np.ndarray, ...],
    sums: np.ndarray,
    mass: np.ndarray,
) -> None:
    """Write Σ weights · values and Σ weights for each cell between the `edges` of each axis."""
    products = np.empty(values.shape[2], np.float32)
    totals = np.empty(values.shape[2], np.float32)
    for plane in range(sums.shape[0]):
        for row in range(sums.shape[1]):
            for x in range(len(products)):
                products[x] = totals[x] = 0
            for z in range(edges[0][plane], edges[0][plane + 1]):
                for y in range(edges[1][row], edges[1][row + 1]):
                    _add_products(products, values[z, y], weights[z, y])
                    add_scaled(totals, np.float32(1), weights[z, y])
            for column in range(sums.shape[2]):
                product = total = 0.0
                for x in range(np.uint64(edges[2][column]), np.uint64(edges[2][column + 1])):
                    product += products[x]
                    total += totals[x]
                sums[plane, row, column] = product
                mass[plane, row, column] = total


@kernel
def interpolate(coarse: np.ndarray, left: np.ndarray, share: np.ndarray, out: np.ndarray) -> None:
    """Along the middle of three axes: out[i] lies `share[i]` of the way on from coarse[left[i]]."""
    for outer in range(len(out)):
        if out.shape[2] == 1:
            for i in range(len(left)):
                before = coarse[outer, left[i], 0]
                out[outer, i, 0] = before + share[i] * (coarse[outer, left[i] + 1, 0] - before)
            continue
        for i in range(len(left)):
            low = coarse[outer, left[i]]
            high = coarse[outer, left[i] + 1]
            line = out[outer, i]
            for k in range(len(line)):
                line[k] = low[k] + share[i] * (high[k] - low[k])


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
            interpolate(lines, left, share, out)
            image = out.reshape(shape)
    return image


class Mesh:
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
        sums = np.empty(self.shape)
        mass = np.empty(self.shape)
        pool(values, weights, self.edges, sums, mass)
        return sums, mass

    def sample(self, image: np.ndarray) -> np.ndarray:
        """A frame's values at the cells' centres."""
        return _resampled(image, self._down, (0, 1, 2))

    def spread(self, coarse: np.ndarray) -> np.ndarray:
        """The frame that is linear between the cells' centres, and beyond the outermost."""
        return _resampled(coarse, self._up, (2, 1, 0))


mesh_of = lru_cache(maxsize=32)(Mesh)
