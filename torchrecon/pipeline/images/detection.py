"""New sources, where the residual stands out or the detector saturated."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from torchrecon.ops.cpu.runtime import kernel
from torchrecon.pipeline.common.masking import saturated
from torchrecon.pipeline.common.peaks import Index, local_maxima, reach_in_samples
from torchrecon.pipeline.images.local_variance import Scores
from torchrecon.pipeline.model.instrument import Instrument, Settings
from torchrecon.pipeline.model.scene import Scene

# A peak is worth a fit at these shares of the threshold: over the typical excess variance, and over
# the local one, which the troughs beside a source swell until it has been found.
_CANDIDATE = 0.8
_CANDIDATE_HERE = 0.5
# With both signs, a peak must be highest within this many widths, or a source's own troughs would
# pass for sources.
_SIGNED_REACH = 3
# A peak is tried again only if its score has changed by this share.
_CHANGED = 0.05


class Added(NamedTuple):
    """The largest values among the new sources, or 0 if there are none."""

    score: float
    excess_variance: float


@kernel
def _candidates(
    scores: Scores,
    excess_variance: np.ndarray,
    tried: np.ndarray,
    reach: Index,
    nonneg: bool,
    least: float,
    least_here: float,
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Their positions, their amplitudes times the PSF's norm, and the fields of `Added`."""
    values, root_weights = scores
    heights = np.empty_like(values)
    for i in range(len(values)):
        height = values[i] if nonneg else abs(values[i])
        heights[i] = height if root_weights[i] else np.float32(0)  # a top may be missing
    indices, positions = local_maxima(heights.reshape(excess_variance.shape), least, reach)
    sizes = np.empty(len(indices))
    highest = excess = 0.0
    count = 0
    for k, i in enumerate(indices):
        score = heights[i] / math.sqrt(excess_variance.flat[i])
        if score > least_here and abs(score - tried.flat[i]) > _CHANGED * score:
            tried.flat[i] = score
            for axis in range(3):
                positions[count, axis] = positions[k, axis]
            sizes[count] = values[i] / root_weights[i]
            highest = max(highest, heights[i])
            excess = max(excess, excess_variance.flat[i])
            count += 1
    return positions[:count], sizes[:count], highest, excess


def add_peaks(scene: Scene, scores: Scores, settings: Settings) -> Added:
    """Add a source at each significant peak."""
    psf = settings.psf
    positions, sizes, *added = _candidates(
        scores,
        scene.excess_variance,
        scene.tried_scores,
        reach_in_samples(psf.widths, 1 if settings.nonneg else _SIGNED_REACH),
        settings.nonneg,
        _CANDIDATE * settings.threshold * settings.instrument.noise.excess_variance**0.5,
        _CANDIDATE_HERE * settings.threshold,
    )
    scene.add(positions, sizes / psf.norm, settings.instrument)
    return Added(*added)


def add_saturated(scene: Scene, instrument: Instrument) -> None:
    """Add a source in each saturated patch, bright enough to saturate as many samples."""
    if scene.ceiling == math.inf or not instrument.psf.is_positive:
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
