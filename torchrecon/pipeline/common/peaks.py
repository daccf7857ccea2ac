"""Local maxima, and their positions between the samples."""

import numpy as np

from torchrecon.ops.cpu.runtime import helper, inline, kernel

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


@helper
def marked(marks: np.ndarray) -> np.ndarray:
    """The indices of the few marks of `new_marks` that are set, sought eight at a time."""
    words = marks.view(np.uint64)
    most = 0
    for i in range(len(words)):
        most += words[i] != 0
    indices = np.empty(8 * most + 1, np.int64)
    count = np.uint64(0)
    for word in range(np.uint64(len(words))):
        if words[word]:
            for i in range(np.uint64(8) * word, np.uint64(8) * (word + np.uint64(1))):
                indices[count] = i
                count += marks[i]
    return indices[:count]


@helper
def new_marks(count: int) -> np.ndarray:
    """A 0 for each of so many samples."""
    return np.zeros(-(-count // 8) * 8, np.uint8)


@helper
def _may_be_maxima(flat: np.ndarray, least: float, width: int) -> np.ndarray:
    """The samples above `least` that neither neighbour in their row exceeds, and the rows' ends."""
    marks = new_marks(len(flat))
    own, after, out = flat[1:], flat[2:], marks[1:]
    for i in range(len(after)):
        out[i] = (own[i] > least) & (own[i] >= flat[i]) & (own[i] >= after[i])
    for start in range(0, len(flat), width):
        for i in (start, start + width - 1):
            marks[i] = flat[i] > least
    return marked(marks)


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
    _, height, width = heights.shape
    indices = _may_be_maxima(heights.reshape(-1), heights.dtype.type(least), width)
    positions = np.empty((len(indices), 3))
    count = 0
    for i in indices:
        row, x = divmod(i, width)
        at = row // height, row % height, x
        if _is_highest(heights, at, reach):
            indices[count] = i
            _write_top(heights, at, positions[count])
            count += 1
    return indices[:count], positions[:count]


def reach_in_samples(widths: np.ndarray, factor: float) -> Index:
    """So many widths along each of the last axes, and at least one sample."""
    z, y, x = [0] * (3 - len(widths)) + [max(round(factor * each), 1) for each in widths.tolist()]
    return z, y, x
