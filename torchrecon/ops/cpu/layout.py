"""The padded workspace that the convolution and transport kernels share.

A problem of 1 to 3 axes is held as planes of rows. Rows are padded with zeros to whole vectors
and planes to whole strips, with a zero guard all round. No loop then needs a tail or a border
case. One flat array holds every field of a problem, each in a slot of the same size.
"""

from typing import Any, NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import inline, inner
from torchrecon.ops.cpu.simd import VECTOR_BYTES

# Rows that a kernel keeps in registers at once.
STRIP = 8


class Layout(NamedTuple):
    """Sizes of the unknown (depth, height, width), of the data, and of the workspace."""

    ndim: int
    depth: int
    height: int
    width: int
    data_depth: int
    data_height: int
    data_width: int
    rows: int  # in a strip
    pitch: int  # from one row to the next
    plane: int  # from one plane to the next
    guard: int  # zeros before a slot's first element
    slot: int


def plan_layout(shape: tuple[int, ...], data_shape: tuple[int, ...], itemsize: int) -> Layout:
    """Lay out an unknown of `shape` and its data, which is no larger along any axis."""
    ndim, lanes = len(shape), VECTOR_BYTES // itemsize
    missing = (1,) * (3 - ndim)
    depth, height, width = missing + shape
    # An odd number of vectors a row keeps a column from falling into one cache set.
    pitch = ((-(-width // lanes) + 1) | 1) * lanes
    rows = STRIP if ndim > 1 else 1
    plane = (-(-height // rows) * rows + (ndim > 1)) * pitch
    planes = -(-depth // STRIP) * STRIP if ndim == 3 else 1
    guard = (lanes, pitch, plane)[ndim - 1]
    slot = guard + planes * plane
    return Layout(
        ndim, depth, height, width, *missing, *data_shape, rows, pitch, plane, guard, slot
    )


@inline
def tiles_in(length: int, tile: int) -> int:
    """How many tiles cover a length."""
    return (length + tile - 1) // tile


@inline
def start_of(slot: int, layout: Layout) -> int:
    """The index of a slot's first element."""
    return slot * layout.slot + layout.guard


@inline
def strip_count(layout: Layout) -> int:
    """How many strips cover the unknown."""
    return layout.depth * tiles_in(layout.height, layout.rows)


@inline
def strip_offset(strip: int, layout: Layout) -> int:
    """Where a strip of the unknown starts, within any slot."""
    plane, tile = divmod(strip, tiles_in(layout.height, layout.rows))
    return plane * layout.plane + tile * layout.rows * layout.pitch


@inner
def copy_in(work: np.ndarray, slot: int, field: np.ndarray, layout: Layout) -> None:
    """Copy a (depth, height, width) field into a slot."""
    for plane in range(field.shape[0]):
        for row in range(field.shape[1]):
            start = np.uint64(start_of(slot, layout) + plane * layout.plane + row * layout.pitch)
            for column in range(field.shape[2]):
                work[start + np.uint64(column)] = field[plane, row, column]


@inner
def copy_out(work: np.ndarray, slot: int, field: np.ndarray, layout: Layout) -> None:
    """Copy a slot into a (depth, height, width) field."""
    for plane in range(field.shape[0]):
        for row in range(field.shape[1]):
            start = np.uint64(start_of(slot, layout) + plane * layout.plane + row * layout.pitch)
            for column in range(field.shape[2]):
                field[plane, row, column] = work[start + np.uint64(column)]


def as_volumes(array: np.ndarray, ndim: int) -> np.ndarray:
    """View (*batch, *shape) as (problems, depth, height, width)."""
    return array.reshape((-1,) + (1,) * (3 - ndim) + array.shape[array.ndim - ndim :])


def spread_over(problems: int, threads: int, layout: Layout) -> tuple[int, int]:
    """The problems to run at a time, and the threads on each, which share one if they are few."""
    side_by_side = problems % threads == 0 or problems > 4 * threads or layout.rows == 1
    return (min(threads, problems), 1) if side_by_side else (1, threads)


def aligned_rows(count: int, size: int, dtype: np.dtype, make: Any = np.zeros) -> np.ndarray:
    """Of whole vectors, which start on a vector boundary."""
    raw = make(count * size + VECTOR_BYTES, dtype)
    skip = -raw.ctypes.data % VECTOR_BYTES // dtype.itemsize
    return raw[skip : skip + count * size].reshape(count, size)


def workspaces(
    layout: Layout, slots: int, problems: int, threads: int, dtype: np.dtype, extra: int = 0
) -> tuple[np.ndarray, int]:
    """Zeroed room for `slots` fields and `extra` floats after them, and the threads on each row.

    There is a row for each problem that runs at the same time.
    """
    count, threads = spread_over(problems, threads, layout)
    size = slots * layout.slot + layout.guard + extra + 2 * threads * layout.rows * layout.pitch
    return aligned_rows(count, size, dtype), threads


@inline
def scratch_of(work: np.ndarray, part: int, layout: Layout) -> tuple[int, int]:
    """Where a thread's two scratch strips start."""
    strip = layout.rows * layout.pitch
    return len(work) - (2 * part + 2) * strip, len(work) - (2 * part + 1) * strip
