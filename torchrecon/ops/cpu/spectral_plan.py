"""The tables and lists that `ops.cpu.spectral` works from."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchrecon.ops.cpu import butterflies
from torchrecon.ops.cpu.layout import Layout, plan_layout
from torchrecon.ops.cpu.simd import VECTOR_BYTES, aligned_zeros

UNKNOWN, DATA = 0, 1
# What is listed of a row, for each side and half: its plane and row there (−1 for none), its place
# in its half of that side's first axis, and whether it is the first to reach that row.
PLANE, ROW, PLACE, IS_FIRST = range(4)
PLACES = 1024
_LENGTHS = sorted(2**a * 3**b * 5**c for a in range(24) for b in range(5) for c in range(3))


class Sizes(NamedTuple):
    """Of the complex array, and where its tables start."""

    planes: int  # along the axis that is halved
    rows: int  # in each plane: 1 in two dimensions
    vectors: int  # in each row
    pitch: int  # floats from one column of vectors to the next
    plane_twiddles: int
    row_twiddles: int
    vector_twiddles: int
    lane_twiddles: int  # between the transform along the vectors and that across their lanes
    lane_table: int
    spectrum: int


class Spectrum(NamedTuple):
    """All that the passes read."""

    table: np.ndarray
    rows: np.ndarray  # (side, row of the complex array, half, 4)
    # For each side: a run of samples as its place, index and length, then other places and indices.
    samples: np.ndarray  # (side, 4 + 2 · others), with the number of others fourth
    sizes: Sizes
    layout: Layout

    def unpacked(self) -> tuple[Any, ...]:
        """The fields as a kernel's arguments."""
        return self.table, self.rows, self.samples, tuple(self.sizes), tuple(self.layout)

    def room(self, threads: int) -> int:
        """The floats for the complex array, and for each thread's row in two forms."""
        row = 2 * self.sizes.vectors * VECTOR_BYTES // self.table.itemsize
        return self.sizes.vectors * self.sizes.pitch + 2 * threads * row


def _length_for(least: int) -> int:
    return next(length for length in _LENGTHS if length >= least)


def _lists(
    extension: np.ndarray, taps: int, stride: int, begin: int, end: int, length: int
) -> np.ndarray:
    """For the samples of y from `begin` to `end`: the index in x and in y at each place, or −1."""
    lists = np.full((2, length), -1)
    if begin < end:
        seen = extension[begin * stride : (end - 1) * stride + taps]
        # Where the length is too short for all of them, those that wrap round are the same cells.
        places = np.flatnonzero(seen >= 0)
        lists[UNKNOWN, places % length] = seen[places]
        lists[DATA, np.arange(end - begin) * stride] = np.arange(begin, end)
    return lists


