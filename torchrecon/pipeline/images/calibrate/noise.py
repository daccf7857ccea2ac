"""The noise's spectrum, and how closely the background must be followed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from torchrecon.operators.noise import MEDIAN_DEVIATION
from torchrecon.pipeline.common import background
from torchrecon.pipeline.common.robust_stats import clipped_variance, quantile, shrunk
from torchrecon.pipeline.images import local_variance
from torchrecon.pipeline.images.frame_noise import roughness
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.noise_model import Noise
from torchrecon.pipeline.model.scene import Scene

# The background's lengths to choose from, over the longest.
_LENGTHS = (1.0, 0.63, 0.4, 0.25, 0.16)
# In the logarithm of the faintest source that can be found: what a length that is e times shorter
# must gain, and the difference within which two are alike.
_WORTHWHILE = 0.08
_ALIKE = 0.01
# After a length that is this much worse than the best, no shorter one is tried.
_HOPELESS = 0.05


def _beyond_chance(ratio: float, independent: float) -> float:
    """A measured ratio of variances, or 1 unless it is clearly larger."""
    return 1 + float(shrunk(max(ratio - 1, 0), 2.5 * np.sqrt(2 / max(independent, 1)) + 0.03))


def _fine_slope(scenes: Sequence[Scene], dims: Sequence[np.ndarray]) -> float:
    """The variance of first differences over that of second ones, which no background raises."""
    ratios = []
    count = 0
    for scene, is_dim in zip(scenes, dims, strict=True):
        between_sources = replace(scene, valid=is_dim.astype(np.float32))
        fine, finest = (roughness(between_sources, order) for order in (1, 2))
        first, second = (
            clipped_variance(own, np.zeros_like(own), scene.fine_variance, scene.least_variance)
            for own in (fine, finest)
        )
        ratios.append(first / second)
        count += int(np.count_nonzero(np.isfinite(finest)))
    return _beyond_chance(float(np.median(ratios)), count)


def _is_dim(scene: Scene) -> np.ndarray:
    """The samples between the sources, or else the darkest third."""
    light = np.abs(scene.model)
    dim = max(quantile(light, 0.33), (scene.variance.least * 10) ** 0.5)
    return (light <= dim) & (scene.valid > 0)


def _placing(scores: np.ndarray, slopes: np.ndarray, settings: Settings) -> tuple[float, ...]:
    """See `Noise.placing`. The scores' slope is what moves a source."""
    taps = settings.psf.pixels
    typical = quantile(np.abs(scores))
    ratios = []
    for axis, slope in enumerate(slopes):
        steps = np.diff(taps, axis=axis, prepend=0, append=0)
        kept = background.share_kept(settings) / background.share_kept_of(steps, settings)
        white = np.linalg.norm(steps) / np.linalg.norm(taps)
        ratios.append(kept * quantile(np.abs(slope)) / (white * typical + 1e-30))
    return tuple(np.clip(np.square(ratios), 0.1, 2).tolist())


def estimate_spectrum(scenes: Sequence[Scene], settings: Settings) -> Noise:
    """The variance of a sample and at the kernel's scale, between the sources where that can be."""
    noise = settings.instrument.noise
    psf = settings.psf
    singles = []
    scores = []
    slopes = []
    count = 0
    dims = [_is_dim(scene) for scene in scenes]
    for scene, chosen in zip(scenes, dims, strict=True):
        exact = replace(scene, psf_error=np.zeros_like(scene.psf_error))
        residual, _ = exact.standardized()
        count += int(chosen.sum())
        singles.append(residual[chosen])
        matched = local_variance.matched(exact, settings)
        scores.append(matched[chosen])
        steps = (np.diff(matched, axis=axis, append=0) for axis in range(-psf.ndim, 0))
        slopes.append([step[chosen] for step in steps])
    single = np.concatenate(singles)
    score = np.concatenate(scores)
    placing = _placing(score, np.concatenate(slopes, 1), settings) if len(score) else ()
    score = score[score < 0] if settings.nonneg else score
    if len(score) == 0:
        return noise
    start = float(np.mean(single**2))
    per_sample = noise.colour * clipped_variance(single, np.zeros_like(single), start, 1e-6)
    per_sample = _beyond_chance(per_sample, count / 4)
    total = noise.colour * (quantile(np.abs(score)) / MEDIAN_DEVIATION) ** 2
    total = _beyond_chance(total, count / np.prod(2.5 * psf.widths) / 4)
    # Smoothed noise shows in the spectrum's slope at the finest scales. These powers of it bracket
    # what interpolation and Gaussian smoothing give. What lies above is background, and what lies
    # below was taken up by the sources.
    slope = _fine_slope(scenes, dims)
    per_sample = float(np.clip(per_sample, slope**2.6, slope**4))
    colour = float(np.clip(total, slope**4, slope**6))
    # What a crowd leaves, beyond what the background's own freedom adds, is mostly faint sources.
    is_crowd = settings.instrument.is_crowded
    typical = 1 / background.share_kept(settings) if is_crowd else max(total / colour, 1.0)
    return replace(
        noise, per_sample=per_sample, colour=colour, excess_variance=typical, placing=placing
    )


def estimate_smoothing(scenes: Sequence[Scene], settings: Settings) -> np.ndarray:
    """The background's length at which the least is left over at the kernel's scale.

    Lengths that do about as well are averaged, so that no small change of the data makes it jump.
    """
    longest = background.smoothing_lengths(settings.psf.widths, None)
    # In a crowd, a flexible background and the sources take each other's light.
    is_crowded = settings.instrument.is_crowded
    logs = np.log(_LENGTHS[: 3 if is_crowded else None])
    costs = -_WORTHWHILE * (1 + 3 * is_crowded) * logs
    for k, log in enumerate(logs):
        trial = settings.with_instrument(smoothing=np.exp(log) * longest)
        for scene in map(replace, scenes):
            background.fit_background(scene, trial)
            local = local_variance.local_variance(scene, trial)
            costs[k] += np.log(local + 1e-9).mean() / (2 * len(scenes))
        if costs[k] > costs[: k + 1].min() + _HOPELESS:
            costs[k + 1 :] = np.inf
            break
    return longest * np.exp(special.softmax(-costs / _ALIKE) @ logs)
