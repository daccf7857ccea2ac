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
# The columns of a list of runs.
_PLANE, _ROW, _START, _STOP = range(4)


class Frame(NamedTuple):
    """What the sources are fitted to. Its arrays are flat."""

    residual: np.ndarray  # times the root of its weight
    root_weights: np.ndarray
    shape: tuple[int, ...]
    ceiling: float  # samples above this are missing


class Outline(NamedTuple):
    """Room to work out where a window lies in the frame."""

    runs: np.ndarray  # (count, plane and row and start and stop)
    reaches: np.ndarray  # (sources, 3, sides)


@helper
def new_outline(frame: Frame, sources: int) -> Outline:
    """For groups of up to so many sources."""
    depth, height, _ = frame.shape
    runs = np.empty((depth * height * sources, 4), np.int64)
    return Outline(runs, np.empty((sources, 3, 2)))


@inline
def _squared_share(offset: float, reach: np.ndarray) -> float:
    """Of an offset in the reach on its side."""
    return (offset / (reach[BEFORE] if offset < 0 else reach[AFTER])) ** 2


@inline
def _write_reach(source: np.ndarray, frame: Frame, stamp: Stamp, reach: np.ndarray) -> None:
    """The half axes of the ellipsoid around a source."""
    warp = warp_of(source, stamp.psf)
    top = abs(source[AMPLITUDE]) * warp.height * stamp.peak
    reach_of(source, warp, stamp, CONTRAST * max(top / frame.ceiling, 1.0), reach)
    for axis in range(3):
        reach[axis, BEFORE] += _MARGIN
        reach[axis, AFTER] += _MARGIN


@inline
def _extent(
    group: np.ndarray, size: int, reaches: np.ndarray, axis: int, length: int
) -> tuple[int, int]:
    """The range of samples along an axis that the ellipsoids cover."""
    low, high = math.inf, -math.inf
    for k in range(size):
        low = min(low, group[k, POSITION + axis] - reaches[k, axis, BEFORE])
        high = max(high, group[k, POSITION + axis] + reaches[k, axis, AFTER])
    return span(0.0, -low, high, length)


@inline
def _unite(runs: np.ndarray, first: int, count: int, start: int, stop: int) -> int:
    """Add a range to the separate runs from `first` to `count`, and return their new end."""
    end = first
    for k in range(first, count):
        if runs[k, _START] <= stop and start <= runs[k, _STOP]:
            start, stop = min(start, runs[k, _START]), max(stop, runs[k, _STOP])
        else:
            runs[end, _START], runs[end, _STOP] = runs[k, _START], runs[k, _STOP]
            end += 1
    runs[end, _START], runs[end, _STOP] = start, stop
    return end + 1


@compact
def trace_outline(
    group: np.ndarray, size: int, outline: Outline, frame: Frame, stamp: Stamp
) -> tuple[int, int]:
    """Write the runs within the ellipsoids of a group. Returns their count and their samples'."""
    runs, reaches = outline
    for k in range(size):
        _write_reach(group[k], frame, stamp, reaches[k])
    y0, y1 = _extent(group, size, reaches, 1, frame.shape[1])
    count = samples = 0
    for z in range(*_extent(group, size, reaches, 0, frame.shape[0])):
        for y in range(y0, y1):
            first = count
            for k in range(size):
                source, reach = group[k], reaches[k]
                left = 1 - _squared_share(z - source[Z], reach[0])
                left -= _squared_share(y - source[Y], reach[1])
                if left > 0:
                    chord = math.sqrt(left)
                    before, after = chord * reach[2, BEFORE], chord * reach[2, AFTER]
                    start, stop = span(source[X], before, after, frame.shape[2])
                    count = _unite(runs, first, count, start, stop)
            for k in range(first, count):
                runs[k, _PLANE], runs[k, _ROW] = z, y
                samples += runs[k, _STOP] - runs[k, _START]
    return count, samples


@inline
def _start_of_row(run: np.ndarray, frame: Frame) -> int:
    return (run[_PLANE] * frame.shape[1] + run[_ROW]) * frame.shape[2]


@inline
def holds(runs: np.ndarray, frame: Frame, source: np.ndarray) -> bool:
    """Whether the sample nearest to a source is in the window."""
    at = nearest_sample(source[POSITION:SHAPE], frame.shape)
    is_held = False
    for k in range(len(runs)):
        x = at - _start_of_row(runs[k], frame)
        is_held |= (runs[k, _START] <= x) & (x < runs[k, _STOP])
    return is_held


@compact
def read_window(runs: np.ndarray, frame: Frame, work: Workspace) -> int:
    """Copy the residual in some runs to the workspace, and return the window's length."""
    window = work.window
    capacity = window.shape[1]
    count = 0
    for k in range(len(runs)):
        row = _start_of_row(runs[k], frame)
        stop = runs[k, _STOP]
        # What a vector holds beyond its run is overwritten by the next.
        for x in range(runs[k, _START], stop, lanes(window)):
            columns = lane_numbers(window) + constant(window, x)
            roots = load_within(frame.root_weights, row + x)
            store(window, AT_Z * capacity + count, constant(window, runs[k, _PLANE]))
            store(window, AT_Y * capacity + count, constant(window, runs[k, _ROW]))
            store(window, AT_X * capacity + count, columns)
            store(window, ROOT_WEIGHT * capacity + count, roots)
            store(window, RESIDUAL * capacity + count, load_within(frame.residual, row + x))
            count += min(lanes(window), stop - x)
    return close_window(work, count)


@compact
def write_residual(runs: np.ndarray, frame: Frame, work: Workspace) -> None:
    """Copy the residual of the last fit back to the frame."""
    window = work.window
    at = RESIDUAL * window.shape[1]
    for k in range(len(runs)):
        row = _start_of_row(runs[k], frame)
        stop = runs[k, _STOP]
        for x in range(runs[k, _START], stop, lanes(window)):
            store_first(frame.residual, row + x, load(window, at), stop - x)
            at += min(lanes(window), stop - x)
