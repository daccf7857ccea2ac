"""Choosing the cells of a block that a fit may use, and putting the fit back.

A problem has three axes here. A box is its first cell along each axis, and then its ends.
"""

import numpy as np

from torchrecon.ops.cpu.runtime import helper, kernel


@helper
def _largest_around(values: np.ndarray) -> np.ndarray:
    """Each value or, if larger, that of a neighbour."""
    flat = values.reshape(-1)
    step = 1
    for axis in range(2, -1, -1):
        run = step * values.shape[axis]
        if run > step:
            wider = flat.copy()
            for start in range(0, len(flat), run):
                own = flat[start : start + run]
                after, low, high = own[step:], wider[start:], wider[start + step :]
                for i in range(run - step):
                    low[i] = max(low[i], after[i])
                for i in range(run - step):
                    high[i] = max(high[i], own[i])
            flat = wider
        step = run
    return flat.reshape(values.shape)


@helper
def _window_of(values: np.ndarray, box: np.ndarray) -> np.ndarray:
    out = np.empty((box[3] - box[0], box[4] - box[1], box[5] - box[2]))
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            line, target = values[box[0] + z, box[1] + y, box[2] :], out[z, y]
            for x in range(len(target)):
                target[x] = line[x]
    return out


@helper
def _count(flat: np.ndarray) -> int:
    count = 0
    for value in flat:
        count += value != 0
    return count


@helper
def _mark_peaks(gradient: np.ndarray, nonneg: bool, most: int, chosen: np.ndarray) -> None:
    """Of the descent, and only the highest."""
    descent = np.empty_like(gradient)
    flat = descent.reshape(-1)
    for i, slope in enumerate(gradient.reshape(-1)):
        flat[i] = -slope if nonneg else abs(slope)
    around = _largest_around(descent).reshape(-1)
    peaks = np.empty(most + 1, np.int64)
    count = 0
    for i in range(len(flat)):
        if flat[i] == around[i] and flat[i] > 0:
            at = count
            while at > 0 and flat[peaks[at - 1]] < flat[i]:
                peaks[at] = peaks[at - 1]
                at -= 1
            peaks[at] = i
            count = min(count + 1, most)
    for i in peaks[:count]:
        chosen[i] = 1


@kernel
def candidates(
    x: np.ndarray,
    gradient: np.ndarray,
    window: np.ndarray,
    reach: int,
    newcomers: int,
    most: int,
    nonneg: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The members, the cells within reach of them while those are few, and the gradient's peaks.

    Returns their flat indices, and x and the gradient there.
    """
    values = _window_of(x, window)
    slopes = _window_of(gradient, window)
    chosen = np.empty_like(values)
    for i, value in enumerate(values.reshape(-1)):
        chosen.flat[i] = value != 0
    for _ in range(reach):
        wider = _largest_around(chosen)
        if _count(wider.reshape(-1)) <= most:
            chosen = wider
    if newcomers:
        _mark_peaks(slopes, nonneg, newcomers, chosen.reshape(-1))
    count = _count(chosen.reshape(-1))
    columns, start, slope = np.empty(count, np.int64), np.empty(count), np.empty(count)
    k = 0
    for z in range(chosen.shape[0]):
        for y in range(chosen.shape[1]):
            row = ((window[0] + z) * x.shape[1] + window[1] + y) * x.shape[2] + window[2]
            for i in range(chosen.shape[2]):
                if chosen[z, y, i]:
                    columns[k] = row + i
                    start[k] = values[z, y, i]
                    slope[k] = slopes[z, y, i]
                    k += 1
    return columns, start, slope


@kernel
def put_back(
    x: np.ndarray,
    core: np.ndarray,
    columns: np.ndarray,
    fitted: np.ndarray,
    margins: np.ndarray,
    least_margin: float,
) -> tuple[int, int]:
    """Write the part of a fit that lies in a box. Counts its members, and the unsettled ones."""
    members = unsettled = 0
    for k, column in enumerate(columns):
        row, i = divmod(column, x.shape[2])
        z, y = divmod(row, x.shape[1])
        if core[0] <= z < core[3] and core[1] <= y < core[4] and core[2] <= i < core[5]:
            is_member = fitted[k] != 0
            members += is_member
            unsettled += is_member and margins[k] < least_margin
            x[z, y, i] = fitted[k]
    return members, unsettled


@helper
def _differences(x: np.ndarray, other: np.ndarray, box: np.ndarray, is_against_zero: bool) -> int:
    """The cells of a box that are members in only one of the two."""
    count = 0
    for z in range(box[0], box[3]):
        for y in range(box[1], box[4]):
            line, beside = x[z, y, box[2] :], other[z, y, box[2] :]
            for i in range(box[5] - box[2]):
                count += (line[i] != 0) != ((beside[i] != 0) & (not is_against_zero))
    return count


@kernel
def count_members(x: np.ndarray, wanted: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """In the wanted boxes of each problem, which a mask of (problems, boxes) gives."""
    counts = np.zeros(wanted.shape, np.int64)
    for problem in range(len(x)):
        for k in range(len(boxes)):
            if wanted[problem, k]:
                counts[problem, k] = _differences(x[problem], x[problem], boxes[k], np.bool_(True))
    return counts


@kernel
def count_changes(x: np.ndarray, other: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Of the support, in each box of each problem."""
    counts = np.zeros((len(x), len(boxes)), np.int64)
    for problem in range(len(x)):
        for k in range(len(boxes)):
            counts[problem, k] = _differences(x[problem], other[problem], boxes[k], np.bool_(False))
    return counts


@kernel
def count_touching(x: np.ndarray) -> int:
    """The members that lie beside another."""
    count = 0
    for z in range(x.shape[0]):
        for y in range(x.shape[1]):
            for i in range(x.shape[2]):
                if x[z, y, i] != 0:
                    near = 0
                    for plane in x[max(z - 1, 0) : z + 2]:
                        for line in plane[max(y - 1, 0) : y + 2]:
                            for value in line[max(i - 1, 0) : i + 2]:
                                near += value != 0
                    count += near > 1
    return count
