"""A sweep over a frame's sources, which visits those where something has changed."""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.group_model import new_workspace
from torchrecon.ops.cpu.runtime import inline, kernel
from torchrecon.ops.cpu.simd import flush_denormals, lanes, restore_denormals
from torchrecon.ops.point_sources import AMPLITUDE, POSITION, SHAPE
from torchrecon.pipeline.images.compiled.assessment import Surroundings
from torchrecon.pipeline.images.compiled.neighbours import (
    LARGEST_GROUP,
    enter,
    find_group,
    new_grid,
)
from torchrecon.pipeline.images.compiled.selection import (
    MOST_ADDED,
    Freedom,
    Penalties,
    Spot,
    select,
)
from torchrecon.pipeline.images.compiled.stamps import Stamp
from torchrecon.pipeline.images.compiled.windows import (
    Frame,
    new_outline,
    read_window,
    trace_outline,
)
from torchrecon.pipeline.model.noise_model import (
    Layers,
    Variance,
    background_variance,
    standardized,
)
from torchrecon.pipeline.model.scene import nearest_sample
from torchrecon.pipeline.model.sources import IS_EXTENDED, SEEN_RESIDUAL, SEEN_WEIGHT, copy_row

# Sources down to this many times fainter are a spot's peers.
_PEER = 5
# A spot covers this many widths along each axis, and its peers at least this share of a frame.
_SPOT = 3.5
_RAREST = 0.01
# Penalties in χ², where a source costs the first. Each is about −2 log of the prior odds: those of
# a blend fall with the share that is covered, and those of a wide source rise with it.
_SOURCE = 25.0
_BLEND = 10.0
_EXTENT_OVER_BLEND = 3.0
_EXTENT_BY_COVER = 80.0
# A source is fitted again when the residual at its centre has moved by this many deviations, or
# the deviation there by this share.
_MOVED = 0.25
_REWEIGHTED = 0.1
_FIRST_CAPACITY = 512


class Rules(NamedTuple):
    """What is the same for every frame of a run."""

    stamp: Stamp
    freedom: Freedom
    threshold: float
    width_power: float  # see `Surroundings`
    may_split: bool


@inline
def _penalties(peers: int, frame: Frame, stamp: Stamp, threshold: float) -> Penalties:
    """A spot is rarely two unless sources of about its brightness are common.

    Chance has one try at each spot, not at each sample, so a blend costs less than a new source.
    """
    cover = peers / len(frame.residual)
    for axis in range(3 - stamp.psf.ndim, 3):
        cover *= _SPOT * stamp.psf.widths[axis]
    cover = min(max(cover, _RAREST), 1.0)
    deblend = _BLEND - 2 * math.log(cover)
    # Among many sources, a wide spot is far likelier a few points.
    extent = max(deblend + _EXTENT_OVER_BLEND, min(_EXTENT_BY_COVER * cover, _SOURCE))
    scale = threshold**2 / _SOURCE
    return Penalties(threshold**2, scale * deblend, scale * extent)


@inline
def _count_above(ascending: np.ndarray, least: float) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < least else (low, middle)
    return len(ascending) - low


@inline
def _centre(source: np.ndarray, frame: Frame) -> int:
    """The flat index of the nearest sample."""
    return nearest_sample(source[POSITION:SHAPE], frame.shape)


@inline
def _is_settled(source: np.ndarray, frame: Frame) -> bool:
    at = _centre(source, frame)
    root = frame.root_weights[at]
    is_same_weight = abs(root - source[SEEN_WEIGHT]) < _REWEIGHTED * root
    return is_same_weight and abs(frame.residual[at] - root * source[SEEN_RESIDUAL]) < _MOVED


@inline
def _mark_settled(source: np.ndarray, frame: Frame) -> None:
    at = _centre(source, frame)
    source[SEEN_WEIGHT] = frame.root_weights[at]
    source[SEEN_RESIDUAL] = frame.residual[at] / max(frame.root_weights[at], 1e-30)


@kernel
def sweep(
    sources: np.ndarray,
    layers: Layers,
    line: Variance,
    excess_variance: np.ndarray,
    ceiling: float,
    rules: Rules,
) -> tuple[np.ndarray, bool]:
    """Visit the sources from the faintest up, and then those that splitting adds.

    Returns the new table, and whether any source moved.
    """
    mode = flush_denormals()
    stamp = rules.stamp
    psf = stamp.psf
    residual, root_weights = standardized(layers, line, excess_variance)
    frame = Frame(residual, root_weights, layers.shape, ceiling)
    given = count = len(sources)
    table = np.empty(((1 + MOST_ADDED) * given, sources.shape[1]))
    sizes = np.empty(given)
    for k in range(given):
        sizes[k] = abs(sources[k, AMPLITUDE])
    order = np.argsort(sizes)
    grid = new_grid(frame.shape, len(table), psf)
    for k in range(given):
        copy_row(sources[order[k]], table[k])
        sizes[k] = abs(table[k, AMPLITUDE])
        enter(k, table, grid, psf)
    largest = LARGEST_GROUP + MOST_ADDED
    members = np.empty(largest, np.int64)
    best = np.empty((largest, table.shape[1]))
    trial = np.empty((largest, table.shape[1]))
    outline = new_outline(frame, LARGEST_GROUP)
    work = new_workspace(_FIRST_CAPACITY, largest, frame.residual)
    has_moved = False
    centre = -1
    while (centre := centre + 1) < count:
        source = table[centre]
        if _is_settled(source, frame):
            continue
        size = find_group(centre, table, grid, psf, members)
        for k in range(size):
            copy_row(table[members[k]], best[k])
        run_count, samples = trace_outline(best, size, outline, frame, stamp)
        runs = outline.runs[:run_count]
        if samples + lanes(work.window) > work.window.shape[1]:
            work = new_workspace(2 * samples, largest, frame.residual)
        length = read_window(runs, frame, work)
        peers = _count_above(sizes, abs(source[AMPLITUDE]) / _PEER)
        penalties = _penalties(peers, frame, stamp, rules.threshold)
        at = _centre(source, frame)
        variance = excess_variance[at] * background_variance(line, layers.background[at])
        around = Surroundings(float(variance), float(line.gain), rules.width_power)
        spot = Spot(best, trial, work, length, runs, frame, psf, rules.freedom, around, penalties)
        chosen = select(spot, size, centre < given, rules.may_split)
        is_changed = chosen != size or best[0, IS_EXTENDED] != source[IS_EXTENDED]
        has_moved |= is_changed or best[0, AMPLITUDE] != source[AMPLITUDE]
        removed = int(chosen < size)
        if removed:
            source[AMPLITUDE] = 0  # its row stays until the sweep ends
        for k in range(size, chosen):
            members[k] = count
            count += 1
        for k in range(chosen):
            if is_changed:
                best[k, SEEN_WEIGHT] = 0
            copy_row(best[k], table[members[k + removed]])
            if k >= size:
                enter(members[k], table, grid, psf)
        if centre < given and not is_changed:
            _mark_settled(source, frame)
    kept = 0
    for k in range(count):
        copy_row(table[k], table[kept])
        kept += table[k, AMPLITUDE] != 0
    restore_denormals(mode)
    return table[:kept], has_moved
