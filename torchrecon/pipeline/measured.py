"""Cleaning a kernel that was measured, such as the image of a bead."""

import numpy as np
from scipy import ndimage

from torchrecon.operators.noise import MEDIAN_DEVIATION


def _deviation(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values)))) / MEDIAN_DEVIATION


def without_pedestal(taps: np.ndarray) -> np.ndarray:
    """Less a camera's offset, and zero where there is only noise. Other kernels stay as they are.

    An offset shows as a rim that is level, where a true wing would still be falling.
    """
    if taps.ndim < 2 or min(taps.shape[-2:]) < 7:
        return taps
    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in taps.shape[-2:])
    inward = np.minimum.outer(rows, columns)
    rim, inner = taps[..., inward == 0], taps[..., inward == 1]
    level, noise = float(np.median(rim)), _deviation(np.diff(taps[..., [0, -1], :])) / 2**0.5
    height = taps.max() - level
    is_level = abs(np.median(inner) - level) <= 0.03 * abs(level) + 4 * noise / rim.size**0.5
    if not is_level or height <= max(5 * noise, level - taps.min()):
        return taps
    taps = taps - level
    if noise < 1e-4 * height:
        return taps
    # Keep the patch around the peak that stands out once its noise is averaged down.
    smooth = ndimage.uniform_filter(taps, 3, mode="constant")
    patches, _ = ndimage.label(smooth > 2 * noise / 3 ** (taps.ndim / 2))
    own = patches == patches.flat[smooth.argmax()]
    faded = np.where(smooth > 3 * noise, taps, ndimage.gaussian_filter(taps, 0.7))
    return np.where(ndimage.binary_dilation(own), faded, 0)
