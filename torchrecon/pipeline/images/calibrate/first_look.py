"""The width and the sign of a sample's spots, before any source is fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrecon.pipeline.common.filters import bell, filtered
from torchrecon.pipeline.common.peaks import local_maxima, reach_in_samples
from torchrecon.pipeline.common.robust_stats import robust_std
from torchrecon.pipeline.model.noise_model import shot_variance
from torchrecon.pipeline.model.scene import Scene

# The widths of a ladder of Gaussians, over its unit. Each band lies between two of them.
_LADDER = 0.5 * 1.5 ** np.arange(7)
_BRIGHTEST = 20
_CLEAR = 6.0
# In samples. A narrower spot is a hot pixel or a single amplified photon.
_SHARPEST = 0.42


class FirstLook(NamedTuple):
    scale: float  # the spots' width over the first guess
    is_clear: bool  # whether several spots stand out
    is_dark: bool  # whether they lie below the background


def _means(scene: Scene, widths: np.ndarray) -> np.ndarray:
    """The frame less its background under each Gaussian of the ladder."""
    known = np.maximum(scene.valid, scene.data >= scene.ceiling)
    both = np.stack([(scene.data - scene.background) * known, known])
    smoothed = (filtered(both, [bell(step * width) for width in widths]) for step in _LADDER)
    return np.stack([sums / (mass + 1e-6) * known for sums, mass in smoothed])


def _scale_from(ratio: np.ndarray, band: int, ndim: int) -> np.ndarray:
    """The width of a Gaussian spot that is `ratio` times higher in the next band than in this."""
    scales = np.geomspace(0.25, 8, 200)
    heights = -np.diff((scales**2 + _LADDER[band : band + 3, None] ** 2) ** (-ndim / 2), axis=0)
    return np.interp(ratio, heights[1] / heights[0], scales)


def _spots(scene: Scene, means: np.ndarray, band: int, widths: np.ndarray) -> np.ndarray:
    """For each extreme of a band: its height in deviations, and the next band's over its own."""
    heights = means[band] - means[band + 1]
    sizes = np.abs(heights)
    spread = robust_std(heights[scene.valid > 0]) + 0.1 * scene.least_variance**0.5
    indices, _ = local_maxima(sizes, 2.5 * spread, reach_in_samples(widths, 3 * _LADDER[band + 1]))
    at = np.unravel_index(indices, sizes.shape)
    # In the dark, a spot's own shot noise is all the noise there is.
    area = np.prod(3.5 * _LADDER[band] * widths)
    shot = 0.3 * shot_variance(scene.variance, means[band][at]) / area
    scores = heights[at] / np.sqrt(spread**2 + shot)
    return np.stack([scores, (means[band + 1][at] - means[band + 2][at]) / heights[at]])


def first_look(scenes: Sequence[Scene], widths: np.ndarray) -> FirstLook:
    """From the band in which the brightest spots stand out most."""
    # The same ladder for all but wide guesses, so that a poor guess does not tilt the choice.
    stretch = max(1.5 / widths.max(), 0.5)
    widths = stretch * widths
    ladders = [(scene, _means(scene, widths)) for scene in scenes]
    best = FirstLook(1.0, False, False)
    best_contrast = 0.0
    for band in range(len(_LADDER) - 2):
        score, ratio = np.concatenate([_spots(*each, band, widths) for each in ladders], 1)
        scales = _scale_from(ratio, band, len(widths))
        score, scales = (each[scales * widths.max() > _SHARPEST] for each in (score, scales))
        top = np.argsort(-np.abs(score))[:_BRIGHTEST]
        if len(top) == 0:
            continue
        clear = top[np.abs(score[top]) > max(_CLEAR, 0.02 * np.abs(score[top[0]]))]
        top = clear if len(clear) else top
        # Where noise is negligible, a wide band would win by its emptiness alone.
        contrast = min(float(np.abs(score[top]).sum()) / _BRIGHTEST, 30) * 0.95**band
        if contrast > best_contrast:
            is_dark = bool(np.median(score[top]) < 0)
            own = top[(score[top] < 0) == is_dark]
            scale = stretch * float(np.median(scales[own]))
            best = FirstLook(scale, len(clear) >= 3, is_dark)
            best_contrast = contrast
    return best