def _whole_axis(extension: np.ndarray, taps: int, stride: int, unit: int) -> np.ndarray:
    """The `_lists` of the shortest length that serves, which is a multiple of the unit."""
    samples = (len(extension) - taps) // stride + 1
    seen = extension[: (samples - 1) * stride + taps]
    length = (samples - 1) * stride + 1
    while True:
        length = unit * _length_for(-(-length // unit))
        if np.array_equal(seen[length:], seen[: max(len(seen) - length, 0)]):
            return _lists(extension, taps, stride, 0, samples, length)
        length += 1


def _row_table(
    halves: np.ndarray, middle: np.ndarray | None, firsts: tuple[int, int]
) -> np.ndarray:
    """From the lists of the first axis, (side, place, half), and those of any middle one."""
    first = halves[:, :, None]
    other = np.zeros((2, 1), np.int64) if middle is None else middle
    first, other = np.broadcast_arrays(first, other[:, None, :, None])
    table = np.zeros((*first.shape, 4), np.int64)
    table[..., PLANE], table[..., ROW] = (other, first) if middle is None else (first, other)
    table[(first < 0) | (other < 0), ROW] = -1
    for side, own in enumerate(table):
        own[..., PLACE] = first[side] % firsts[side] * PLACES // firsts[side]
        flat = own.reshape(-1, 4)
        keys = flat[:, PLANE] * (flat[:, ROW].max() + 2) + flat[:, ROW]
        flat[np.unique(np.where(flat[:, ROW] < 0, -1, keys), return_index=True)[1], IS_FIRST] = 1
    return table.reshape(2, -1, 2, 4)


def _sample_table(lists: np.ndarray) -> np.ndarray:
    table = np.zeros((2, 4 + 2 * lists.shape[1]), np.int64)
    for own, indices in zip(table, lists, strict=True):
        places = np.flatnonzero(indices >= 0)
        breaks = np.flatnonzero((np.diff(places) != 1) | (np.diff(indices[places]) != 1)) + 1
        edges = np.r_[0, breaks, len(places)]
        longest = np.diff(edges).argmax()
        begin, end = edges[longest : longest + 2]
        others = np.r_[places[:begin], places[end:]]
        own[:4] = places[begin], indices[places[begin]], end - begin, len(others)
        own[4 : 4 + 2 * len(others)] = np.c_[others, indices[others]].ravel()
    return table


def _in_vectors(values: np.ndarray) -> np.ndarray:
    """Complex numbers whose last axis is the lanes, as complex vectors."""
    return np.stack([values.real, values.imag], -2).ravel()


def plan_spectrum(
    kernel: np.ndarray,
    extensions: list[np.ndarray],
    shape: tuple[int, ...],
    strides: tuple[int, ...],
) -> Spectrum:
    """For y[i] = Σ_t kernel[K − 1 − t] · x[extension[i·stride + t]], where index −1 is zero."""
    from scipy import fft

    count = VECTOR_BYTES // kernel.itemsize
    axes = list(zip(extensions, kernel.shape, strides, strict=True))
    data_shape = tuple((len(own) - taps) // stride + 1 for own, taps, stride in axes)
    half = -(-data_shape[0] // 2)
    planes = _length_for((half - 1) * strides[0] + kernel.shape[0])
    halves = [_lists(*axes[0], 0, half, planes), _lists(*axes[0], half, data_shape[0], planes)]
    middle = _whole_axis(*axes[1], 1) if len(axes) == 3 else None
    last = _whole_axis(*axes[-1], count)
    rows = 1 if middle is None else middle.shape[1]
    vectors = last.shape[1] // count

    lengths = planes, rows, vectors * count
    wrapped = np.zeros(lengths, kernel.dtype)
    flipped = np.flip(kernel).reshape(len(kernel), -1, kernel.shape[-1])
    places = (-np.arange(taps) % n for taps, n in zip(flipped.shape, lengths, strict=True))
    np.add.at(wrapped, np.ix_(*places), flipped)
    along = butterflies.frequencies_of(vectors)
    order = (
        butterflies.frequencies_of(planes)[:, None, None],
        butterflies.frequencies_of(rows)[:, None],
        (along[:, None] + vectors * butterflies.lane_frequencies(count))[:, None, None],
    )
    parts = [
        *map(butterflies.twiddles_for, (planes, rows, vectors)),
        _in_vectors(np.exp(-2j * np.pi * np.outer(along, np.arange(count)) / lengths[2])),
        butterflies.lane_table(count),
        _in_vectors(fft.fftn(wrapped, norm="forward")[order]),
    ]
    starts = np.cumsum([0, *(-(-len(part) // count) * count for part in parts)]).tolist()
    table = aligned_zeros(starts[-1], np.empty(0, kernel.dtype))
    for start, part in zip(starts, parts, strict=False):
        table[start : start + len(part)] = part
    # An odd pitch keeps a row's vectors from falling into one cache set.
    sizes = Sizes(planes, rows, vectors, (planes * rows | 1) * 2 * count, *starts[:-1])
    row_table = _row_table(np.stack(halves, -1), middle, (math.ceil(shape[0] / 2), half))
    layout = plan_layout(shape, data_shape, kernel.itemsize)
    return Spectrum(table, row_table, _sample_table(last), sizes, layout)
