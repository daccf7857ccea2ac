"""A frame's own noise, from the finest scale, which neither sources nor background reach."""

import math

import numpy as np

from torchrecon.ops.cpu.gathers import least_lane, load_within
from torchrecon.ops.cpu.runtime import helper, inline, kernel, summing
from torchrecon.ops.cpu.simd import constant, lanes, smaller
from torchrecon.pipeline.common.robust_stats import clipped_variance, robust_std, thinned
from torchrecon.pipeline.model.noise_model import Layers, Noise, Variance, noise_variance
from torchrecon.pipeline.model.scene import UNMEASURED, Scene

# By their order, scaled to keep the variance of white noise.
_DIFFERENCES = {
    1: np.array([-1, 1], np.float32) / 2**0.5,
    2: np.array([1, -2, 1], np.float32) / 6**0.5,
}
_MEAN = np.full(3, 1 / 3, np.float32)
# Differences are taken along the axes of at least this length.
_SHORTEST = 6
# Where holes leave whole differences at under this share of the samples, the residual must serve.
_FEWEST_WHOLE = 0.1
# However dark a place is, its variance is at least this share of the typical.
_DARKEST = 0.1
# In deviations. No detector is so quiet beside its gain, so a frame that is has other units.
_LARGEST_GAIN = 10
# From the typical background to the darkest, the line falls by at most this many variances.
_MOST_FALL = 3
# The samples that give a share or a start.
_SOME = 512


@helper
def _differenced(flat: np.ndarray, length: int, step: int, taps: np.ndarray) -> np.ndarray:
    """By two or three taps along an axis whose samples lie `step` apart, with NaN at its ends."""
    out = np.empty_like(flat)
    first, second, third = taps[0], taps[1], taps[-1]
    own, after, inner = flat[step:], flat[2 * step :], out[step:]
    if len(taps) == 3:
        for i in range(len(after)):
            inner[i] = first * flat[i] + second * own[i] + third * after[i]
    else:
        for i in range(len(own)):
            out[i] = first * flat[i] + second * own[i]
    for start in range(0, len(flat), length * step):
        for i in range(start, start + step):
            out[i + (length - 1) * step] = np.nan
            if len(taps) == 3:
                out[i] = np.nan
    return out


@kernel
def _along_each_axis(flat: np.ndarray, shape: tuple[int, ...], taps: np.ndarray) -> np.ndarray:
    step = 1
    for axis in range(2, -1, -1):
        if shape[axis] >= _SHORTEST:
            flat = _differenced(flat, shape[axis], step, taps)
        step *= shape[axis]
    return flat


@inline
def _count_known(values: np.ndarray) -> int:
    count = 0
    for value in values:
        count += not math.isnan(value)
    return count


@kernel
def _roughness(layers: Layers, differences: np.ndarray) -> np.ndarray:
    residual = np.empty_like(layers.data)
    for i in range(len(residual)):
        left = layers.data[i] - layers.model[i] - layers.background[i]
        residual[i] = left if layers.valid[i] else np.float32(np.nan)
    rough = _along_each_axis(residual, layers.shape, differences)
    whole = _count_known(thinned(rough, _SOME))
    return rough if whole > _FEWEST_WHOLE * _count_known(thinned(residual, _SOME)) else residual


def roughness(scene: Scene, order: int = 2) -> np.ndarray:
    """The residual's differences along every axis: flat, and NaN at holes and the border."""
    return _roughness(scene.layers, _DIFFERENCES[order])


def light_under_roughness(scene: Scene) -> np.ndarray:
    """The mean of the samples of each difference, whose noise is unrelated to the difference's."""
    return _along_each_axis(scene.data.ravel(), scene.data.shape, _MEAN)


@summing
def _mean_where_known(values: np.ndarray, others: np.ndarray) -> float:
    """Over the samples at which the others are not NaN."""
    total = count = np.float32(0)
    for i in range(len(values)):
        is_known = np.float32(others[i] == others[i])
        total += is_known * values[i]
        count += is_known
    return float(total) / max(float(count), 1.0)


@inline
def _lowest(values: np.ndarray) -> float:
    lowest = constant(values, values[0])
    for i in range(0, len(values), lanes(values)):
        lowest = smaller(load_within(values, i), lowest)
    return least_lane(values, lowest)


@kernel
def _fit_variance(
    layers: Layers,
    differences: np.ndarray,
    gain: float,
    slope: float,
    least: float,
    colour: float,
    last: float,
    is_measured: bool,
) -> tuple[float, float, tuple[float, ...]]:
    """The variance at the typical background, that background, and the parts of a `Variance`.

    The search starts from the `last` such variance, if one has been measured.
    """
    rough = _roughness(layers, differences)
    level = _mean_where_known(layers.background, rough)
    start = max(last if is_measured else robust_std(thinned(rough, _SOME)) ** 2, least)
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
    # A background that holds the light of sources has none of the noise that its level implies.
    slope = min(slope, _MOST_FALL * variance / max(level - _lowest(layers.background), 1e-30))
    base = variance - slope * level
    least = max(_DARKEST * variance, least)
    return variance, level, (colour * base, colour * slope, colour * gain, colour * least)


def measure_noise(scene: Scene, noise: Noise) -> None:
    """Set the variance at the typical background; the instrument gives it at any other light."""
    given = noise.gain / scene.unit, noise.slope / scene.unit, scene.least_variance, noise.colour
    is_measured = scene.variance is not UNMEASURED
    fitted = _fit_variance(scene.layers, _DIFFERENCES[2], *given, scene.fine_variance, is_measured)
    scene.fine_variance, scene.level, parts = fitted
    scene.variance = Variance.of(*parts)
