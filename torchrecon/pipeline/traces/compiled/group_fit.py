"""Least squares of a burst: a few neighbouring sources of a trace, with all others held.

A burst's rows are a place in cells and an amplitude. The noise has a variance of 1.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import inline, inner
from torchrecon.pipeline.traces.compiled.overlaps import Overlaps, of_cells

LARGEST = 8
_STEPS, _SETTLED = 6, 0.05
# Two sources that cancel by more than this share could have any amplitudes.
MOST_CANCELLED = 0.93


class Setting(NamedTuple):
    """What a burst is fitted to."""

    overlaps: Overlaps
    pulls: np.ndarray  # each cell's inner product with the residual
    prices: np.ndarray  # (positive or negative, cells): the χ² that a source must explain
    wariness: float  # and the price of a squared amplitude, which keeps sources from cancelling
    stride: int  # cells over which the pulse hardly changes
    held: np.ndarray  # the burst that the residual lacks, with amplitudes of 0 in spare rows
    normal: np.ndarray  # room for normal equations, with their right side as the last row
    factor: np.ndarray  # and for their factor


@inline
def pull(at: Setting, cell: int) -> float:
    """A cell's inner product with what the burst must explain."""
    total = at.pulls[cell]
    for k in range(len(at.held)):
        if at.held[k, 1] == 0:
            break
        left = int(at.held[k, 0])
        low, high = of_cells(at.overlaps, cell, left), of_cells(at.overlaps, cell, left + 1)
        total += at.held[k, 1] * (low + (at.held[k, 0] - left) * (high - low))
    return total


@inline
def price(at: Setting, place: float, amplitude: float) -> float:
    return at.prices[int(amplitude < 0), int(place + 0.5)]


@inner
def linearize(at: Setting, burst: np.ndarray, count: int) -> None:
    """Write the normal equations of the amplitudes, and after them of the shifts times those."""
    of, normal, side = at.overlaps, at.normal, 2 * count
    for i in range(count):
        a = int(burst[i, 0])
        u = burst[i, 0] - a
        low, high = pull(at, a), pull(at, a + 1)
        normal[side, i], normal[side, count + i] = low + u * (high - low), high - low
        for j in range(i + 1):
            b = int(burst[j, 0])
            v, both = burst[j, 0] - b, of_cells(of, a, b)
            by_i, by_j = of_cells(of, a + 1, b) - both, of_cells(of, a, b + 1) - both
            mixed = of_cells(of, a + 1, b + 1) - both - by_i - by_j
            normal[i, j] = both + u * by_i + v * by_j + u * v * mixed
            normal[count + i, j], normal[count + j, i] = by_i + v * mixed, by_j + u * mixed
            normal[count + i, count + j] = mixed
        # A weak prior keeps a faint source from leaping, and a sharp onset from being singular.
        normal[count + i, count + i] += (2 * at.stride * burst[i, 1]) ** -2 + 1e-9 * normal[i, i]


@inline
def forward(factor: np.ndarray, size: int, row: np.ndarray, start: int = 0) -> float:
    """Divide a row by the factor, whose diagonal is kept inverted. Returns its squared norm."""
    total = 0.0
    for i in range(start, size):
        rest = row[i]
        for k in range(start, i):
            rest -= factor[i, k] * row[k]
        row[i] = rest * factor[i, i]
        total += row[i] * row[i]
    return total


@inner
def factorize(at: Setting, count: int) -> tuple[float, float]:
    """The χ² that the amplitudes explain, and what shifts would add."""
    size, factor, fixed, free = 2 * count, at.factor, 0.0, 0.0
    for i in range(size + 1):
        for j in range(i):
            factor[i, j] = at.normal[i, j]
        rest = at.normal[i, i] - forward(factor, i, factor[i])
        factor[i, i] = 1 / math.sqrt(max(rest, 1e-10 * at.normal[i, i], 1e-30))
    for i in range(count):
        fixed += factor[size, i] ** 2
        free += factor[size, count + i] ** 2
    return fixed, free


@inline
def backward(factor: np.ndarray, size: int, side: np.ndarray, out: np.ndarray) -> None:
    for i in range(size - 1, -1, -1):
        rest = side[i]
        for k in range(i + 1, size):
            rest -= factor[k, i] * out[k]
        out[i] = rest * factor[i, i]


@inline
def copy(source: np.ndarray, first: int, target: np.ndarray, to: int, count: int) -> None:
    for k in range(count):
        target[to + k, 0], target[to + k, 1] = source[first + k, 0], source[first + k, 1]


@inner
def _cost(at: Setting, burst: np.ndarray, count: int) -> tuple[float, float]:
    """Fit the amplitudes. Returns the prices less the χ² explained, and what shifts promise."""
    linearize(at, burst, count)
    explained, promise = factorize(at, count)
    solution, total = at.factor[-1], -explained
    backward(at.factor, count, at.factor[2 * count], solution)
    for i in range(count):
        is_flipped = not solution[i] * burst[i, 1] > 0
        total += math.inf if is_flipped else price(at, burst[i, 0], solution[i])
        total += at.wariness * solution[i] ** 2
        burst[i, 1] = solution[i]
        for j in range(i):
            product = solution[i] * solution[j]
            likeness = at.normal[i, j] / math.sqrt(at.normal[i, i] * at.normal[j, j] + 1e-300)
            # Two that add up pay for their sum, or halving a source would halve its price.
            total += 2 * at.wariness * max(product * likeness, 0.0)
            if math.copysign(1.0, product) * likeness < -MOST_CANCELLED:
                total = math.inf
    return total, promise


@inner
def polish(at: Setting, burst: np.ndarray, count: int, trial: np.ndarray) -> float:
    """Gauss–Newton steps. Returns the cost, which is infinite if a source would change its sign."""
    copy(burst, 0, trial, 0, count)
    best, last, step, length = math.inf, len(at.pulls) - 1.001, at.factor[-2], 1.0
    for _ in range(_STEPS):
        cost, promise = _cost(at, trial, count)
        if cost < best:
            best, length = cost, 1.0
            copy(trial, 0, burst, 0, count)
            backward(at.factor, 2 * count, at.factor[2 * count], step)
            if promise < _SETTLED:
                break
        elif best == math.inf or length < 0.2:
            break
        else:
            length /= 3
        for i in range(count):
            shift = length * min(max(step[count + i] / burst[i, 1], -at.stride), at.stride)
            trial[i, 0], trial[i, 1] = min(max(burst[i, 0] + shift, 0.0), last), burst[i, 1]
    return best
