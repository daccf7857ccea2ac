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


@inline
def _losses(
    work: np.ndarray, moved: int, gradient: int, distance: int, v: Any, p: Any, sign: Any
) -> Any:
    """Minus what a cell gives to its two neighbours along one axis."""
    before = _inflow(work, moved - distance, gradient - distance, v, p, sign)
    after = _inflow(work, moved + distance, gradient + distance, v, p, sign)
    return smaller(before, constant(work, 0)) + smaller(after, constant(work, 0))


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
            sign = _sign(v, zero, one)
            lost = _losses(work, moved + i, gradient + i, 1, v, p, sign)
            if layout.ndim > 1:
                lost = lost + _losses(work, moved + i, gradient + i, layout.pitch, v, p, sign)
            if layout.ndim > 2:
                lost = lost + _losses(work, moved + i, gradient + i, layout.plane, v, p, sign)
            store(work, limit + i, smaller(magnitude(v / lost), half_dt))


@inline
def _exchange(work: np.ndarray, j: int, size: Any, cell: Any, limiter: int, layout: Layout) -> Any:
    """Add the flow to or from neighbour j, at the dt/2 of whichever gives."""
    v, p, sign, own = cell
    flow = _inflow(work, start_of(MOVED, layout) + j, start_of(GRADIENT, layout) + j, v, p, sign)
    if limiter:
        own = if_greater(flow, constant(work, 0), load(work, start_of(LIMIT, layout) + j), own)
    return fma(flow, own, size)


@inline
def _transported(work: np.ndarray, i: int, half_dt: Any, limiter: int, layout: Layout) -> Any:
    zero, v = constant(work, 0), load(work, start_of(MOVED, layout) + i)
    own = load(work, start_of(LIMIT, layout) + i) if limiter else half_dt
    cell = (v, load(work, start_of(GRADIENT, layout) + i), _sign(v, zero, constant(work, 1)), own)
    size = _exchange(work, i - 1, magnitude(v), cell, limiter, layout)
    size = _exchange(work, i + 1, size, cell, limiter, layout)
    if layout.ndim > 1:
        size = _exchange(work, i - layout.pitch, size, cell, limiter, layout)
        size = _exchange(work, i + layout.pitch, size, cell, limiter, layout)
    if layout.ndim > 2:
        size = _exchange(work, i - layout.plane, size, cell, limiter, layout)
        size = _exchange(work, i + layout.plane, size, cell, limiter, layout)
    return cell[2] * (larger(zero, size) if limiter else size)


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
