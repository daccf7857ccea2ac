"""A frame's own noise, from the finest scale, which neither sources nor background reach."""

import math
from functools import lru_cache

import numpy as np

from torchrecon.ops.cpu.runtime import inline, kernel, summing
from torchrecon.pipeline.common.filters import Separable, correlated, separable
from torchrecon.pipeline.common.robust_stats import clipped_variance, robust_std, thinned
from torchrecon.pipeline.model.noise_model import Layers, Noise, Variance, noise_variance
from torchrecon.pipeline.model.scene import Scene

# By their order, scaled to keep the variance of white noise.
_DIFFERENCES = {1: (0, -(2**-0.5), 2**-0.5), 2: (6**-0.5, -2 * 6**-0.5, 6**-0.5)}
# Differences are taken along the axes of at least this length.
_SHORTEST = 6
# Where holes leave whole differences at under this share of the samples, the residual must serve.
_FEWEST_WHOLE = 0.1
# However dark a place is, its variance is at least this share of the typical.
_DARKEST = 0.1
# In deviations. No detector is so quiet beside its gain, so a frame that is has other units.
_LARGEST_GAIN = 10
# The samples that give a share or a start.
_SOME = 512


@lru_cache(maxsize=32)
def _along_each_axis(shape: tuple[int, ...], taps: tuple[float, ...]) -> Separable:
    lines = [(np.array(taps), 1) if n >= _SHORTEST else (np.ones(1), 0) for n in shape]
    return separable(lines[next((axis for axis, n in enumerate(shape) if n > 1), 0) :])


@inline
def _blank_the_border(flat: np.ndarray, shape: tuple[int, ...]) -> None:
    step = 1
    for axis in range(2, -1, -1):
        length = shape[axis] * step
        if shape[axis] >= _SHORTEST:
            for start in range(0, len(flat), length):
                for i in range(step):
                    flat[start + i] = flat[start + length - step + i] = np.nan
        step = length


@inline
def _count_known(values: np.ndarray) -> int:
    count = 0
    for value in values:
        count += not math.isnan(value)
    return count


@kernel
def _roughness(layers: Layers, differences: Separable) -> np.ndarray:
    residual = np.empty_like(layers.data)
    for i in range(len(residual)):
        left = layers.data[i] - layers.model[i] - layers.background[i]
        residual[i] = left if layers.valid[i] else np.float32(np.nan)
    rough = correlated(residual, layers.shape, differences)
    _blank_the_border(rough, layers.shape)
    whole = _count_known(thinned(rough, _SOME))
    return rough if whole > _FEWEST_WHOLE * _count_known(thinned(residual, _SOME)) else residual


def roughness(scene: Scene, order: int = 2) -> np.ndarray:
    """The residual's differences along every axis: flat, and NaN at holes and the border."""
    return _roughness(scene.layers, _along_each_axis(scene.data.shape, _DIFFERENCES[order]))


def light_under_roughness(scene: Scene) -> np.ndarray:
    """The mean of the samples of each difference, whose noise is unrelated to the difference's."""
    shape = scene.data.shape
    return correlated(scene.data.ravel(), shape, _along_each_axis(shape, (1 / 3,) * 3))


@summing
def _mean_where_known(values: np.ndarray, others: np.ndarray) -> float:
    """Over the samples at which the others are not NaN."""
    total = count = np.float32(0)
    for i in range(len(values)):
        is_known = np.float32(others[i] == others[i])
        total += is_known * values[i]
        count += is_known
    return float(total) / max(float(count), 1.0)


@kernel
def _fit_variance(
    layers: Layers, differences: Separable, gain: float, slope: float, least: float, colour: float
) -> tuple[float, float, tuple[float, ...]]:
    """The variance at the typical background, that background, and the parts of a `Variance`."""
    rough = _roughness(layers, differences)
    level = _mean_where_known(layers.background, rough)
    start = max(robust_std(thinned(rough, _SOME)) ** 2, least)
    gain = min(gain, _LARGEST_GAIN * math.sqrt(start))
    slope = min(slope, _LARGEST_GAIN * math.sqrt(start))
    # What each sample has over the variance at the typical background.
    rise = Variance(
        np.float32(-slope * level), np.float32(slope), np.float32(gain), np.float32(-np.inf)
    )
    extra = np.empty_like(rough)
    for i in range(len(extra)):
        extra[i] = noise_variance(rise, layers.background[i], layers.model[i], np.float32(1))
    variance = clipped_variance(rough, extra, start, least)
    base = variance - slope * level
    least = max(_DARKEST * variance, least)
    return variance, level, (colour * base, colour * slope, colour * gain, colour * least)


def measure_noise(scene: Scene, noise: Noise) -> None:
    """Set the variance at the typical background; the instrument gives it at any other light."""
    differences = _along_each_axis(scene.data.shape, _DIFFERENCES[2])
    given = noise.gain / scene.unit, noise.slope / scene.unit, scene.least_variance, noise.colour
    scene.fine_variance, scene.level, parts = _fit_variance(scene.layers, differences, *given)
    scene.variance = Variance.of(*parts)
