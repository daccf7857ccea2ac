"""Local maxima, and their positions between the samples."""

import numpy as np

from torchrecon.ops.cpu.runtime import inline, kernel, vectorized

Index = tuple[int, int, int]


@inline
def _is_highest(heights: np.ndarray, at: Index, reach: Index) -> bool:
    """Whether a sample is the first of the highest within reach."""
    depth, height, width = heights.shape
    z0, y0, x0 = at
    own = heights[at]
    for z in range(max(z0 - reach[0], 0), min(z0 + reach[0] + 1, depth)):
        for y in range(max(y0 - reach[1], 0), min(y0 + reach[1] + 1, height)):
            for x in range(max(x0 - reach[2], 0), min(x0 + reach[2] + 1, width)):
                if heights[z, y, x] > own or (heights[z, y, x] == own and (z, y, x) < at):
                    return False
    return True


@vectorized
def _count_above(values: np.ndarray, least: float) -> int:
    count = np.int32(0)
    for i in range(len(values)):
        count = np.int32(count + (values[i] > least))
    return int(count)


@inline
def _write_top(heights: np.ndarray, at: Index, out: np.ndarray) -> None:
    """Where the parabolas through a sample and its neighbours along each axis peak."""
    z, y, x = at
    for axis in range(3):
        out[axis] = at[axis]
        if 0 < at[axis] < heights.shape[axis] - 1:
            dz, dy, dx = int(axis == 0), int(axis == 1), int(axis == 2)
            before, after = heights[z - dz, y - dy, x - dx], heights[z + dz, y + dy, x + dx]
            shift = (after - before) / (2 * (2 * heights[at] - before - after) + 1e-20)
            out[axis] += min(max(shift, -0.5), 0.5)


@kernel
def local_maxima(heights: np.ndarray, least: float, reach: Index) -> tuple[np.ndarray, np.ndarray]:
    """The samples above `least` that are highest within a reach along each of three axes.

    Returns their flat indices, and their positions between the samples as (count, 3).
    """
    depth, height, width = heights.shape
    limit = heights.dtype.type(least)
    most = _count_above(heights.reshape(-1), limit)
    indices = np.empty(most, np.int64)
    positions = np.empty((most, 3))
    count = 0
    for z in range(depth):
        for y in range(height):
            row = heights[z, y]
            for x in range(width if _count_above(row, limit) else 0):
                # Most high samples lie on a slope, which the next sample shows.
                if not row[x] > limit or row[max(x - 1, 0)] > row[x]:
                    continue
                if row[min(x + 1, width - 1)] <= row[x] and _is_highest(heights, (z, y, x), reach):
                    indices[count] = (z * height + y) * width + x
                    _write_top(heights, (z, y, x), positions[count])
                    count += 1
    return indices[:count], positions[:count]


def reach_in_samples(widths: np.ndarray, factor: float) -> Index:
    """So many widths along each of the last axes, and at least one sample."""
    z, y, x = [0] * (3 - len(widths)) + [max(round(factor * each), 1) for each in widths.tolist()]
    return z, y, x
