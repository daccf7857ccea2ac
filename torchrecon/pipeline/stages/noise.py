"""A frame's own noise, from the finest scale, which neither sources nor background reach."""

import math

import numpy as np

from torchrecon.operators.noise import MEDIAN_DEVIATION
from torchrecon.pipeline.cells import filtered
from torchrecon.pipeline.compiled import pixels
from torchrecon.pipeline.instrument import Noise
from torchrecon.pipeline.scene import Scene
from torchrecon.pipeline.stages.samples import thinned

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


def light_under_roughness(scene: Scene) -> np.ndarray:
    """A difference has the variance of all its samples."""
    light = scene.model + scene.background
    return filtered(light, _rough_axes(light.shape, _DIFFERENCES[2] ** 2))


def measure_noise(scene: Scene, noise: Noise) -> None:
    """Set the variance at the typical background; the instrument gives it at any other light."""
    rough = thinned(roughness(scene), _SAMPLES)
    usable = ~np.isnan(rough)
    squares = rough[usable] ** 2
    variance, gain = scene.least_variance, 0.0
    if len(squares):
        background = thinned(scene.background, _SAMPLES)[usable]
        scene.level = float(background.mean())
        light = background + thinned(scene.model, _SAMPLES)[usable] - np.float32(scene.level)
        few = thinned(squares, 1024)
        start = float(np.partition(few, len(few) // 2)[len(few) // 2]) / MEDIAN_DEVIATION**2
        # No detector is so quiet beside its gain, so a frame that is has other units.
        gain = min(noise.gain / scene.unit, 10 * math.sqrt(max(start, variance)))
        variance = pixels.clipped_scale(squares, np.float32(gain) * light, start, variance)
    scene.fine_variance = variance
    parts = variance - gain * scene.level, gain, max(_DARKEST * variance, scene.least_variance)
    scene.variance = pixels.Variance(*(noise.colour * part for part in parts))
