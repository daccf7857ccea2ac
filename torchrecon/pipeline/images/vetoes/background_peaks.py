"""Telling faint sources from the top of a hill that the background is too smooth to follow."""

from dataclasses import replace

import numpy as np

from torchrecon.pipeline.common import background
from torchrecon.pipeline.images import local_variance
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import in_three

# The background of the second look, over the longest. It leaves about half of a point source.
_SHORT_SMOOTHING = 0.23
# Over the threshold: sources below the first are in model error, and must show the second again.
_FAINT = 2.5
_CONFIRMED = 0.65


def _bend(scene: Scene, places: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The background's largest second difference over its length, in deviations of the noise."""
    at = scene.nearest(places)
    steps = 1.5 * np.diag(in_three(lengths, 0))
    before, after = (
        np.array([scene.background[scene.nearest(places + way * step)] for step in steps])
        for way in (-1, 1)
    )
    return np.abs(2 * scene.background[at] - before - after).max(0) / np.sqrt(scene.quiet(at))


def is_background_peak(scene: Scene, sources: np.ndarray, settings: Settings) -> np.ndarray:
    """Which faint sources on a bent background vanish under a far more flexible one."""
    instrument = settings.instrument
    at = scene.nearest(sources["place"])
    lengths = _SHORT_SMOOTHING * background.smoothing_lengths(settings.psf.widths, None)
    is_suspect = sources["significance"] < _FAINT * settings.threshold
    is_suspect &= (_bend(scene, sources["place"], instrument.smoothing) > 1) & (scene.valid[at] > 0)
    is_smooth = settings.has_background and (instrument.smoothing > 1.2 * lengths).all()
    if not (is_smooth and is_suspect.any()):
        return np.zeros(len(sources), bool)
    short = settings.with_instrument(smoothing=lengths)
    bare = replace(scene, model=scene.model.copy(), psf_error=scene.psf_error.copy())
    bare.replace(sources[~is_suspect], instrument)
    background.fit_background(bare, short)
    scores = (
        local_variance.matched(*bare.weighed(), short)[at] * background.share_kept(short) ** 0.5
    )
    return is_suspect & (scores * np.sign(sources["amplitude"]) < _CONFIRMED * settings.threshold)
