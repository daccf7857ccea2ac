"""Telling faint sources from a peak of the background that its fit is too smooth to follow."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from torchrecon.ops.cpu.runtime import kernel
from torchrecon.ops.point_sources import POSITION, SHAPE
from torchrecon.pipeline.common import background
from torchrecon.pipeline.images import local_variance
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.noise_model import Layers, Variance, background_variance
from torchrecon.pipeline.model.scene import Scene, beside, nearest_sample
from torchrecon.pipeline.model.sources import SIGNIFICANCE, as_matrix, without

# The background of the second look, over the longest. It leaves about half of a point source.
_SHORT_SMOOTHING = 0.23
# Over the threshold: sources below the first are suspect, and must show the second again.
_FAINT = 5.0
_CONFIRMED = 0.65
# The background's curvature is measured over this many of its smoothing lengths. It is suspect
# from this many deviations of the noise's mean over a source.
_SPAN = 1.5
_CURVED = 4.6


@lru_cache(maxsize=4)
def _flexible(settings: Settings) -> Settings | None:
    """The settings of the second look, unless their background would be no more flexible."""
    lengths = _SHORT_SMOOTHING * background.smoothing_lengths(settings.psf.widths, None)
    is_smooth = settings.has_background and (settings.instrument.smoothing > 1.2 * lengths).all()
    return settings.with_instrument(smoothing=lengths) if is_smooth else None


@kernel
def _are_suspect(
    sources: np.ndarray,
    layers: Layers,
    line: Variance,
    lengths: np.ndarray,
    faint: float,
    least: float,
) -> np.ndarray:
    """Which are faint, and lie where the background curves by `least` deviations of a sample."""
    is_suspect = np.zeros(len(sources), np.bool_)
    image = layers.background.reshape(layers.shape)
    for k in range(len(sources)):
        position = sources[k, POSITION:SHAPE]
        at = nearest_sample(position, layers.shape)
        if sources[k, SIGNIFICANCE] < faint and layers.valid[at]:
            own = layers.background[at]
            for back in range(1, len(lengths) + 1):
                before, after = beside(image, position, 3 - back, _SPAN * lengths[-back])
                is_suspect[k] |= (2 * own - before - after) ** 2 > least**2 * background_variance(
                    line, own
                )
    return is_suspect


def is_background_peak(scene: Scene, sources: np.ndarray, settings: Settings) -> np.ndarray:
    """Which faint sources on a curved background vanish under a far more flexible one."""
    instrument = settings.instrument
    if (flexible := _flexible(settings)) is None:
        return np.zeros(len(sources), bool)
    faint = _FAINT * settings.threshold
    least = _CURVED * settings.psf.norm * instrument.noise.excess_variance**0.5
    is_suspect = _are_suspect(
        as_matrix(sources), scene.layers, scene.variance, instrument.smoothing, faint, least
    )
    if not np.count_nonzero(is_suspect):
        return is_suspect
    bare = replace(scene, model=scene.model.copy(), psf_error=scene.psf_error.copy())
    bare.replace(without(sources, is_suspect), instrument)
    background.fit_background(bare, flexible)
    scores = local_variance.matched(bare, flexible).take(scene.nearest(sources["position"]))
    scores *= background.share_kept(flexible) ** 0.5 * np.sign(sources["amplitude"])
    return is_suspect & (scores < _CONFIRMED * settings.threshold)
