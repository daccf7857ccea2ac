"""A frame's own noise, from the finest scale, which neither sources nor background reach."""

import math

import numpy as np

from torchrecon.operators.noise import MEDIAN_DEVIATION
from torchrecon.pipeline.common.filters import filtered
from torchrecon.pipeline.common.robust_stats import clipped_scale, median_of, thinned
from torchrecon.pipeline.model.noise_model import Noise, Variance
from torchrecon.pipeline.model.scene import Scene

# By their order, scaled to keep the variance of white noise.
_DIFFERENCES = {1: np.array([0, -1, 1]) / math.sqrt(2), 2: np.array([1, -2, 1]) / math.sqrt(6)}
_SAMPLES = 12_000
# However dark a place is, its variance is at least this share of the typical.
_DARKEST = 0.1


def _rough_axes(shape: tuple[int, ...], taps: np.ndarray) -> list[tuple[np.ndarray, int]]:
    lines = [(taps, 1) if n >= 6 else (np.ones(1), 0) for n in shape]
    return lines[next((axis for axis, n in enumerate(shape) if n > 1), 0) :]


def roughness(scene: Scene, order: int = 2) -> np.ndarray:
    """The residual's differences along every axis, or NaN where one meets a hole or the border."""
    residual = scene.data - scene.model - scene.background
    residual[scene.valid == 0] = np.nan
    rough = filtered(residual, _rough_axes(residual.shape, _DIFFERENCES[order]))
    for axis, n in enumerate(rough.shape):
        if n >= 6:
            rough[(slice(None),) * axis + (slice(None, None, n - 1),)] = np.nan
    # Where holes leave few whole windows, the residual itself must serve.
    whole, usable = (np.count_nonzero(~np.isnan(thinned(each))) for each in (rough, residual))
    return rough if whole > 0.1 * usable else residual


def light_under_roughness(scene: Scene, is_fitted: bool) -> np.ndarray:
    """A difference has the variance of all its samples: by the fit, or else by their own mean."""
    if is_fitted:
        light = scene.model + scene.background
        return filtered(light, _rough_axes(light.shape, _DIFFERENCES[2] ** 2))
    return filtered(scene.data, _rough_axes(scene.data.shape, np.full(3, 1 / 3)))


def measure_noise(scene: Scene, noise: Noise) -> None:
    """Set the variance at the typical background; the instrument gives it at any other light."""
    rough = thinned(roughness(scene), _SAMPLES)
    usable = ~np.isnan(rough)
    squares = rough[usable] ** 2
    variance = scene.least_variance
    gain = 0.0
    slope = 0.0
    if len(squares):
        background = thinned(scene.background, _SAMPLES)[usable]
        scene.level = float(background.mean())
        start = median_of(squares) / MEDIAN_DEVIATION**2
        # No detector is so quiet beside its gain, so a frame that is has other units.
        most = 10 * math.sqrt(max(start, variance))
        gain, slope = (min(each / scene.unit, most) for each in (noise.gain, noise.slope))
        shot = slope * (background - scene.level) + gain * thinned(scene.model, _SAMPLES)[usable]
        variance = clipped_scale(squares, shot, start, variance)
    scene.fine_variance = variance
    least = max(_DARKEST * variance, scene.least_variance)
    parts = variance - slope * scene.level, slope, gain, least
    scene.variance = Variance(*(noise.colour * part for part in parts))
