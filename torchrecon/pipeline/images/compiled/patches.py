"""Least squares of a few point sources on a patch of 16 columns, in whole vectors.

The kernel is tabled at fractions of a pixel, so a row of a source is three loads. Frames are flat
and have a margin of infinite variance. A group's rows are y, x and the amplitude.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import inline, inner
from torchrecon.ops.cpu.simd import constant, fma, lanes, larger, load, store, total
from torchrecon.pipeline.traces.compiled.group_fit import backward, forward

# A patch reaches from −7 to 8 of its anchor, and a source may lie `LEEWAY` pixels from that.
SIDE = 16
BEFORE = 7
LEEWAY = 4
TABLED = SIDE + 2 * LEEWAY
PHASES = 8
MARGIN = 16
AREA = SIDE * SIDE
LARGEST = 5
# The rows of `Bench.rows` after those of the unknowns.
LEFT, TARGET, WEIGHTS, ROWS = range(3 * LARGEST, 3 * LARGEST + 4)
_SETTLED = 0.1


class Bench(NamedTuple):
    """A frame, the kernel, and room to work in."""

    table: np.ndarray  # flat (PHASES², the value and its slopes by y and x, TABLED²)
    above: np.ndarray  # the data less the background
    quiet: np.ndarray  # the variance without the sources
    residual: np.ndarray
    stride: int
    height: int
    width: int
    reach: int  # the rows on each side of a source that are worth fitting
    sigma: float
    gain: float
    psf_error: float
    rows: np.ndarray  # flat (ROWS, AREA)
    factor: np.ndarray  # of the normal equations, with their right side as the last row


class Patch(NamedTuple):
    y: int  # of the anchor
    x: int
    top: int  # the first of its rows that is used
    rows: int


@inline
def nearest(place: float) -> int:
    return math.floor(place + 0.5)


@inline
def _in_frame(at: Bench, patch: Patch) -> int:
    return (patch.y + patch.top - BEFORE + MARGIN) * at.stride + patch.x - BEFORE + MARGIN


@inline
def _in_table(y: float, x: float, patch: Patch) -> tuple[int, float, float]:
    """Where a source's image starts, and how far it lies from the tabled place."""
    row = nearest(y)
    column = nearest(x)
    down = (y - row + 0.5) * PHASES
    across = (x - column + 0.5) * PHASES
    i = min(int(down), PHASES - 1)
    j = min(int(across), PHASES - 1)
    start = (3 * (i * PHASES + j) * TABLED + patch.top + LEEWAY + patch.y - row) * TABLED
    return start + LEEWAY + patch.x - column, (down - i - 0.5) / PHASES, (across - j - 0.5) / PHASES


@inner
def draw(at: Bench, y: float, x: float, amplitude: float) -> None:
    """Take a source off the residual."""
    patch = Patch(nearest(y), nearest(x), 0, SIDE - 1)
    table = at.table
    start, down, across = _in_table(y, x, patch)
    first = _in_frame(at, patch)
    own = constant(table, -amplitude)
    by_y = constant(table, -amplitude * down)
    by_x = constant(table, -amplitude * across)
    for row in range(patch.rows):
        for column in range(0, SIDE, lanes(table)):
            i = start + row * TABLED + column
            j = first + row * at.stride + column
            value = fma(own, load(table, i), load(at.residual, j))
            value = fma(by_y, load(table, i + TABLED**2), value)
            store(at.residual, j, fma(by_x, load(table, i + 2 * TABLED**2), value))


@inner
def _render(at: Bench, patch: Patch, group: np.ndarray, count: int, source: int, sign: int) -> None:
    """Write each source's three rows, and into `LEFT` the `source` row plus sign · the group."""
    table = at.table
    rows = at.rows
    for i in range(0, patch.rows * SIDE, lanes(rows)):
        store(rows, LEFT * AREA + i, load(rows, source * AREA + i))
    for k in range(count):
        start, down, across = _in_table(group[k, 0], group[k, 1], patch)
        dy = constant(table, down)
        dx = constant(table, across)
        own = constant(table, sign * group[k, 2])
        for row in range(patch.rows):
            for column in range(0, SIDE, lanes(table)):
                i = start + row * TABLED + column
                j = row * SIDE + column
                by_y = load(table, i + TABLED**2)
                by_x = load(table, i + 2 * TABLED**2)
                value = fma(dy, by_y, fma(dx, by_x, load(table, i)))
                store(rows, 3 * k * AREA + j, value)
                store(rows, (3 * k + 1) * AREA + j, by_y)
                store(rows, (3 * k + 2) * AREA + j, by_x)
                store(rows, LEFT * AREA + j, fma(own, value, load(rows, LEFT * AREA + j)))


