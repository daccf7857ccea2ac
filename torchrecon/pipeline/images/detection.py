"""New sources, where the residual stands out or the detector saturated."""

import numpy as np
from scipy import ndimage

from torchrecon.pipeline.common.masking import saturated
from torchrecon.pipeline.common.peaks import local_maxima, subpixel_shifts
from torchrecon.pipeline.model.instrument import Instrument, Settings
from torchrecon.pipeline.model.scene import Scene

# A peak is worth a fit at these shares of the threshold: over the typical excess variance, and over
# the local one, which the troughs beside a source swell until it has been found.
_CANDIDATE = 0.8
_CANDIDATE_HERE = 0.5


def add_peaks(scene: Scene, scores: np.ndarray, weights: np.ndarray, settings: Settings) -> float:
    """Add a source at each significant peak, and return the highest score."""
    psf = settings.psf
    threshold = settings.threshold
    heights = scores if settings.nonneg else np.abs(scores)
    high = np.flatnonzero(
        heights > _CANDIDATE * threshold * settings.instrument.noise.excess_variance**0.5
    )
    high = high[
        heights.ravel()[high] ** 2
        > (_CANDIDATE_HERE * threshold) ** 2 * scene.excess_variance.ravel()[high]
    ]
    heights = heights if scene.valid.all() else heights * scene.valid  # a top may be missing
    # With both signs, a source's own troughs must not pass for sources.
    reach = psf.widths * (3 - 2 * settings.nonneg)
    places = local_maxima(heights, high[weights.ravel()[high] > 0], reach)
    at = tuple(places.T)
    amplitudes = scores[at] / (np.sqrt(weights[at]) * np.linalg.norm(psf.pixels))
    scene.add(places + subpixel_shifts(heights, places), amplitudes, settings.instrument)
    return float(heights[at].max(initial=0))


def add_saturated(scene: Scene, instrument: Instrument) -> None:
    """Add a source in each saturated patch, bright enough to saturate as many samples."""
    if not np.isfinite(scene.ceiling) or not instrument.psf.is_positive:
        return
    labels, count = ndimage.label(saturated(scene))
    inside = np.argwhere(labels)
    owners = labels[tuple(inside.T)] - 1
    sizes = np.bincount(owners, minlength=count)
    places = np.stack([np.bincount(owners, line, count) / sizes for line in inside.T], 1)
    ranked = np.sort(instrument.psf.pixels, None)[::-1]
    rims = ranked[np.minimum(sizes, len(ranked) - 1)]
    # A larger patch is no point source's.
    is_spot = rims > 1e-4 * ranked[0]
    scene.add(places[is_spot], (scene.ceiling - scene.level) / rims[is_spot], instrument)
