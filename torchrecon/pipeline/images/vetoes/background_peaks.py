"""Telling faint sources from the top of a hill that the background is too stiff to follow."""

from dataclasses import replace

import numpy as np

from torchrecon.pipeline.common import background
from torchrecon.pipeline.images import local_variance
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import in_three

# The background of the second look, over the longest. It leaves about half of a point source.
_SUPPLE = 0.23
# Over the threshold: sources below the first are in doubt, and must show the second again.
_FAINT, _CONFIRMED = 2.5, 0.65


def _bend(scene: Scene, places: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The background's largest second difference over its length, in deviations of the noise."""
    at, steps = scene.nearest(places), 1.5 * np.diag(in_three(lengths, 0))
    before, after = (
        np.array([scene.background[scene.nearest(places + way * step)] for step in steps])
        for way in (-1, 1)
    )
    return np.abs(2 * scene.background[at] - before - after).max(0) / np.sqrt(scene.quiet(at))


def is_a_hilltop(scene: Scene, sources: np.ndarray, settings: Settings) -> np.ndarray:
    """Which faint sources on a bent background vanish under a far more supple one."""
    instrument, at = settings.instrument, scene.nearest(sources["place"])
    lengths = _SUPPLE * background.smoothing_lengths(settings.psf.widths, None)
    is_doubted = sources["significance"] < _FAINT * settings.threshold
    is_doubted &= (_bend(scene, sources["place"], instrument.smoothing) > 1) & (scene.valid[at] > 0)
    is_stiff = settings.has_background and (instrument.smoothing > 1.2 * lengths).all()
    if not (is_stiff and is_doubted.any()):
        return np.zeros(len(sources), bool)
    supple = settings.knowing(smoothing=lengths)
    bare = replace(scene, model=scene.model.copy(), doubt=scene.doubt.copy())
    bare.replace(sources[~is_doubted], instrument)
    background.fit_background(bare, supple)
    scores = (
        local_variance.matched(*bare.weighed(), supple)[at] * background.share_kept(supple) ** 0.5
    )
    return is_doubted & (scores * np.sign(sources["amplitude"]) < _CONFIRMED * settings.threshold)
