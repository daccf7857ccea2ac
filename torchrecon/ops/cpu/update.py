"""Gradient step, transport and shrink on the strips of a workspace."""

from typing import Any, NamedTuple

import numpy as np

from torchrecon.ops.cpu.layout import Layout, start_of
from torchrecon.ops.cpu.runtime import inline, inner
from torchrecon.ops.cpu.simd import (
    constant,
    fma,
    if_greater,
    lanes,
    larger,
    load,
    magnitude,
    smaller,
    store,
    times_sign,
    total,
)

# Workspace slots. The iterate alternates between slots 0 and 1.
# There is one of FLOWS for each axis, from the last.
GRADIENT, MOVED, LIMIT, FLOWS, TRUTH = 2, 3, 4, 5, 8
# Sums kept for each strip.
L1, ERROR, UPHILL, RESIDUAL = range(4)


class Update(NamedTuple):
    """One problem's numbers for one iteration."""

    step: float
    threshold: float
    floor: float  # values from here up to the threshold become 0
    dt: float
    momentum: float


class Switches(NamedTuple):
    """Which parts of the iteration run; each is 0 or 1."""

    transport: int
    limiter: int
    truth: int
    mask: int
    bregman: int
    momentum: int


class Places(NamedTuple):
    """Where the fields between the stages start in the workspace."""

    gradient: int
    moved: int
    limit: int
    flows: int
    apart: int  # from the flows along one axis to those along the next


@inline
def in_slots(layout: Layout) -> Places:
    """Each field in a slot of its own."""
    return Places(
        start_of(GRADIENT, layout),
        start_of(MOVED, layout),
        start_of(LIMIT, layout),
        start_of(FLOWS, layout),
        layout.slot,
    )


@inner
def move_strip(
    work: np.ndarray, at: int, current: int, update: Update, places: Places, layout: Layout
) -> None:
    """Store v = z − δp, where z is the iterate with its momentum."""
    x, previous = start_of(current, layout), start_of(1 - current, layout)
    gradient, moved = places.gradient, places.moved
    back, momentum = constant(work, -update.step), constant(work, update.momentum)
    for row in range(at, at + layout.rows * layout.pitch, layout.pitch):
        for i in range(row, row + layout.width, lanes(work)):
            z = load(work, x + i)
            if update.momentum != 0:
                z = fma(momentum, z - load(work, previous + i), z)
            store(work, moved + i, fma(back, load(work, gradient + i), z))


@inline
def _distance(axis: int, layout: Layout) -> int:
    return 1 if axis == 0 else layout.pitch if axis == 1 else layout.plane


@inline
def _flows(
    work: np.ndarray, begin: int, rows: int, axis: int, places: Places, layout: Layout
) -> None:
    """Store the magnitude that each cell gains from the next along an axis, in units of dt/2."""
    gradient, moved, flows = places.gradient, places.moved, places.flows + axis * places.apart
    zero, distance = constant(work, 0), _distance(axis, layout)
    for row in range(begin, begin + rows * layout.pitch, layout.pitch):
        for i in range(row, row + layout.width, lanes(work)):
            v, other = load(work, moved + i), load(work, moved + i + distance)
            flow = (v + other) * (load(work, gradient + i + distance) - load(work, gradient + i))
            store(
                work,
                flows + i,
                if_greater(
                    times_sign(other, v), zero, if_greater(magnitude(v), zero, flow, zero), zero
                ),
            )


@inline
def _loss(work: np.ndarray, i: int, axis: int, places: Places, layout: Layout) -> Any:
    at, zero = places.flows + axis * places.apart + i, constant(work, 0)
    return larger(load(work, at - _distance(axis, layout)), zero) - smaller(load(work, at), zero)


@inner
def limit_strip(
    work: np.ndarray, at: int, update: Update, limiter: int, places: Places, layout: Layout
) -> None:
    """Store the flows, and the largest dt/2 for which each cell gives no more than it has."""
    # The faces before the strip are made here too, since another thread may not have got to them.
    _flows(work, at, layout.rows, 0, places, layout)
    if layout.ndim > 1:
        _flows(work, at - layout.pitch, layout.rows + 1, 1, places, layout)
    if layout.ndim > 2:
        _flows(work, at - layout.plane, layout.rows, 2, places, layout)
        _flows(work, at, layout.rows, 2, places, layout)
    if not limiter:
        return
    moved, limit, half_dt = places.moved, places.limit, constant(work, update.dt / 2)
    for row in range(at, at + layout.rows * layout.pitch, layout.pitch):
        for i in range(row, row + layout.width, lanes(work)):
            lost = _loss(work, i, 0, places, layout)
            if layout.ndim > 1:
                lost = lost + _loss(work, i, 1, places, layout)
            if layout.ndim > 2:
                lost = lost + _loss(work, i, 2, places, layout)
            store(work, limit + i, smaller(magnitude(load(work, moved + i) / lost), half_dt))


@inline
def _gain(
    work: np.ndarray, i: int, axis: int, own: Any, limiter: int, places: Places, layout: Layout
) -> Any:
    """The net flow along an axis, each at the dt/2 of the cell that gives."""
    flows, limit = places.flows + axis * places.apart + i, places.limit + i
    zero, distance = constant(work, 0), _distance(axis, layout)
    inward, outward = load(work, flows), load(work, flows - distance)
    if not limiter:
        return own * (inward - outward)
    gained = inward * if_greater(inward, zero, load(work, limit + distance), own)
    return gained - outward * if_greater(outward, zero, own, load(work, limit - distance))


@inline
def _transported(
    work: np.ndarray, i: int, half_dt: Any, limiter: int, places: Places, layout: Layout
) -> Any:
    v = load(work, places.moved + i)
    own = load(work, places.limit + i) if limiter else half_dt
    size = magnitude(v) + _gain(work, i, 0, own, limiter, places, layout)
    if layout.ndim > 1:
        size = size + _gain(work, i, 1, own, limiter, places, layout)
    if layout.ndim > 2:
        size = size + _gain(work, i, 2, own, limiter, places, layout)
    return times_sign(larger(constant(work, 0), size) if limiter else size, v)


@inner
def shrink_strip(
    work: np.ndarray,
    at: int,
    slope: int,
    current: int,
    sums: np.ndarray,
    update: Update,
    on: Switches,
    places: Places,
    layout: Layout,
) -> None:
    """Write the new iterate over the previous one, and its sums.

    Without transport the gradient of this strip is read from `slope`.
    """
    x = start_of(current, layout)
    previous = start_of(1 - current, layout)
    truth = start_of(TRUTH, layout)
    back, momentum = constant(work, -update.step), constant(work, update.momentum)
    floor, threshold = constant(work, update.floor), constant(work, update.threshold)
    half_dt = constant(work, update.dt / 2)
    l1 = error = uphill = constant(work, 0)
    for row in range(at, at + layout.rows * layout.pitch, layout.pitch):
        for i in range(row, row + layout.width, lanes(work)):
            old = z = load(work, x + i)
            if on.momentum:
                z = fma(momentum, old - load(work, previous + i), old)
            if on.transport:
                v = _transported(work, i, half_dt, on.limiter, places, layout)
            else:
                v = fma(back, load(work, slope + i - at), z)
            new = v - smaller(larger(v, floor), threshold)
            store(work, previous + i, new)
            l1 = l1 + magnitude(new)
            uphill = fma(z - new, new - old, uphill)
            if on.truth:
                miss = new - load(work, truth + i)
                error = fma(miss, miss, error)
    sums[L1], sums[ERROR], sums[UPHILL] = total(l1), total(error), total(uphill)
