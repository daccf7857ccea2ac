"""Estimates of location and scale that outliers do not move."""

import math

import numpy as np

from torchrecon.ops.cpu.runtime import kernel

_ENOUGH = 4096


@kernel
def clipped_scale(squares: np.ndarray, extra: np.ndarray, start: float, least: float) -> float:
    """The v at which squares / (v + extra), each cut off at 9, have the mean of Gaussian noise."""
    scale = max(start, least)
    for _ in range(30):
        total = mass = 0.0
        for i in range(len(squares)):
            weight = 1 / max(scale + extra[i], 0.3 * scale)
            total += weight * min(squares[i] * weight, 9.0)
            mass += weight
        change = total / (0.995 * mass)
        scale = max(scale * change, least)
        if scale == least or math.fabs(change - 1) < 0.01:
            break
    return scale


def thinned(values: np.ndarray, count: int = _ENOUGH) -> np.ndarray:
    """About `count` of the values, spread over all of them."""
    return values.ravel()[:: values.size // count | 1]


def median_of(values: np.ndarray) -> float:
    """Roughly, from a thousand of them; 0 if there are none."""
    few = thinned(values, 1024)
    return float(np.partition(few, len(few) // 2)[len(few) // 2]) if len(few) else 0.0