@inner
def cut_out(at: Bench, group: np.ndarray, count: int) -> Patch:
    """The patch around the first source, with its weights and with the group's light put back."""
    y = nearest(group[0, 0])
    rows = at.rows
    low = high = y
    for k in range(1, count):
        low, high = min(low, nearest(group[k, 0])), max(high, nearest(group[k, 0]))
    top = max(low - y + BEFORE - at.reach, 0)
    patch = Patch(y, nearest(group[0, 1]), top, min(high - y + BEFORE + at.reach + 1, SIDE) - top)
    first = _in_frame(at, patch)
    zero = constant(rows, 0)
    one = constant(rows, 1)
    gain = constant(rows, at.gain)
    psf_error = constant(rows, at.psf_error**2)
    for row in range(patch.rows):
        for column in range(0, SIDE, lanes(rows)):
            i = first + row * at.stride + column
            j = row * SIDE + column
            light = larger(load(at.above, i) - load(at.residual, i), zero)
            variance = fma(fma(psf_error, light, gain), light, load(at.quiet, i))
            store(rows, WEIGHTS * AREA + j, one / variance)
            store(rows, TARGET * AREA + j, load(at.residual, i))
    _render(at, patch, group, count, np.int64(TARGET), np.int64(1))
    for i in range(0, patch.rows * SIDE, lanes(rows)):
        store(rows, TARGET * AREA + i, load(rows, LEFT * AREA + i))
    return patch


@inline
def _products(rows: np.ndarray, size: int, one: int, first: int) -> tuple[float, float, float]:
    """The weighted inner products of a row with three in a row."""
    a = b = c = constant(rows, 0)
    for i in range(0, size, lanes(rows)):
        own = load(rows, one * AREA + i) * load(rows, WEIGHTS * AREA + i)
        a = fma(own, load(rows, first * AREA + i), a)
        b = fma(own, load(rows, (first + 1) * AREA + i), b)
        c = fma(own, load(rows, (first + 2) * AREA + i), c)
    return total(a), total(b), total(c)


@inner
def linearize(at: Bench, patch: Patch, group: np.ndarray, count: int) -> tuple[float, float]:
    """χ², and the fall that a step predicts. A shift counts times its source's amplitude."""
    _render(at, patch, group, count, np.int64(TARGET), np.int64(-1))
    factor = at.factor
    size = patch.rows * SIDE
    predicted_decrease = 0.0
    for i in range(3 * count + 1):
        for j in range(0, min(i + 1, 3 * count), 3):
            row = i if i < 3 * count else LEFT
            factor[i, j], factor[i, j + 1], factor[i, j + 2] = _products(at.rows, size, row, j)
        own = factor[i, i]
        predicted_decrease = forward(factor, i, factor[i], np.int64(0))
        if i < 3 * count:  # a weak prior keeps a faint source, or one of a close pair, from leaping
            prior = (at.sigma * group[i // 3, 2]) ** -2 * (1.0 if i % 3 else 0.5)
            factor[i, i] = 1 / math.sqrt(max(own - predicted_decrease, 1e-6 * own) + prior)
    return _products(at.rows, size, np.int64(LEFT), np.int64(LEFT))[0], predicted_decrease


@inner
def fit(
    at: Bench, patch: Patch, group: np.ndarray, count: int, steps: int, goal: float
) -> tuple[float, float]:
    """Gauss–Newton steps, unless χ² will stay over `goal`. Returns the last χ², and the first."""
    cost, predicted_decrease = linearize(at, patch, group, count)
    step = at.factor[-1]
    first = cost
    share = 1.0
    for _ in range(steps):
        if predicted_decrease < _SETTLED or cost - 4 * predicted_decrease - 2 > goal:
            break
        backward(at.factor, 3 * count, at.factor[3 * count], step)
        for k in range(count):
            amplitude = group[k, 2]
            most = at.sigma / 2
            for axis, anchor, length in ((0, patch.y, at.height), (1, patch.x, at.width)):
                shift = min(max(share * step[3 * k + 1 + axis] / amplitude, -most), most)
                low = max(anchor - LEEWAY - 0.49, -1.2 * at.sigma)
                high = min(anchor + LEEWAY + 0.49, length - 1 + 1.2 * at.sigma)
                group[k, axis] = min(max(group[k, axis] + shift, low), high)
            group[k, 2] = max(amplitude + share * step[3 * k], 0.2 * amplitude)
        before = cost
        cost, predicted_decrease = linearize(at, patch, group, count)
        share = share if cost < before else share / 2
    return cost, first
