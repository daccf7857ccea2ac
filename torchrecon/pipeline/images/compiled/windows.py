"""The samples that a group of sources is fitted to, as runs along the rows of the frame."""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.gathers import lane_numbers, load_within, store_first
from torchrecon.ops.cpu.group_model import (
    AT_X,
    AT_Y,
    AT_Z,
    RESIDUAL,
    ROOT_WEIGHT,
    Workspace,
    close_window,
)
from torchrecon.ops.cpu.psf_lookup import warp_of
from torchrecon.ops.cpu.runtime import compact, helper, inline
from torchrecon.ops.cpu.simd import constant, lanes, load, store
from torchrecon.ops.point_sources import AMPLITUDE, POSITION, SHAPE, X, Y, Z
from torchrecon.pipeline.images.compiled.stamps import (
    AFTER,
    BEFORE,
    CONTRAST,
    Stamp,
    reach_of,
    span,
)
from torchrecon.pipeline.model.scene import nearest_sample

# A window reaches this many samples further than its sources.
_MARGIN = 0.5
# The columns of a list of rows.
_PLANE, _ROW = range(2)
_START, _STOP = range(2)


class Frame(NamedTuple):
    """What the sources are fitted to. Its arrays are flat."""

    residual: np.ndarray  # times the root of its weight
    root_weights: np.ndarray
    shape: tuple[int, ...]
    ceiling: float  # samples above this are missing


class Outline(NamedTuple):
    """Where a window lies in the frame."""

    runs: np.ndarray  # (z, y, start and stop along x); those outside the box are empty
    box: np.ndarray  # (z and y, start and stop)
    reach: np.ndarray  # of one source


@helper
def new_outline(frame: Frame) -> Outline:
    """An empty one."""
    depth, height, width = frame.shape
    runs = np.zeros((depth, height, 2), np.int64)
    for z in range(depth):
        for y in range(height):
            runs[z, y, _START] = width
    return Outline(runs, np.zeros((2, 2), np.int64), np.empty((3, 2)))


@inline
def _clear(outline: Outline, frame: Frame) -> None:
    box = outline.box
    for z in range(box[_PLANE, _START], box[_PLANE, _STOP]):
        for y in range(box[_ROW, _START], box[_ROW, _STOP]):
            outline.runs[z, y, _START] = frame.shape[2]
            outline.runs[z, y, _STOP] = 0
    for axis in range(2):
        box[axis, _START] = frame.shape[axis]
        box[axis, _STOP] = 0


@inline
def _widen(interval: np.ndarray, start: int, stop: int) -> None:
    interval[_START] = min(interval[_START], start)
    interval[_STOP] = max(interval[_STOP], stop)


@inline
def _squared_share(offset: float, reach: np.ndarray) -> float:
    """Of an offset in the reach on its side."""
    return (offset / (reach[BEFORE] if offset < 0 else reach[AFTER])) ** 2


@inline
def _include(source: np.ndarray, outline: Outline, frame: Frame, stamp: Stamp) -> None:
    """Widen the outline to hold the ellipsoid around a source."""
    reach = outline.reach
    warp = warp_of(source, stamp.psf)
    top = abs(source[AMPLITUDE]) * warp.height * stamp.peak
    reach_of(source, warp, stamp, CONTRAST * max(top / frame.ceiling, 1.0), reach)
    for axis in range(3):
        reach[axis, BEFORE] += _MARGIN
        reach[axis, AFTER] += _MARGIN
    z0, z1 = span(source[Z], reach[0, BEFORE], reach[0, AFTER], frame.shape[0])
    y0, y1 = span(source[Y], reach[1, BEFORE], reach[1, AFTER], frame.shape[1])
    _widen(outline.box[_PLANE], z0, z1)
    _widen(outline.box[_ROW], y0, y1)
    for z in range(z0, z1):
        in_plane = 1 - _squared_share(z - source[Z], reach[0])
        for y in range(y0, y1):
            left = in_plane - _squared_share(y - source[Y], reach[1])
            if left > 0:
                chord = math.sqrt(left)
                before, after = chord * reach[2, BEFORE], chord * reach[2, AFTER]
                start, stop = span(source[X], before, after, frame.shape[2])
                _widen(outline.runs[z, y], start, stop)


@compact
def trace_outline(
    group: np.ndarray, size: int, outline: Outline, frame: Frame, stamp: Stamp
) -> int:
    """Make the outline that of a group, and return the count of its samples."""
    _clear(outline, frame)
    for k in range(size):
        _include(group[k], outline, frame, stamp)
    samples = 0
    box = outline.box
    for z in range(box[_PLANE, _START], box[_PLANE, _STOP]):
        for y in range(box[_ROW, _START], box[_ROW, _STOP]):
            samples += max(outline.runs[z, y, _STOP] - outline.runs[z, y, _START], 0)
    return samples


@inline
def holds(outline: Outline, frame: Frame, source: np.ndarray) -> bool:
    """Whether the sample nearest to a source is in the window."""
    at = nearest_sample(source[POSITION:SHAPE], frame.shape)
    row, x = divmod(at, frame.shape[2])
    run = outline.runs[row // frame.shape[1], row % frame.shape[1]]
    return bool(run[_START] <= x < run[_STOP])


@compact
def read_window(outline: Outline, frame: Frame, work: Workspace) -> int:
    """Copy the residual within the outline to the workspace, and return the window's length."""
    window = work.window
    capacity = window.shape[1]
    box = outline.box
    count = 0
    for z in range(box[_PLANE, _START], box[_PLANE, _STOP]):
        for y in range(box[_ROW, _START], box[_ROW, _STOP]):
            row = (z * frame.shape[1] + y) * frame.shape[2]
            stop = outline.runs[z, y, _STOP]
            # What a vector holds beyond its run is overwritten by the next.
            for x in range(outline.runs[z, y, _START], stop, lanes(window)):
                columns = lane_numbers(window) + constant(window, x)
                roots = load_within(frame.root_weights, row + x)
                store(window, AT_Z * capacity + count, constant(window, z))
                store(window, AT_Y * capacity + count, constant(window, y))
                store(window, AT_X * capacity + count, columns)
                store(window, ROOT_WEIGHT * capacity + count, roots)
                store(window, RESIDUAL * capacity + count, load_within(frame.residual, row + x))
                count += min(lanes(window), stop - x)
    return close_window(work, count)


@compact
def write_residual(outline: Outline, frame: Frame, work: Workspace) -> None:
    """Copy the residual of the last fit back to the frame."""
    window = work.window
    box = outline.box
    at = RESIDUAL * window.shape[1]
    for z in range(box[_PLANE, _START], box[_PLANE, _STOP]):
        for y in range(box[_ROW, _START], box[_ROW, _STOP]):
            row = (z * frame.shape[1] + y) * frame.shape[2]
            stop = outline.runs[z, y, _STOP]
            for x in range(outline.runs[z, y, _START], stop, lanes(window)):
                store_first(frame.residual, row + x, load(window, at), stop - x)
                at += min(lanes(window), stop - x)
