"""Weighted least squares of a few sources on the samples around them.

A group is some rows of the source table. Its cost is χ², plus the square of how many spreads each
shape lies from the usual one.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import helper, inline, vectorized
from torchrecon.pipeline.images.compiled.stamps import Stamp, differentiate
from torchrecon.pipeline.model.sources import (
    AMPLITUDE,
    FITTED,
    IS_EXTENDED,
    PLACE,
    SHAPE,
    SHEAR,
    STRETCH,
    USUAL_SHAPE,
)

# Opposite signs closer than this many widths could cancel with any amplitude.
_CLOSEST_DIPOLE = 0.7
# How far a shape may lie from the usual one: in size and depth, and in stretch and shear.
_MOST_SIZE = 1.4
_MOST_SLANT = 0.5
# A step that predicts less χ² than this is not worth taking.
_SETTLED = 0.03


class Freedom(NamedTuple):
    """What a fit may change."""

    columns: np.ndarray  # the table's columns for this many axes: amplitude, place, then shape
    spreads: np.ndarray  # (point or extended, MODES)
    shapes_vary: bool  # whether those of point sources are worth fitting
    bounds: np.ndarray  # (3, least and largest place)


class Window(NamedTuple):
    """The samples that a group is fitted to."""

    flat: np.ndarray  # their indices in the flat frame
    points: np.ndarray  # (3, samples)
    root: np.ndarray  # of the weights
    target: np.ndarray  # what the group must explain, times the root


class Local(NamedTuple):
    """The cost near a group's values. The first source's unknowns come first, with its shape."""

    cost: float
    residual: np.ndarray
    image: np.ndarray  # of the first source at unit amplitude, times the root
    unknowns: np.ndarray  # (count, source and column)
    fisher: np.ndarray  # of the data alone
    gradient: np.ndarray  # minus half the slope of χ²


@vectorized
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return float(total)


@inline
def distance(a: np.ndarray, b: np.ndarray, stamp: Stamp) -> float:
    """Between two sources, in widths of the kernel."""
    total = 0.0
    for axis in range(3):
        total += ((a[PLACE + axis] - b[PLACE + axis]) / stamp.widths[axis]) ** 2
    return math.sqrt(total)


@inline
def prior(source: np.ndarray, column: int, freedom: Freedom) -> tuple[float, float]:
    """The weight of what is expected of a column, and how far the source lies from that."""
    if column < SHAPE:
        return 0.0, 0.0
    spread = freedom.spreads[int(source[IS_EXTENDED]), column - SHAPE]
    return 1 / (spread * spread), source[column] - source[USUAL_SHAPE + column - SHAPE]


@helper
def linearize(group: np.ndarray, window: Window, stamp: Stamp, freedom: Freedom) -> Local:
    rows = np.empty((max(len(group), 1), FITTED, len(window.root)), np.float32)
    unknowns = np.empty((len(group) * FITTED, 2), np.int64)
    residual = window.target.copy()
    count = 0
    cost = 0.0
    for k in range(len(group)):
        differentiate(group[k], stamp, window.points, window.root, rows[k])
        image = rows[k, AMPLITUDE]
        amplitude = np.float32(group[k, AMPLITUDE])
        for i in range(len(residual)):
            residual[i] -= amplitude * image[i]
        has_shape = k == 0 or freedom.shapes_vary or group[k, IS_EXTENDED] != 0
        for column in freedom.columns:
            if column < SHAPE or has_shape:
                unknowns[count, 0] = k
                unknowns[count, 1] = column
                weight, offset = prior(group[k], column, freedom)
                cost += weight * offset * offset
                count += 1
    fisher = np.empty((count, count))
    gradient = np.empty(count)
    for i in range(count):
        row = rows[unknowns[i, 0], unknowns[i, 1]]
        gradient[i] = dot(row, residual)
        for j in range(i + 1):
            fisher[i, j] = fisher[j, i] = dot(row, rows[unknowns[j, 0], unknowns[j, 1]])
    cost += dot(residual, residual)
    return Local(cost, residual, rows[0, AMPLITUDE], unknowns[:count], fisher, gradient)


@helper
def newton(
    group: np.ndarray, local: Local, freedom: Freedom, damping: float, variances: int
) -> tuple[np.ndarray, float]:
    """The Gauss–Newton step, and the fall in cost that it predicts.

    Row 0 of the result is the step. The next `variances` rows are the covariance's first.
    """
    n = len(local.gradient)
    factor = np.empty((n, n))
    sides = np.zeros((1 + variances, n))
    gain = 0.0
    for i in range(n):
        weight, offset = prior(group[local.unknowns[i, 0]], local.unknowns[i, 1], freedom)
        sides[0, i] = local.gradient[i] - weight * offset
        for j in range(i + 1):
            rest = local.fisher[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest * factor[j, j]
            else:  # the diagonal is kept inverted
                own = local.fisher[i, i]
                factor[i, i] = 1 / math.sqrt(max(rest + weight + damping * own, 1e-7 * own, 1e-30))
    for row in range(1 + variances):
        if row:
            sides[row, row - 1] = 1
        for i in range(n):
            rest = sides[row, i]
            for k in range(i):
                rest -= factor[i, k] * sides[row, k]
            sides[row, i] = rest * factor[i, i]
            gain += 0 if row else sides[row, i] ** 2
        for i in range(n - 1, -1, -1):
            sides[row, i] *= factor[i, i]
            for k in range(i):
                sides[row, k] -= factor[i, k] * sides[row, i]
    return sides, gain


@inline
def _move(
    group: np.ndarray, unknowns: np.ndarray, step: np.ndarray, stamp: Stamp, freedom: Freedom
) -> None:
    """Take a step, kept short, within bounds, and with the amplitudes' signs."""
    for i in range(len(unknowns)):
        k = unknowns[i, 0]
        column = unknowns[i, 1]
        value = group[k, column]
        if column == AMPLITUDE:
            group[k, column] *= max(1 + step[i] / value, 0.1)
            continue
        if column < SHAPE:
            stride = stamp.widths[column - PLACE] / 2
            low, high = freedom.bounds[column - PLACE, 0], freedom.bounds[column - PLACE, 1]
        else:
            stride = 0.25
            usual = group[k, USUAL_SHAPE + column - SHAPE]
            is_slant = STRETCH <= column <= SHEAR
            low = max(usual - _MOST_SLANT, -0.8) if is_slant else usual - _MOST_SIZE / 2
            high = min(usual + _MOST_SLANT, 0.8) if is_slant else usual + _MOST_SIZE
        group[k, column] = min(max(value + min(max(step[i], -stride), stride), low), high)


