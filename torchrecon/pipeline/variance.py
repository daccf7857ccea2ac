"""The noise of each sample: a floor, shot noise, and what the kernel gets wrong.

Arrays have the shape (frames, *shape), and every estimate is made for each frame alone.
"""

import math

import numpy as np
from scipy import ndimage

from torchrecon.operators.noise import MEDIAN_DEVIATION

# No kernel is known better than this share of the signal.
_LEAST_MISMATCH = 0.007
# Squares above this many variances count as that many; the factor makes up for it on Gaussian
# noise.
_CLIP, _CLIPPED_MEAN = 9.0, 0.995


def each_frame(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """One value a frame, shaped to broadcast against frames."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _total(values: np.ndarray) -> np.ndarray:
    return values.sum(tuple(range(1, values.ndim)), keepdims=True)


def median_where(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Each frame's median of the chosen samples, or 0 where there are none."""
    ordered = np.sort(np.where(chosen, values, np.inf).reshape(len(values), -1))
    middle = np.take_along_axis(ordered, _total(chosen).reshape(-1, 1) // 2, 1)
    return each_frame(np.where(np.isfinite(middle), middle, 0), values)


def _roughness(residual: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Second differences along each axis, scaled to keep white noise, and where they hold."""
    rough, whole = residual, valid
    for axis in range(1, residual.ndim):
        if residual.shape[axis] >= 6:
            rough = ndimage.correlate1d(rough, np.array([1, -2, 1]) / math.sqrt(6), axis)
            whole = ndimage.minimum_filter1d(whole, 3, axis, mode="constant")
    # Where holes leave few whole windows, the residual itself must serve.
    enough = _total(whole) > 0.1 * _total(valid)
    return np.where(enough, rough, residual), np.where(enough, whole, valid)


def white_variance(residual: np.ndarray, level: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """a + b·level, from the finest scale of the residual, which no source or background explains.

    Both numbers are fitted, so neither a camera's offset nor its gain need be known.
    """
    rough, whole = _roughness(residual, valid)
    # Samples in a blank border have no noise, and say nothing of the others'.
    squares, whole = rough**2, whole & (np.abs(rough) > 1e-9)
    typical = median_where(squares, whole) / MEDIAN_DEVIATION**2 + 1e-12
    own = above = level - median_where(level, valid)
    for axis in range(1, level.ndim):  # a difference has the variance of all three of its samples
        above = ndimage.correlate1d(above, np.array([1, 4, 1]) / 6, axis)
    variance = np.broadcast_to(typical, residual.shape)
    for _ in range(4):
        weights, seen = (
            whole * (typical / variance) ** 2,
            np.minimum(squares, _CLIP * variance) / _CLIPPED_MEAN,
        )
        count = _total(weights) + 1e-30
        centre, mean = _total(weights * above) / count, _total(weights * seen) / count
        spread = _total(weights * (above - centre) ** 2) + 1e-30
        slope = _total(weights * (above - centre) * seen) / spread
        # Neighbouring differences share samples, which makes the slope's error about twice as
        # large.
        slope = np.where(slope > 2 * typical * np.sqrt(8 / spread), slope, 0)
        variance = np.maximum(mean + slope * (above - centre), 0.3 * typical)
    return np.maximum(mean + slope * (own - centre), 0.3 * typical)


def mismatch(
    residual: np.ndarray, signal: np.ndarray, variance: np.ndarray, valid: np.ndarray
) -> np.ndarray:
    """The kernel's error as a share of the signal, from the residual on bright samples."""
    bright = valid & (signal**2 > 100 * variance)
    size = np.where(bright, signal, 1) ** 2
    weights = bright / (variance / size + 0.02**2) ** 2
    excess = (np.minimum(residual**2, 25 * variance + 0.3**2 * size) - variance) / size
    return np.sqrt((_total(weights * excess) / (_total(weights) + 1e-30)).clip(_LEAST_MISMATCH**2))
