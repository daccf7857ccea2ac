"""The photon transfer: how the variance at the finest scale rises with the light."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from torchrecon.ops.cpu.runtime import kernel
from torchrecon.pipeline.common.robust_stats import CLIP, CLIPPED_MEAN, shrunk
from torchrecon.pipeline.images.frame_noise import light_under_roughness, roughness
from torchrecon.pipeline.model.noise_model import Noise
from torchrecon.pipeline.model.scene import Scene

# The samples are sorted by their light into bins that end at these quantiles.
_QUANTILES = 0.15, 0.4, 0.65, 0.8, 0.9, 0.95, 0.98, 0.993, 0.998
_FEWEST = 12
# However many samples a bin has, its variance follows the model only to this share.
_SYSTEMATIC = 0.04
_CLIPPINGS = 3
_REWEIGHTINGS = 4
# In deviations: a sample this far from the background lies under a source.
_BRIGHT = 3
# A gain is believed from this many standard errors.
_CLEAR = 3


class _Samples(NamedTuple):
    """Over the variance of their own scene. Light is in the data's units."""

    squares: np.ndarray  # of the roughness
    light: np.ndarray
    source_squares: np.ndarray  # of the sources' part of that light, in the scene's units
    light_error: np.ndarray  # in a mean of nine samples


def _samples(scenes: Sequence[Scene]) -> _Samples:
    parts = []
    for scene in scenes:
        rough = roughness(scene)
        light = light_under_roughness(scene)
        own = light - scene.background.ravel()
        error = np.full_like(own, scene.fine_variance**0.5 / (3 * abs(scene.unit)))
        columns = np.stack([rough**2, (light - scene.level) / scene.unit, own**2, error])
        parts.append(
            columns.compress(~np.isnan(rough + light), 1) / np.float64(scene.fine_variance)
        )
    return _Samples(*np.concatenate(parts, 1))


@kernel
def _means_by_light(samples: _Samples, edges: np.ndarray) -> np.ndarray:
    """For each bin: its count, the squares' clipped mean, and the next two fields' means."""
    means = np.zeros((4, len(edges) + 1))
    counts, variances, light, sources = means[0], means[1], means[2], means[3]
    bins = np.zeros(len(samples.light), np.uint8)
    for edge in edges:
        for i in range(len(bins)):
            bins[i] += samples.light[i] > edge
    for i in range(len(bins)):
        counts[bins[i]] += 1
        variances[bins[i]] += samples.squares[i]
        light[bins[i]] += samples.light[i]
        sources[bins[i]] += samples.source_squares[i]
    for k in range(len(counts)):
        for row in range(1, len(means)):
            means[row, k] /= max(counts[k], 1)
    for _ in range(_CLIPPINGS):
        sums = np.zeros(len(counts))
        for i in range(len(bins)):
            sums[bins[i]] += min(samples.squares[i], CLIP * variances[bins[i]])
        for k in range(len(counts)):
            variances[k] = sums[k] / (CLIPPED_MEAN * max(counts[k], 1))
    return means


def _rise(samples: _Samples) -> tuple[float, float]:
    """The slope of the variance against the light, and its error.

    A source's own roughness and a wrong PSF rise with its square, so that may have a term too.
    """
    if len(samples.light) < _FEWEST:
        return 0.0, np.inf
    light_error = float(samples.light_error.mean())
    ranks = np.multiply(_QUANTILES, len(samples.light)).astype(int)
    # Whole counts give many samples the light of an edge, and rounding must not part them.
    edges = np.sort(samples.light)[ranks] + 1e-3 * light_error
    means = _means_by_light(samples, edges)
    counts, variances, light, sources = means[:, means[0] >= _FEWEST]
    if len(light) < 3 or not np.ptp(light) or not variances.any():
        return 0.0, np.inf
    variances = np.maximum(variances, 1e-3 * variances.mean())
    # Neighbouring differences share samples, which makes the error about twice as large.
    errors = variances * np.hypot(np.sqrt(8 / counts), _SYSTEMATIC)
    terms = np.stack([np.ones_like(light), light - light.min(), sources], 1)
    blur = np.sqrt(variances) * light_error
    slope = float(np.ptp(variances) / np.ptp(light))
    for _ in range(_REWEIGHTINGS):
        # Noise also sorts samples into the wrong bins, which matters where the slope is steep.
        weights = 1 / np.hypot(errors, slope * blur)
        sizes = np.linalg.norm(terms.T * weights, axis=1) + 1e-300
        weighted = terms * weights[:, None] / sizes
        line = weighted[:, :2]
        (straight, straight_misfit), (curved, curved_misfit) = (
            optimize.nnls(each, variances * weights) for each in (line, weighted)
        )
        decrease = max(straight_misfit**2 - curved_misfit**2, 1e-9)
        share = shrunk(decrease, _CLEAR**2) / decrease
        slope = float(straight[1] + share * (curved[1] - straight[1])) / sizes[1]
    return slope, float(np.linalg.inv(line.T @ line + 1e-12 * np.eye(2))[1, 1] ** 0.5 / sizes[1])


def first_gain(scenes: Sequence[Scene]) -> Noise:
    """With no sources to go by: counts of light scatter more wherever more of them fell."""
    gain, error = _rise(_samples(scenes))
    return Noise(gain, gain) if gain > _CLEAR * error else Noise()


def estimate_gain(scenes: Sequence[Scene], noise: Noise) -> Noise:
    """With the gain of the sources' light and that of the background's; 0 unless they are clear."""
    samples = _samples(scenes)
    gain, error = _rise(samples)
    if gain < _CLEAR * error:  # too few sources may have been found, so an earlier finding stands
        gain = min(noise.gain, gain + 2 * error)
    is_dim = samples.source_squares < _BRIGHT**2
    slope, slope_error = _rise(_Samples(*(each.compress(is_dim) for each in samples)))
    shortfall = float(shrunk(max(gain - slope, 0), _CLEAR * slope_error))
    return replace(noise, gain=gain, slope=gain - shortfall)