@inline
def _closes_a_dipole(before: np.ndarray, after: np.ndarray, stamp: Stamp) -> bool:
    for k in range(len(after)):
        for other in range(k):
            if after[k, AMPLITUDE] * after[other, AMPLITUDE] < 0:
                allowed = min(_CLOSEST_DIPOLE, distance(before[k], before[other], stamp))
                if distance(after[k], after[other], stamp) < allowed:
                    return True
    return False


@helper
def fit(
    group: np.ndarray, window: Window, stamp: Stamp, freedom: Freedom, steps: int, goal: float
) -> tuple[np.ndarray, Local]:
    """Levenberg–Marquardt steps, until the cost settles or is plainly going to stay over `goal`."""
    local = linearize(group, window, stamp, freedom)
    damping = 1e-3
    for _ in range(steps):
        sides, gain = newton(group, local, freedom, damping, np.int64(0))
        if gain < _SETTLED or local.cost - 4 * gain - 2 > goal:
            break
        trial = group.copy()
        _move(trial, local.unknowns, sides[0], stamp, freedom)
        tried = linearize(trial, window, stamp, freedom)
        if tried.cost < local.cost and not _closes_a_dipole(group, trial, stamp):
            group = trial
            local = tried
            damping = damping / 4
        else:
            damping = max(10 * damping, 1e-2)
    return group, local
