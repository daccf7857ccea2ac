"""Cleaning a kernel that was measured, such as the image of a bead."""

import numpy as np
from scipy import ndimage, optimize

from torchrecon.operators.noise import MEDIAN_DEVIATION

# Noise below this share of the peak does no harm. A feature is kept from this χ² a tap.
_HARMLESS = 1e-4
_CLEAR = 4.0
# A photon is taken to be this share of the noise at the rim, for the shot noise of the core.
_GAIN = 0.2
# The widths out to which a wing may show in the noise.
_WINGS = 8


def _rim(taps: np.ndarray, depth: int) -> np.ndarray:
    """The taps that lie this far in from the edge along y or x."""
    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in taps.shape[-2:])
    return taps[..., np.minimum.outer(rows, columns) == depth]


def _bell(parameters: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian of some height, centre and widths at (axes, …) points, and their radii in it."""
    centre, widths = parameters[1:].reshape(2, -1)
    radii = np.linalg.norm((points.T - centre) / widths, axis=-1).T
    return parameters[0] * np.exp(-(radii**2) / 2), radii


def _denoised(taps: np.ndarray, noise: float) -> np.ndarray:
    """A Gaussian, the mean of the rest in each shell around it, and whatever else stands out."""
    points = np.indices(taps.shape)
    smooth = ndimage.gaussian_filter(taps, 0.5)
    near = ndimage.binary_dilation(smooth > 0.3 * smooth.max(), iterations=2)
    peak = np.unravel_index(smooth.argmax(), taps.shape)
    start = np.r_[taps.max(), peak, points[:, near].std(1) / 2 + 0.3]
    fitted = optimize.least_squares(lambda p: _bell(p, points[:, near])[0] - taps[near], start).x
    core, radii = _bell(fitted, points)
    shells = np.rint(2 * radii).astype(int)
    rest = taps - core
    if np.count_nonzero(radii > _WINGS) > 20:  # a better level than the rim alone gave
        rest -= rest[radii > _WINGS].mean()
    variance = noise**2 + _GAIN * noise * core.clip(0)
    mass = np.bincount(shells.ravel(), 1 / variance.ravel()) + 1e-300
    means = np.bincount(shells.ravel(), (rest / variance).ravel()) / mass
    means *= 1 - 9 / np.maximum(means**2 * mass, 9)
    middles = np.arange(len(means)) / 2
    rings = np.interp(radii, middles, means * (middles <= _WINGS))
    scores = (rest - rings) / np.sqrt(variance)
    patches = ndimage.uniform_filter(scores**2, 3)
    return core + rings + (rest - rings) * (1 - _CLEAR / np.maximum(patches, _CLEAR))


def cleaned(taps: np.ndarray) -> np.ndarray:
    """Less a camera's offset and noise. Other kernels stay as they are.

    An offset shows as a rim that is level, where a true wing would still be falling.
    """
    if taps.ndim < 2 or min(taps.shape[-2:]) < 7:
        return taps
    rim = _rim(taps, 0)
    steps = np.diff(taps[..., [0, -1], :])
    level = np.median(rim)
    noise = np.median(np.abs(steps)) / (2**0.5 * MEDIAN_DEVIATION)
    allowed = 0.03 * abs(level) + 4 * noise / rim.size**0.5
    height = taps.max() - level
    is_level = abs(np.median(_rim(taps, 1)) - level) <= allowed
    if not is_level or height <= max(5 * noise, 2 * (level - taps.min())):
        return taps
    # The steps along a smooth rim keep their sign, while those of noise alternate.
    is_noisy = noise > _HARMLESS * height and np.mean(steps[..., 1:] * steps[..., :-1] < 0) > 0.5
    return _denoised(taps - level, float(noise)) if is_noisy else taps - level
