"""Least-squares fits of a few point sources to a window of the data.

A source is a row (z, y, x, amplitude). The kernel is a sum of outer products, whose factors and
their slopes are tabulated finely; see `ops.sources.Profile`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import kernel, vectorized

AMPLITUDE = 3
# Opposite signs closer than this many widths could cancel with any amplitude.
_CLOSEST_DIPOLE = 0.7


class Window(NamedTuple):
    """A box of the data, flat and multiplied by the root of its weights."""

    low: np.ndarray
    size: np.ndarray
    root: np.ndarray
    target: np.ndarray  # what the sources being fitted must explain


@vectorized
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@vectorized
def distance(a: np.ndarray, b: np.ndarray, widths: np.ndarray) -> float:
    """Between two sources, in widths of the kernel."""
    z, y, x = (a[0] - b[0]) / widths[0], (a[1] - b[1]) / widths[1], (a[2] - b[2]) / widths[2]
    return math.sqrt(z * z + y * y + x * x)


@kernel
def span(place: float, axis: int, profile: Any, low: int, end: int) -> tuple[int, int]:
    """The samples from `low` to `end` that a source reaches along an axis."""
    first = min(max(math.ceil(place - profile.reach[axis, 0]), low), end)
    return first, max(min(math.floor(place + profile.reach[axis, 1]) + 1, end), first)


@kernel
def draw(
    source: np.ndarray,
    profile: Any,
    low: np.ndarray,
    size: np.ndarray,
    rows: np.ndarray,
    gain: float,
) -> tuple[int, int]:
    """Add `gain` times a unit source to rows[0], and its slopes to any further rows.

    Returns the flat range that it touched.
    """
    box = np.empty((3, 2), np.int64)
    for axis in range(3):
        box[axis] = span(source[axis], axis, profile, low[axis], low[axis] + size[axis])
    counts = box[:, 1] - box[:, 0]
    if counts.min() == 0:
        return 0, 0
    lines, begin, at = np.empty((3, 2, counts.max())), -1, 0
    for term in profile.tables:
        for axis in range(3):
            exact = (box[axis, 0] - source[axis] + profile.reach[axis, 0]) * profile.density
            first = int(exact)
            share = exact - first
            for k in range(counts[axis]):
                for order in range(2):
                    left, right = (
                        term[axis, first + k * profile.density, order],
                        term[axis, first + k * profile.density + 1, order],
                    )
                    lines[axis, order, k] = left + share * (right - left)
        value, slope = lines[2, 0], lines[2, 1]
        for z in range(counts[0]):
            for y in range(counts[1]):
                at = (
                    ((box[0, 0] + z - low[0]) * size[1] + box[1, 0] + y - low[1]) * size[2]
                    + box[2, 0]
                    - low[2]
                )
                begin = at if begin < 0 else begin
                for row in range(len(rows)):
                    factor = gain * lines[0, int(row == 3), z] * lines[1, int(row == 2), y]
                    line, out = slope if row == 1 else value, rows[row, at:]
                    for x in range(counts[2]):
                        out[x] += factor * line[x]
    return begin, at + counts[2]


@kernel
def linearize(
    group: np.ndarray, window: Window, profile: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weighted residual, each source's weighted image and slopes, and their flat ranges."""
    rows = np.zeros((len(group), 1 + profile.ndim, len(window.root)))
    residual, ranges = window.target.copy(), np.empty((len(group), 2), np.int64)
    for k in range(len(group)):
        begin, end = draw(group[k], profile, window.low, window.size, rows[k], 1.0)
        ranges[k, 0], ranges[k, 1], root = begin, end, window.root[begin:end]
        for j in range(1 + profile.ndim):
            row, factor = rows[k, j, begin:end], 1.0 if j == 0 else -group[k, AMPLITUDE]
            for i in range(len(row)):
                row[i] *= factor * root[i]
        image, part, amplitude = rows[k, 0, begin:end], residual[begin:end], group[k, AMPLITUDE]
        for i in range(len(image)):
            part[i] -= amplitude * image[i]
    return residual, rows, ranges


@kernel
def information(rows: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Fisher's matrix JᵀWJ. A source's parameters are its amplitude, x, y and z, in that order."""
    count, each, _ = rows.shape
    matrix = np.zeros((count * each, count * each))
    for i in range(len(matrix)):
        for j in range(i + 1):
            k, other = i // each, j // each
            begin, end = max(ranges[k, 0], ranges[other, 0]), min(ranges[k, 1], ranges[other, 1])
            matrix[i, j] = matrix[j, i] = dot(
                rows[k, i % each, begin:end], rows[other, j % each, begin:end]
            )
    return matrix


@kernel
def solve(matrix: np.ndarray, damping: float, targets: np.ndarray) -> None:
    """Replace each row of `targets` by its solution, with the diagonal raised by a share."""
    n = len(matrix)
    factor = np.zeros((n, n))
    for i in range(n):
        for j in range(i):
            factor[i, j] = (matrix[i, j] - dot(factor[i, :j], factor[j, :j])) / factor[j, j]
        pivot = matrix[i, i] * (1 + damping) - dot(factor[i, :i], factor[i, :i])
        factor[i, i] = math.sqrt(max(pivot, 1e-12 * matrix[i, i], 1e-100))
    for target in targets:
        for i in range(n):
            target[i] = (target[i] - dot(factor[i, :i], target[:i])) / factor[i, i]
        for i in range(n - 1, -1, -1):
            target[i] /= factor[i, i]
            for j in range(i):
                target[j] -= factor[i, j] * target[i]


@kernel
def _moved(
    group: np.ndarray, step: np.ndarray, profile: Any, bounds: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The sources after a step, kept short and with their signs, and whether it is allowed."""
    trial, each, allowed = group.copy(), 1 + profile.ndim, True
    for k in range(len(group)):
        trial[k, AMPLITUDE] *= max(1 + step[k * each] / group[k, AMPLITUDE], 0.1)
        for j in range(1, each):
            axis = 3 - j
            most = profile.widths[axis] / 2
            place = group[k, axis] + min(max(step[k * each + j], -most), most)
            trial[k, axis] = min(max(place, bounds[axis, 0]), bounds[axis, 1])
        for other in range(k):
            if group[k, AMPLITUDE] * group[other, AMPLITUDE] < 0:
                apart = distance(trial[k], trial[other], profile.widths)
                allowed &= apart >= min(
                    _CLOSEST_DIPOLE, distance(group[k], group[other], profile.widths)
                )
    return trial, allowed


@kernel
def fit(
    group: np.ndarray, window: Window, profile: Any, bounds: np.ndarray, steps: int, enough: float
) -> tuple[np.ndarray, float, Any]:
    """Levenberg–Marquardt steps, until χ² settles or is below `enough`.

    Returns the sources, χ², and what `linearize` gives for them.
    """
    local = linearize(group, window, profile)
    cost, damping = dot(local[0], local[0]), 1e-3
    matrix = information(local[1], local[2])
    for _ in range(steps):
        residual, rows, _ = local
        slope = np.array([dot(row, residual) for row in rows.reshape(len(matrix), len(residual))])
        step = slope.copy().reshape(1, len(matrix))
        solve(matrix, damping, step)
        if cost < enough or dot(step[0], slope) < 0.02:
            break
        trial, allowed = _moved(group, step[0], profile, bounds)
        tried = linearize(trial, window, profile)
        if allowed and dot(tried[0], tried[0]) < cost:
            group, local, cost, damping = trial, tried, dot(tried[0], tried[0]), damping / 4
            matrix = information(local[1], local[2])
        else:
            damping = max(10 * damping, 1e-2)
    return group, cost, local
