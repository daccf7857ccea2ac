"""The entries of an `ops.gram.Gram`, and the kernels that make one for a convolution.

Every shape has three axes here. An axis's `extension` is that of `ops.convolution.Geometry`.
"""

from typing import Any

import numpy as np

from torchrecon.ops.cpu.runtime import helper, inline, inner, kernel, vectorized

# A patch's row of the index: its first sample along each axis, its ends, and its first value.
_FIRST, _END, _VALUES = 0, 3, 6
# A boundary shows a cell in at most so many places that lie apart.
_MOST_SPANS = 3


@inline
def _patch_line(patch: np.ndarray, z: int, y: int, x: int) -> int:
    """Where the value of a sample lies."""
    height = patch[_END + 1] - patch[_FIRST + 1]
    width = patch[_END + 2] - patch[_FIRST + 2]
    row = (z - patch[_FIRST]) * height + y - patch[_FIRST + 1]
    return patch[_VALUES] + row * width + x - patch[_FIRST + 2]


@vectorized
def _overlap(values: np.ndarray, one: np.ndarray, other: np.ndarray) -> float:
    x = max(one[_FIRST + 2], other[_FIRST + 2])
    width = min(one[_END + 2], other[_END + 2]) - x
    total = 0.0
    for z in range(max(one[_FIRST], other[_FIRST]), min(one[_END], other[_END]) * (width > 0)):
        for y in range(
            max(one[_FIRST + 1], other[_FIRST + 1]), min(one[_END + 1], other[_END + 1])
        ):
            a = np.uint64(_patch_line(one, z, y, x))
            b = np.uint64(_patch_line(other, z, y, x))
            for k in range(np.uint64(width)):
                total += values[a + k] * values[b + k]
    return total


@inner
def _of_patches(gram: Any, i: int, j: int) -> float:
    values, index, starts, _ = gram
    total = 0.0
    for one in range(starts[i], starts[i + 1]):
        for other in range(starts[j], starts[j + 1]):
            total += _overlap(values, index[one], index[other])
    return total


@inline
def _product(values: np.ndarray, index: np.ndarray, i: int, j: int) -> float:
    a = np.uint64(index[0, i] + index[3, j])
    b = np.uint64(index[1, i] + index[4, j])
    return values[a] * values[b] * values[np.uint64(index[2, i] + index[5, j])]


@inline
def entry(gram: Any, i: int, j: int) -> float:
    """G[i, j]."""
    values, index, starts, _ = gram
    return _of_patches(gram, i, j) if len(starts) else _product(values, index, i, j)


@inner
def fill_row(gram: Any, i: int, out: np.ndarray) -> None:
    """G[i, :]."""
    values, index, starts, _ = gram
    if len(starts):
        for j in range(len(out)):
            out[j] = _of_patches(gram, i, j)
    else:
        for j in range(len(out)):
            out[j] = _product(values, index, i, j)


@inline
def work_of_an_entry(gram: Any) -> float:
    return gram[3]


@kernel
def whole_matrix(gram: Any, size: int) -> np.ndarray:
    matrix = np.empty((size, size))
    for i in range(size):
        fill_row(gram, i, matrix[i, : i + 1])
        for j in range(i):
            matrix[j, i] = matrix[i, j]
    return matrix


@inline
def _slot(i: int, j: int, centre: int, period: int) -> int:
    """Where G[i, j] lies in row i of a band. The period is longer than the axis unless it wraps."""
    slot = j - i + centre
    return slot + period if slot < 0 else slot - period if slot >= period else slot


