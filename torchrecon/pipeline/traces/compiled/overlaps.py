"""Inner products of a trace's templates, by table.

A template can start on a grid of cells, some to a sample. One that lies between two cells is their
weighted sum. No fit then touches the samples, so a long template costs little more.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import inline, inner, kernel, vectorized
from torchrecon.ops.cpu.simd import constant, fma, lanes, load, spread, store
from torchrecon.pipeline.traces.compiled.columns import (
    AMPLITUDE,
    CELL,
    NEGATIVE,
    POSITIVE,
    START,
    STOP,
)


class Overlaps(NamedTuple):
    """Cell c is the template `shapes[c % phases]`, whose first tap lies on slot c // phases."""

    shapes: np.ndarray  # (phases, taps)
    table: np.ndarray  # (phases, cells apart + centre): with the cell that lies so far ahead
    shift: int  # phases = 2^shift
    geometric: int  # the tap from which the shapes fall by one ratio q, as a transient's do
    tail: float  # 1 / (1 − q²)
    gaps: np.ndarray  # (runs, first and past the last) of missing slots, the two ends included
    next_gap: np.ndarray  # for each slot, the first run that ends after it


@vectorized
def _dot(a: np.ndarray, i: int, b: np.ndarray, j: int, count: int) -> float:
    total = 0.0
    first = a[i : i + count]
    second = b[j : j + count]
    for k in range(count):
        total += first[k] * second[k]
    return total


@vectorized
def _add(target: np.ndarray, i: int, factor: float, b: np.ndarray, j: int, count: int) -> None:
    first = target[i : i + count]
    second = b[j : j + count]
    for k in range(count):
        first[k] += factor * second[k]


@inline
def _in_run(of: Overlaps, early: int, late: int, run: int) -> float:
    """The part of two cells' inner product that falls into one run of missing slots."""
    mask = (1 << of.shift) - 1
    slot = early >> of.shift
    start = late >> of.shift
    stop = slot + of.shapes.shape[1]
    first = max(of.gaps[run, START], start)
    count = min(of.gaps[run, STOP], stop) - first
    a, b = of.shapes[early & mask], of.shapes[late & mask]
    head = max(of.geometric - (first - start), 0)
    total = 0.0
    if of.gaps[run, STOP] >= stop and head < count:
        total = of.tail * a[first - slot + head] * b[first - start + head]
        count = head
    if count > 0:
        total += _dot(a, first - slot, b, first - start, count)
    return total


@inner
def _in_gaps(of: Overlaps, early: int, late: int) -> float:
    run = of.next_gap[late >> of.shift]
    total = 0.0
    while run < len(of.gaps) and of.gaps[run, START] < (early >> of.shift) + of.shapes.shape[1]:
        total += _in_run(of, early, late, run)
        run += 1
    return total


