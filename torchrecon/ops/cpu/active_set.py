"""Lawson and Hanson's non-negative least squares, on a Gram matrix.

SciPy's version needs the matrix itself, which is far taller than the few columns that stay active.
"""

import math
from typing import Any

import numpy as np

from torchrecon.ops.cpu.runtime import inline, inner, kernel, vectorized

# A column is taken as dependent on the active ones below this share of its squared norm.
_INDEPENDENCE = 1e-11
# A slope below this share of the first one counts as none.
_FLAT = 1e-11


@inline
def _entry(gram: Any, i: int, j: int) -> float:
    (a, b, c), (p, q, r), signs = gram
    return signs[i] * signs[j] * a[p[i], p[j]] * b[q[i], q[j]] * c[r[i], r[j]]


@vectorized
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@inner
def _factor_row(factor: np.ndarray, columns: np.ndarray, active: np.ndarray, row: int) -> bool:
    """Compute one row of the active block's Cholesky factor; False if its column is dependent."""
    own, line = columns[active[row]], factor[row]
    for column in range(row + 1):
        value = own[active[column]]
        value -= _dot(line, factor[column], column)
        if column < row:
            factor[row, column] = value / factor[column, column]
        elif value > _INDEPENDENCE * own[active[row]]:
            factor[row, row] = math.sqrt(value)
        else:
            return False
    return True


@inner
def _solve_active(
    factor: np.ndarray, target: np.ndarray, active: np.ndarray, count: int, out: np.ndarray
) -> None:
    for row in range(count):
        out[row] = (target[active[row]] - _dot(factor[row], out, row)) / factor[row, row]
    for row in range(count - 1, -1, -1):
        out[row] /= factor[row, row]
        for k in range(row):
            out[k] -= factor[row, k] * out[row]


@inner
def _slopes(
    target: np.ndarray,
    columns: np.ndarray,
    active: np.ndarray,
    count: int,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(out)):
        out[i] = target[i]
    for k in range(0, count, 2):
        first, second = active[k], active[min(k + 1, count - 1)]
        a, b, p, q = columns[first], columns[second], x[first], x[second] * (k + 1 < count)
        for i in range(len(out)):
            out[i] -= a[i] * p + b[i] * q


@inner
def _fill_column(gram: Any, column: int, barred: np.ndarray, out: np.ndarray) -> None:
    (a, b, c), (p, q, r), signs = gram
    u, v, w, sign = a[p[column]], b[q[column]], c[r[column]], signs[column]
    for i in range(len(out)):
        at = np.uint64(p[i]), np.uint64(q[i]), np.uint64(r[i])
        out[i] = 0.0 if barred[i] else sign * signs[i] * u[at[0]] * v[at[1]] * w[at[2]]


@kernel
def _lawson_hanson(
    gram: Any, target: np.ndarray, barred: np.ndarray, least_slope: float, most: int
) -> np.ndarray:
    """Add the steepest column, solve on the active ones, and drop those that reach zero."""
    size = len(target)
    x, trial, slope = np.zeros(size), np.zeros(size), np.zeros(size)
    factor, active = np.empty((size, size)), np.zeros(size, np.int64)
    columns, known = np.empty((size, size)), np.zeros(size, np.bool_)  # made as they are needed
    count = np.int64(0)
    for _ in range(5 * size):
        _slopes(target, columns, active, count, x, slope)
        steepest, highest = -1, least_slope
        for i in range(size):
            if slope[i] > highest and x[i] == 0 and not barred[i]:
                steepest, highest = i, slope[i]
        if steepest < 0 or count >= most:
            break
        active[count] = steepest
        if not known[steepest]:
            known[steepest] = True
            _fill_column(gram, steepest, barred, columns[steepest])
        if not _factor_row(factor, columns, active, count):
            barred[steepest] = True
            continue
        count += 1
        while True:
            _solve_active(factor, target, active, count, trial)
            reach, blocking = 1.0, -1
            for k in range(count):
                if trial[k] <= 0 and x[active[k]] <= reach * (x[active[k]] - trial[k]):
                    reach, blocking = x[active[k]] / max(x[active[k]] - trial[k], 1e-300), k
            for k in range(count):
                x[active[k]] += reach * (trial[k] - x[active[k]])
            if blocking < 0:
                break
            x[active[blocking]] = 0
            barred[active[blocking]] = reach == 0
            count -= 1
            for k in range(blocking, count):
                active[k] = active[k + 1]
                _factor_row(factor, columns, active, k)
    return x


@kernel
def signed_fit(
    factors: Any, rows: Any, x: np.ndarray, gradient: np.ndarray, least_share: float, most: int
) -> np.ndarray:
    """See `ops.gram.signed_fit`."""
    size = len(x)
    signs, target, barred = np.empty(size), np.empty(size), np.zeros(size, np.bool_)
    for i in range(size):
        signs[i] = math.copysign(1.0, x[i])
        target[i] = -signs[i] * gradient[i]
    gram, steepest = (factors, rows, signs), 0.0
    for j in range(size):
        for i in range(size if x[j] else 0):
            target[i] += _entry(gram, j, i) * abs(x[j])
    for i in range(size):
        steepest = max(steepest, target[i])
    for _ in range(2 if least_share >= 0 else 1):
        fit, largest = _lawson_hanson(gram, target, barred, _FLAT * steepest, most), 0.0
        for i in range(size):
            largest = max(largest, fit[i])
        for i in range(size):
            barred[i] = fit[i] <= least_share * largest
            fit[i] *= signs[i]
    return fit