@kernel
def axis_band(
    factor: np.ndarray, extension: np.ndarray, length: int, stride: int, period: int
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of the band of one axis's Gram matrix, and which row each cell has."""
    taps = len(factor)
    rows = np.empty(length, np.int64)
    owners = np.empty(length, np.int64)
    count = 0
    for i in range(length):
        if 2 * taps + stride <= i < length - 2 * taps:  # as the cell a stride before it
            rows[i] = rows[i - stride]
        else:
            rows[i] = count
            owners[count] = i
            count += 1
    band = np.zeros((count, 2 * taps - 1))
    flipped = np.empty(taps)
    for tap in range(taps):
        flipped[tap] = factor[taps - 1 - tap]
    samples = (len(extension) - taps) // stride + 1
    centre = (taps - 1) % period
    for place, i in enumerate(extension):
        if i < 0 or owners[rows[i]] != i:
            continue
        line = np.zeros(2 * taps - 1)
        for sample in range(
            max((place - taps) // stride + 1, 0), min(place // stride + 1, samples)
        ):
            own = place - sample * stride
            weight = flipped[own]
            reached = line[taps - 1 - own :]
            for tap in range(taps):
                reached[tap] += weight * flipped[tap]
        for other in range(max(place - taps + 1, 0), min(place + taps, len(extension))):
            if extension[other] >= 0:
                slot = _slot(i, extension[other], centre, period)
                band[rows[i], slot] += line[other - place + taps - 1]
    return band, rows


@inline
def _coordinate(column: int, shape: tuple[int, ...], axis: int) -> int:
    return (
        column // (1 if axis == 2 else shape[2] if axis == 1 else shape[1] * shape[2]) % shape[axis]
    )


@kernel
def product_of_bands(
    bands: tuple[np.ndarray, ...],
    rows: tuple[np.ndarray, ...],
    periods: tuple[int, ...],
    columns: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The values and index of a product, with a dense factor on each axis's distinct places."""
    shape = len(rows[0]), len(rows[1]), len(rows[2])
    index = np.empty((6, len(columns)), np.int64)
    distinct = np.empty((3, len(columns)), np.int64)
    counts = np.zeros(3, np.int64)
    for axis in range(3):
        places = index[3 + axis]
        low, high = shape[axis], 0
        for k, column in enumerate(columns):
            places[k] = _coordinate(column, shape, axis)
            low = min(low, places[k])
            high = max(high, places[k])
        numbers = np.zeros(max(high - low + 1, 0), np.int64)  # from 1, once a place has been met
        for k, place in enumerate(places):
            if not numbers[place - low]:
                distinct[axis, counts[axis]] = place
                counts[axis] += 1
                numbers[place - low] = counts[axis]
            places[k] = numbers[place - low] - 1
    values = np.empty(counts[0] ** 2 + counts[1] ** 2 + counts[2] ** 2)
    start = 0
    for axis in range(3):
        band, count, period = bands[axis], counts[axis], periods[axis]
        centre = band.shape[1] // 2 % period
        for k in range(len(columns)):
            index[axis, k] = start + index[3 + axis, k] * count
        for i in distinct[axis, :count]:
            line = band[rows[axis][i]]
            for j in distinct[axis, :count]:
                slot = _slot(i, j, centre, period)
                values[start] = line[slot] if slot < len(line) else 0.0
                start += 1
    return values, index


@inline
def _samples_of(place: int, taps: int, stride: int, samples: int) -> tuple[int, int]:
    """The range of the samples that see a place of the extended axis."""
    return max((place - taps) // stride + 1, 0), min(place // stride + 1, samples)


@inner
def _spans(places: np.ndarray, taps: int, stride: int, samples: int, out: np.ndarray) -> int:
    """Cover the samples that see some rising places by ranges, and return how many there are."""
    count = 0
    for place in places:
        first, end = _samples_of(place, taps, stride, samples)
        if count and (first <= out[count - 1, 1] or count == _MOST_SPANS):
            out[count - 1, 1] = max(end, out[count - 1, 1])
        elif first < end:
            out[count, 0] = first
            out[count, 1] = end
            count += 1
    return count


@helper
def _add_copy(
    values: np.ndarray,
    patch: np.ndarray,
    place: tuple[int, ...],
    flipped: np.ndarray,
    weights: np.ndarray,
    strides: tuple[int, ...],
) -> None:
    """Add to a patch what its samples see of one place."""
    depth, height, width = [
        _samples_of(place[a], flipped.shape[a], strides[a], patch[_END + a]) for a in range(3)
    ]
    for z in range(max(depth[0], patch[_FIRST]), depth[1]):
        for y in range(max(height[0], patch[_FIRST + 1]), height[1]):
            taps = flipped[place[0] - z * strides[0], place[1] - y * strides[1]]
            line = _patch_line(patch, z, y, np.int64(0))
            for x in range(max(width[0], patch[_FIRST + 2]), width[1]):
                values[line + x] += weights[z, y, x] * taps[place[2] - x * strides[2]]


@kernel
def patches_of(
    flipped: np.ndarray,
    weights: np.ndarray,
    strides: tuple[int, ...],
    places: tuple[np.ndarray, ...],
    firsts: tuple[np.ndarray, ...],
    columns: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, the index and the starts of the patches of some columns.

    Along an axis, cell i stands at places[firsts[i] : firsts[i + 1]] of the extension.
    """
    shape = len(firsts[0]) - 1, len(firsts[1]) - 1, len(firsts[2]) - 1
    index = np.empty((len(columns) * _MOST_SPANS**3, _VALUES + 1), np.int64)
    starts = np.zeros(len(columns) + 1, np.int64)
    spans = np.empty((3, _MOST_SPANS, 2), np.int64)
    counts = np.empty(3, np.int64)
    size = 0
    for k, column in enumerate(columns):
        for a in range(3):
            cell = _coordinate(column, shape, a)
            own = places[a][firsts[a][cell] : firsts[a][cell + 1]]
            counts[a] = _spans(own, flipped.shape[a], strides[a], weights.shape[a], spans[a])
        starts[k + 1] = starts[k] + counts[0] * counts[1] * counts[2]
        for number in range(starts[k + 1] - starts[k]):
            patch = index[starts[k] + number]
            patch[_VALUES] = size
            volume = 1
            for a in range(3):
                first, end = spans[a, _coordinate(number, (counts[0], counts[1], counts[2]), a)]
                patch[_FIRST + a] = first
                patch[_END + a] = end
                volume *= end - first
            size += volume
    values = np.zeros(size)
    for k, column in enumerate(columns):
        z, y, x = [_coordinate(column, shape, a) for a in range(3)]
        for patch in index[starts[k] : starts[k + 1]]:
            for p in places[0][firsts[0][z] : firsts[0][z + 1]]:
                for q in places[1][firsts[1][y] : firsts[1][y + 1]]:
                    for r in places[2][firsts[2][x] : firsts[2][x + 1]]:
                        _add_copy(values, patch, (p, q, r), flipped, weights, strides)
    return values, index[: starts[-1]], starts
