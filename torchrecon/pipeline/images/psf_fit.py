"""Fitting the sources off the grid, and deciding how many there are."""

from functools import lru_cache

import numpy as np

from torchrecon.pipeline.common.background import share_kept
from torchrecon.pipeline.images.compiled.selection import Freedom
from torchrecon.pipeline.images.compiled.sweep import Rules, sweep
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import as_matrix, as_table, in_three


@lru_cache(maxsize=4)
def _rules(settings: Settings, shape: tuple[int, ...]) -> Rules:
    instrument = settings.instrument
    psf = instrument.psf
    before, past = in_three(psf.outside, (0.0, 0.0)).T
    bounds = np.stack([-before, np.array(shape) - 1 + past], 1)
    freedom = Freedom(instrument.shapes.prior_spreads, bounds)
    width_power = psf.ndim + 4 * (1 - share_kept(settings))
    may_split = settings.may_split and psf.is_positive
    return Rules(instrument.stamp, freedom, settings.threshold, width_power, may_split)


def fit_sources(scene: Scene, settings: Settings) -> bool:
    """One sweep of fitting and model selection. Returns whether any source moved."""
    if len(scene.sources) == 0:
        return False
    table, has_moved = sweep(
        as_matrix(scene.sources),
        scene.layers,
        scene.variance,
        scene.excess_variance.ravel(),
        scene.ceiling,
        _rules(settings, scene.data.shape),
    )
    scene.sources = as_table(table)
    if has_moved:
        scene.replace(scene.sources, settings.instrument)
    return bool(has_moved)
