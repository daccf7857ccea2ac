"""Least squares of a group: a few neighbouring sources of a trace, with all others held.

A group's rows are a place in cells and an amplitude. The noise has a variance of 1.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import inline, inner
from torchrecon.pipeline.traces.compiled.columns import AMPLITUDE, CELL
from torchrecon.pipeline.traces.compiled.overlaps import Overlaps, of_cells

LARGEST = 8
_STEPS = 6
_SETTLED = 0.05
# Two sources that cancel by more than this share could have any amplitudes.
MOST_CANCELLED = 0.93


class Setting(NamedTuple):
    """What a group is fitted to."""

    overlaps: Overlaps
    gradients: np.ndarray  # each cell's inner product with the residual
    penalties: np.ndarray  # (positive or negative, cells): the χ² that a source must explain
    amplitude_penalty: (
        float  # and the penalty of a squared amplitude, which keeps sources from cancelling
    )
    stride: int  # cells over which the template hardly changes
    held: np.ndarray  # the group that the residual lacks, with amplitudes of 0 in spare rows
    normal: np.ndarray  # room for normal equations, with their right side as the last row
    factor: np.ndarray  # and for their factor


@inline
def gradient(at: Setting, cell: int) -> float:
    """A cell's inner product with what the group must explain."""
    total = at.gradients[cell]
    for k in range(len(at.held)):
        if at.held[k, AMPLITUDE] == 0:
            break
        left = int(at.held[k, CELL])
        low, high = of_cells(at.overlaps, cell, left), of_cells(at.overlaps, cell, left + 1)
        total += at.held[k, AMPLITUDE] * (low + (at.held[k, CELL] - left) * (high - low))
    return total


@inline
def penalty(at: Setting, place: float, amplitude: float) -> float:
    return at.penalties[int(amplitude < 0), int(place + 0.5)]


@inner
def linearize(at: Setting, group: np.ndarray, count: int) -> None:
    """Write the normal equations of the amplitudes, and after them of the shifts times those."""
    of = at.overlaps
    normal = at.normal
    side = 2 * count
    for i in range(count):
        a = int(group[i, CELL])
        u = group[i, CELL] - a
        low, high = gradient(at, a), gradient(at, a + 1)
        normal[side, i] = low + u * (high - low)
        normal[side, count + i] = high - low
        for j in range(i + 1):
            b = int(group[j, CELL])
            v = group[j, CELL] - b
            both = of_cells(of, a, b)
            by_i = of_cells(of, a + 1, b) - both
            by_j = of_cells(of, a, b + 1) - both
            mixed = of_cells(of, a + 1, b + 1) - both - by_i - by_j
            normal[i, j] = both + u * by_i + v * by_j + u * v * mixed
            normal[count + i, j] = by_i + v * mixed
            normal[count + j, i] = by_j + u * mixed
            normal[count + i, count + j] = mixed
        # A weak prior keeps a faint source from leaping, and a sharp onset from being singular.
        normal[count + i, count + i] += (2 * at.stride * group[i, AMPLITUDE]) ** -2 + 1e-9 * normal[
            i, i
        ]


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
    size = 2 * count
    factor = at.factor
    fixed = 0.0
    free = 0.0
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
        target[to + k, CELL] = source[first + k, CELL]
        target[to + k, AMPLITUDE] = source[first + k, AMPLITUDE]


@inner
def _cost(at: Setting, group: np.ndarray, count: int) -> tuple[float, float]:
    """Fit the amplitudes. Returns the penalties less the χ² explained, and what shifts predicts."""
    linearize(at, group, count)
    explained, predicted_decrease = factorize(at, count)
    solution = at.factor[-1]
    total = -explained
    backward(at.factor, count, at.factor[2 * count], solution)
    for i in range(count):
        is_flipped = not solution[i] * group[i, AMPLITUDE] > 0
        total += math.inf if is_flipped else penalty(at, group[i, CELL], solution[i])
        total += at.amplitude_penalty * solution[i] ** 2
        group[i, AMPLITUDE] = solution[i]
        for j in range(i):
            product = solution[i] * solution[j]
            likeness = at.normal[i, j] / math.sqrt(at.normal[i, i] * at.normal[j, j] + 1e-300)
            # Two that add up pay for their sum, or halving a source would halve its penalty.
            total += 2 * at.amplitude_penalty * max(product * likeness, 0.0)
            if math.copysign(1.0, product) * likeness < -MOST_CANCELLED:
                total = math.inf
    return total, predicted_decrease


@inner
def polish(at: Setting, group: np.ndarray, count: int, trial: np.ndarray) -> float:
    """Gauss–Newton steps. Returns the cost, which is infinite if a source would change its sign."""
    copy(group, 0, trial, 0, count)
    best = math.inf
    last = len(at.gradients) - 1.001
    step = at.factor[-2]
    length = 1.0
    for _ in range(_STEPS):
        cost, predicted_decrease = _cost(at, trial, count)
        if cost < best:
            best = cost
            length = 1.0
            copy(trial, 0, group, 0, count)
            backward(at.factor, 2 * count, at.factor[2 * count], step)
            if predicted_decrease < _SETTLED:
                break
        elif best == math.inf or length < 0.2:
            break
        else:
            length /= 3
        for i in range(count):
            shift = length * min(max(step[count + i] / group[i, AMPLITUDE], -at.stride), at.stride)
            trial[i, CELL] = min(max(group[i, CELL] + shift, 0.0), last)
            trial[i, AMPLITUDE] = group[i, AMPLITUDE]
    return best
