"""Estimates of location and scale that outliers do not move."""

import math
from typing import Any

import numpy as np

from torchrecon.operators.noise import MEDIAN_DEVIATION
from torchrecon.ops.cpu.runtime import also_compiled, inline, kernel, summing

_FEW = 1024
# Squares are cut off at this many variances, which leaves this share of the mean of Gaussian ones.
CLIP = 9.0
CLIPPED_MEAN = 0.995
# The start is from some of the samples, and must leave no trace, or a flip would change results.
# A step of Newton's method that is this short leaves far less.
_SETTLED = 2e-4


@also_compiled
def thinned(values: np.ndarray, count: int) -> np.ndarray:
    """About `count` of some flat values, spread over all of them."""
    # A stride that shares no factor with a frame's size visits all its columns in turn.
    stride = max(len(values) // count, 1)
    while math.gcd(stride, len(values)) > 1:
        stride += 1
    return values[::stride]


@inline
def _middle(values: np.ndarray) -> float:
    """The upper median, by Hoare's selection, which reorders the values."""
    wanted = len(values) // 2
    low, high = 0, len(values)
    while high - low > 1:
        pivot = values[wanted]
        below = _partition(values, low, high, pivot, False)
        if wanted < below:
            high = below
            continue
        low = _partition(values, below, high, pivot, True)
        if wanted < low:
            break
    return float(values[wanted])


@inline
def _partition(values: np.ndarray, low: int, high: int, pivot: float, or_equal: bool) -> int:
    """Move the values below the pivot to the front of a range, and return where they end."""
    end = np.uint64(low)
    # There is no branch on the data, which the processor would guess wrong half of the time.
    for i in range(np.uint64(low), np.uint64(high)):
        value = values[i]
        values[i] = values[end]
        values[end] = value
        end += np.uint64((value < pivot) | (or_equal & (value == pivot)))
    return int(np.int64(end))


@kernel
def _median(values: np.ndarray, of_sizes: bool) -> float:
    count = 0
    for value in values:
        values[count] = abs(value) if of_sizes else value
        count += not math.isnan(value)
    return _middle(values[:count]) if count else 0.0


@also_compiled
def median_of(values: np.ndarray) -> float:
    """Of flat values other than NaN, roughly, from a thousand of them; 0 if there are none."""
    return float(_median(thinned(values, _FEW).astype(np.float64), False))


@also_compiled
def robust_std(deviations: np.ndarray) -> float:
    """In the same way, the standard deviation about 0 that their median size implies."""
    return float(_median(thinned(deviations, _FEW).astype(np.float64), True)) / MEDIAN_DEVIATION


def quantile(values: np.ndarray, share: float = 0.5) -> float:
    """The value below which this share of all lies: several times quicker than NumPy's."""
    rank = min(int(share * values.size), values.size - 1)
    return float(np.partition(values, rank, None)[rank])


def line_medians(values: np.ndarray, axis: int) -> np.ndarray:
    """Along an axis, which is kept, of the values other than NaN; 0 where there are none."""
    ranked = np.sort(values, axis)
    counts = np.count_nonzero(~np.isnan(values), axis, keepdims=True)
    low, high = (np.take_along_axis(ranked, rank // 2, axis) for rank in (counts - 1, counts))
    return np.nan_to_num((low + high) / 2)


def shrunk(values: Any, limits: Any) -> Any:
    """0 within the limits, and nearly as they are beyond twice those. Nothing jumps between."""
    return values * (1 - np.minimum(limits / (np.abs(values) + 1e-30), 1) ** 4)


@summing
def _clipped_mean(values: np.ndarray, extra: np.ndarray, variance: float) -> tuple[float, float]:
    """Of the squares over their variances, with the quieter ones counting more.

    The second number is how much it falls with the logarithm of the variance.
    """
    zero = np.float32(0)
    common = np.float32(variance)
    least = np.float32(0.3 * variance)
    total = mass = fall = zero
    for i in range(len(values)):
        weight = np.float32(1) / max(common + extra[i], least)
        square = values[i] * values[i] * weight
        is_known = square >= zero
        total += weight * min(square, np.float32(CLIP)) if is_known else zero
        mass += weight if is_known else zero
        share = min(common * weight, np.float32(1))
        fall += weight * square * share if square < np.float32(CLIP) else zero
    return (float(total / mass), float(fall / mass)) if mass else (0.0, 0.0)


@kernel
def clipped_variance(values: np.ndarray, extra: np.ndarray, start: float, least: float) -> float:
    """The v for which flat values are Gaussian of variance v + extra, NaN and outliers apart.

    It is far more efficient than `robust_std`, which can give its start.
    """
    variance = max(start, least)
    for _ in range(30):
        mean, fall = _clipped_mean(values, extra, variance)
        change = (mean / CLIPPED_MEAN) ** (min(mean / fall, 2) if fall else 1)
        variance = max(variance * change, least)
        if variance == least or math.fabs(change - 1) < _SETTLED:
            break
    return variance
