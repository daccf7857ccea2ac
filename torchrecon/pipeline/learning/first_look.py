"""The width and the sign of a sample's spots, before any source is fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrecon.operators.noise import MEDIAN_DEVIATION
from torchrecon.pipeline.cells import bell, filtered
from torchrecon.pipeline.scene import Scene
from torchrecon.pipeline.stages.peaks import summits
from torchrecon.pipeline.stages.samples import thinned

# The widths of a ladder of Gaussians, over the first guess. Each band lies between two of them.
_LADDER = 0.5 * 1.5 ** np.arange(7)
_BRIGHTEST, _CLEAR = 20, 6.0


class FirstLook(NamedTuple):
    scale: float  # the spots' width over the first guess
    is_clear: bool  # whether several spots stand out
    is_dark: bool  # whether they lie below the background


def _bands(scene: Scene, widths: np.ndarray) -> np.ndarray:
    """Differences of Gaussians, of shape (bands, *frame)."""
    known = np.maximum(scene.valid, scene.data >= scene.ceiling)
    both = np.stack([(scene.data - scene.background) * known, known])
    means = []
    for step in _LADDER:
        sums, mass = filtered(both, [bell(step * width) for width in widths])
        means.append(sums / (mass + 1e-6))
    return -np.diff(means, axis=0) * known


def _scale_from(ratio: float, band: int, ndim: int) -> float:
    """The width of a Gaussian spot that is `ratio` times higher in the next band than in this."""
    scales = np.geomspace(0.25, 8, 200)
    heights = -np.diff((scales**2 + _LADDER[band : band + 3, None] ** 2) ** (-ndim / 2), axis=0)
    return float(np.interp(ratio, heights[1] / heights[0], scales))


def first_look(scenes: Sequence[Scene], widths: np.ndarray) -> FirstLook:
    """From the band in which the brightest spots stand out most."""
    bands = [_bands(scene, widths) for scene in scenes]
    best, best_contrast = FirstLook(1.0, False, False), 0.0
    for band in range(len(_LADDER) - 2):
        scores, ratios = [], []
        for scene, own in zip(scenes, bands, strict=True):
            sizes = np.abs(own[band])
            spread = np.median(thinned(sizes)) / MEDIAN_DEVIATION + 0.1 * scene.least_variance**0.5
            high = np.flatnonzero(sizes > 2.5 * spread)
            at = tuple(summits(sizes, high, 3 * _LADDER[band + 1] * widths).T)
            scores.append(own[band][at] / spread)
            ratios.append(own[band + 1][at] / own[band][at])
        score, ratio = np.concatenate(scores), np.concatenate(ratios)
        top = np.argsort(-np.abs(score))[:_BRIGHTEST]
        if len(top) == 0:
            continue
        clear = top[np.abs(score[top]) > max(_CLEAR, 0.02 * np.abs(score[top[0]]))]
        top = clear if len(clear) else top
        # Where noise is negligible, a wide band would win by its emptiness alone.
        contrast = min(float(np.abs(score[top]).sum()) / _BRIGHTEST, 30) * 0.9**band
        if contrast > best_contrast:
            is_dark = bool(np.median(score[top]) < 0)
            own = top[(score[top] < 0) == is_dark]
            scale = _scale_from(float(np.median(ratio[own])), band, len(widths))
            best, best_contrast = FirstLook(scale, len(clear) >= 3, is_dark), contrast
    return best
