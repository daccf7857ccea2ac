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
    total,
)

# Workspace slots. The iterate alternates between slots 0 and 1.
GRADIENT, MOVED, LIMIT, TRUTH = 2, 3, 4, 5
# Sums kept for each strip.
L1, ERROR, CHANGE, UPHILL, RESIDUAL = range(5)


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


@inline
def _neighbour_distance(axis: int, layout: Layout) -> int:
    return 1 if axis == 0 else layout.pitch if axis == 1 else layout.plane


@inline
def _sign(v: Any, zero: Any, one: Any) -> Any:
    return if_greater(v, zero, one, if_greater(zero, v, zero - one, zero))


@inline
def _inflow(work: np.ndarray, moved: int, gradient: int, v: Any, p: Any, sign: Any) -> Any:
    """The magnitude that a neighbour hands over, in units of dt/2."""
    other, zero = load(work, moved), constant(work, 0)
    return if_greater(sign * other, zero, (v + other) * (load(work, gradient) - p), zero)


@inner
def move_strip(work: np.ndarray, at: int, current: int, update: Update, layout: Layout) -> None:
    """Store v = z − δp, where z is the iterate with its momentum."""
    x, previous = start_of(current, layout), start_of(1 - current, layout)
    gradient, moved = start_of(GRADIENT, layout), start_of(MOVED, layout)
    back, momentum = constant(work, -update.step), constant(work, update.momentum)
    for row in range(at, at + layout.rows * layout.pitch, layout.pitch):
        for i in range(row, row + layout.width, lanes(work)):
            z = load(work, x + i)
            if update.momentum != 0:
                z = fma(momentum, z - load(work, previous + i), z)
            store(work, moved + i, fma(back, load(work, gradient + i), z))


@inner
def limit_strip(work: np.ndarray, at: int, update: Update, layout: Layout) -> None:
    """Store each cell's own dt/2: the largest for which it gives no more than it has."""
    gradient, moved, limit = (
        start_of(GRADIENT, layout),
        start_of(MOVED, layout),
        start_of(LIMIT, layout),
    )
    zero, one, half_dt = constant(work, 0), constant(work, 1), constant(work, update.dt / 2)
    for row in range(at, at + layout.rows * layout.pitch, layout.pitch):
        for i in range(row, row + layout.width, lanes(work)):
            v, p = load(work, moved + i), load(work, gradient + i)
            sign, outflow = _sign(v, zero, one), zero
            for axis in range(layout.ndim):
                distance = _neighbour_distance(axis, layout)
                for j in (i - distance, i + distance):
                    outflow = outflow - smaller(
                        _inflow(work, moved + j, gradient + j, v, p, sign), zero
                    )
            store(work, limit + i, smaller(magnitude(v) / outflow, half_dt))


@inline
def _transported(work: np.ndarray, i: int, half_dt: Any, limiter: int, layout: Layout) -> Any:
    gradient, moved, limit = (
        start_of(GRADIENT, layout),
        start_of(MOVED, layout),
        start_of(LIMIT, layout),
    )
    zero, one = constant(work, 0), constant(work, 1)
    v, p = load(work, moved + i), load(work, gradient + i)
    sign, gained, outflow = _sign(v, zero, one), zero, zero
    for axis in range(layout.ndim):
        distance = _neighbour_distance(axis, layout)
        for j in (i - distance, i + distance):
            flow = _inflow(work, moved + j, gradient + j, v, p, sign)
            gained = fma(larger(flow, zero), load(work, limit + j) if limiter else half_dt, gained)
            outflow = outflow + smaller(flow, zero)
    kept = fma(half_dt, outflow, magnitude(v))
    return sign * ((larger(zero, kept) if limiter else kept) + gained)


@inner
def shrink_strip(
    work: np.ndarray,
    at: int,
    slope: int,
    current: int,
    sums: np.ndarray,
    update: Update,
    on: Switches,
    layout: Layout,
) -> None:
    """Write the new iterate over the previous one, and its sums.

    Without transport the gradient of this strip is read from `slope`.
    """
    x, previous, truth = (
        start_of(current, layout),
        start_of(1 - current, layout),
        start_of(TRUTH, layout),
    )
    back, momentum = constant(work, -update.step), constant(work, update.momentum)
    floor, threshold = constant(work, update.floor), constant(work, update.threshold)
    half_dt = constant(work, update.dt / 2)
    l1 = error = change = uphill = constant(work, 0)
    for row in range(at, at + layout.rows * layout.pitch, layout.pitch):
        for i in range(row, row + layout.width, lanes(work)):
            old = z = load(work, x + i)
            if on.momentum:
                z = fma(momentum, old - load(work, previous + i), old)
            if on.transport:
                v = _transported(work, i, half_dt, on.limiter, layout)
            else:
                v = fma(back, load(work, slope + i - at), z)
            new = v - smaller(larger(v, floor), threshold)
            store(work, previous + i, new)
            l1 = l1 + magnitude(new)
            change = fma(z - new, z - new, change)
            uphill = fma(z - new, new - old, uphill)
            if on.truth:
                miss = new - load(work, truth + i)
                error = fma(miss, miss, error)
    sums[L1], sums[ERROR], sums[CHANGE], sums[UPHILL] = (
        total(l1),
        total(error),
        total(change),
        total(uphill),
    )