@inline
def of_cells(of: Overlaps, one: int, other: int) -> float:
    early = min(one, other)
    late = max(one, other)
    taps = of.shapes.shape[1]
    slot = early >> of.shift
    start = late >> of.shift
    if start - slot >= taps:
        return 0.0
    whole = of.table[early & ((1 << of.shift) - 1), late - early + of.table.shape[1] // 2]
    if of.gaps[of.next_gap[start], START] >= slot + taps:
        return whole
    return whole - _in_gaps(of, early, late)


@inline
def energy_of(of: Overlaps, cell: int) -> float:
    """`of_cells` with itself. Unsigned indices spare a pass over all cells their checks."""
    slot = np.uint64(cell >> of.shift)
    phase = np.uint64(cell & ((1 << of.shift) - 1))
    whole = of.table[phase, np.uint64(of.table.shape[1] // 2)]
    if of.gaps[np.uint64(of.next_gap[slot]), START] >= (cell >> of.shift) + of.shapes.shape[1]:
        return whole
    return whole - _in_gaps(of, cell, cell)


@inner
def _put_back(of: Overlaps, gradients: np.ndarray, cell: int, amplitude: float, run: int) -> None:
    """Undo, for every cell, what a source has taken off within a run of missing slots."""
    phases, taps = of.shapes.shape
    slot = cell >> of.shift
    first, stop = max(of.gaps[run, START], slot), min(of.gaps[run, STOP], slot + taps)
    low = max(first - taps + 1, 0)
    # The templates that start before this one have only their tails here, which are all alike.
    near = max(first - of.geometric, low)
    if near > low:
        like = near << of.shift
        factor = amplitude * _in_run(of, min(like, cell), max(like, cell), run)
        factor /= of.shapes[0, first - near]
        for start in range(low, min(near, len(gradients) >> of.shift)):
            for phase in range(phases):
                own = of.shapes[np.uint64(phase), np.uint64(first - start)]
                gradients[np.uint64((start << of.shift) + phase)] += factor * own
    for other in range(near << of.shift, min(stop << of.shift, len(gradients))):
        gradients[other] += amplitude * _in_run(of, min(other, cell), max(other, cell), run)


@inner
def take_off(of: Overlaps, gradients: np.ndarray, place: float, amplitude: float) -> None:
    """Update each cell's inner product with the residual, as a source joins the model."""
    half = of.table.shape[1] // 2
    for cell in range(int(place), int(place) + 2):
        own = amplitude * (1 - abs(place - cell))
        slot = cell >> of.shift
        first, last = max(cell - half, 0), min(cell + half + 1, len(gradients))
        row = of.table[cell & ((1 << of.shift) - 1)]
        _add(gradients, first, -own, row, first - cell + half, last - first)
        run = of.next_gap[slot]
        while run < len(of.gaps) and of.gaps[run, START] < slot + of.shapes.shape[1]:
            _put_back(of, gradients, cell, own, run)
            run += 1


@kernel
def correlate(slots: np.ndarray, shapes: np.ndarray, out: np.ndarray) -> None:
    """Write out[i, phase] = Σ shapes[phase, k] · slots[i + k], four vectors at a time."""
    size = lanes(slots)
    padded = np.zeros(len(slots) + 4 * size, slots.dtype)
    sums = np.empty(4 * size, slots.dtype)
    for i in range(len(slots)):
        padded[i] = slots[i]
    for first in range(0, len(out), 4 * size):
        for phase in range(len(shapes)):
            a = b = c = d = constant(slots, 0)
            for k in range(shapes.shape[1]):
                tap = spread(shapes[phase], k)
                i = first + k
                a, b = fma(tap, load(padded, i), a), fma(tap, load(padded, i + size), b)
                c = fma(tap, load(padded, i + 2 * size), c)
                d = fma(tap, load(padded, i + 3 * size), d)
            for part, vector in enumerate((a, b, c, d)):
                store(sums, part * size, vector)
            for i in range(min(4 * size, len(out) - first)):
                out[first + i, phase] = sums[i]


@kernel
def draw(shapes: np.ndarray, spike_train: np.ndarray, slots: np.ndarray) -> None:
    """Add the templates of a spike train, whose rows are a place in cells and an amplitude."""
    phases, taps = shapes.shape
    for k in range(len(spike_train)):
        for cell in range(int(spike_train[k, CELL]), int(spike_train[k, CELL]) + 2):
            own = spike_train[k, AMPLITUDE] * (1 - math.fabs(spike_train[k, CELL] - cell))
            _add(slots, cell // phases, own, shapes[cell % phases], 0, taps)


@kernel
def spread_penalties(
    of: Overlaps,
    positive: np.ndarray,
    negative: np.ndarray,
    lead: int,
    least: float,
    out: np.ndarray,
) -> None:
    """From samples to cells. A template with less than `least` of its energy seen is barred."""
    whole = of.table[0, of.table.shape[1] // 2]
    for slot in range(out.shape[1] >> of.shift):
        is_whole = of.gaps[of.next_gap[slot], START] >= slot + of.shapes.shape[1]
        for cell in range(slot << of.shift, (slot + 1) << of.shift):
            nearest = ((cell + (1 << of.shift) // 2) >> of.shift) - lead
            sample = np.uint64(min(max(nearest, 0), len(positive) - 1))
            own = np.uint64(cell)
            barred = 0.0 if is_whole or energy_of(of, cell) >= least * whole else math.inf
            out[POSITIVE, own] = positive[sample] + barred
            out[NEGATIVE, own] = negative[sample] + barred
