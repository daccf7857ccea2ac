"""Whittaker's smoother: the s that minimises Σ w·(s − v)² + penalty · Σ (second differences of s)².

Its five bands are solved by LDLᵀ, along the middle one of three axes and for all lines at once.
"""

import numpy as np

from torchrecon.ops.cpu.runtime import helper, kernel

# The factors: L's two bands below the diagonal, and D with its inverse.
_NEAR, _FAR, _PIVOT, _INVERSE = range(4)
# Rows of zeros before and after the lines, so that their ends need no test.
_PAD = 2


@helper
def _factorized(weights: np.ndarray, penalty: float) -> np.ndarray:
    planes, n, lines = weights.shape
    factors = np.zeros((planes, 4, (n + _PAD) * lines))
    step = np.uint64(lines)
    for plane in range(planes):
        mass = weights[plane].reshape(-1)
        near, far = factors[plane, _NEAR], factors[plane, _FAR]
        pivot, inverse = factors[plane, _PIVOT], factors[plane, _INVERSE]
        for i in range(n):
            # Which of the three differences that could hold sample i exist.
            ends = i >= 2
            centres = 1 <= i <= n - 2
            starts = i <= n - 3
            own = penalty * (ends + 4 * centres + starts)
            beside = -2 * penalty * (centres + starts)
            for second_last in range(np.uint64(i * lines), np.uint64((i + 1) * lines)):
                last = second_last + step
                at = last + step
                taken = near[last] ** 2 * pivot[last] + far[second_last] ** 2 * pivot[second_last]
                pivot[at] = mass[second_last] + own - taken
                inverse[at] = 1 / pivot[at]
                near[at] = (beside - near[last] * far[last] * pivot[last]) * inverse[at]
                far[at] = penalty * starts * inverse[at]
    return factors


@helper
def _solved(values: np.ndarray, weights: np.ndarray, factors: np.ndarray) -> np.ndarray:
    planes, n, lines = values.shape
    if n < 3:
        return values
    out = np.empty_like(values)
    step = np.uint64(lines)
    s = np.zeros((n + 2 * _PAD) * lines)
    for plane in range(planes):
        given, mass = values[plane].reshape(-1), weights[plane].reshape(-1)
        near, far, inverse = factors[plane, _NEAR], factors[plane, _FAR], factors[plane, _INVERSE]
        for i in range(np.uint64(n * lines)):
            behind = near[i + step] * s[i + step] + far[i] * s[i]
            s[i + step + step] = mass[i] * given[i] - behind
        result = out[plane].reshape(-1)
        for row in range(n - 1, -1, -1):
            for i in range(np.uint64(row * lines), np.uint64((row + 1) * lines)):
                at = i + step + step
                ahead = near[at] * s[at + step] + far[at] * s[at + step + step]
                result[i] = s[at] = s[at] * inverse[at] - ahead
    return out


@helper
def _transposed(values: np.ndarray) -> np.ndarray:
    """With the last two of three axes exchanged."""
    depth, height, width = values.shape
    out = np.empty((depth, width, height))
    for z in range(depth):
        for y in range(np.uint64(height)):
            for x in range(np.uint64(width)):
                out[z, x, y] = values[z, y, x]
    return out


@kernel
def smoothed(values: np.ndarray, weights: np.ndarray, penalties: tuple[float, ...]) -> np.ndarray:
    """Along z, y and x in turn, with a penalty for each. The result is in float32.

    The order matters and a transposition must not, so it is the mean of both orders in a plane.
    """
    depth = len(values)
    across = _transposed(weights)
    along_y, along_x = _factorized(weights, penalties[1]), _factorized(across, penalties[2])
    planes = _solved(_transposed(_solved(_transposed(values), across, along_x)), weights, along_y)
    if min(values.shape[1:]) > 2:
        other = _solved(_transposed(_solved(values, weights, along_y)), across, along_x)
        first, second = planes.reshape(-1), _transposed(other).reshape(-1)
        for i in range(len(first)):
            first[i] = (first[i] + second[i]) / 2
    if depth > 2:
        mass = weights.reshape(1, depth, -1)
        planes = _solved(planes.reshape(mass.shape), mass, _factorized(mass, penalties[0]))
    return planes.astype(np.float32).reshape(values.shape)
