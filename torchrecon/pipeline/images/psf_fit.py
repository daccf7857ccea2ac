"""Fitting the sources off the grid, and deciding how many there are."""

import numpy as np

from torchrecon.pipeline.common.background import share_kept
from torchrecon.pipeline.images.compiled.groups import Freedom
from torchrecon.pipeline.images.compiled.sweep import sweep
from torchrecon.pipeline.images.compiled.windows import NEAR, Field, Grid
from torchrecon.pipeline.model.instrument import Instrument, Settings
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import (
    AMPLITUDE,
    PLACE,
    SHAPE,
    as_matrix,
    as_table,
    mode_count,
)

# The spread of each mode among extended sources.
_EXTENDED = (0.5, 0.25, 0.25, 0.5)
# A spread that stands for none.
_RIGID = 1e-5
# Sources down to this many times fainter are a spot's peers, and cover at least this share.
_PEER = 5
_RAREST = 0.01


def cover(count: np.ndarray | int, scene: Scene, psf: Psf) -> np.ndarray:
    """The share of a frame that so many spots cover."""
    return np.clip(count * np.prod(3.5 * psf.widths) / scene.data.size, _RAREST, 1)


def penalties_at(share: np.ndarray | float, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Of a blended neighbour and of an extent, where spots cover this share of the frame."""
    deblend = 10 - 2 * np.log(share)
    scale = threshold**2 / 25
    # Among many sources, a wide spot is far likelier a few points.
    return scale * deblend, scale * np.maximum(deblend + 3, np.minimum(80 * share, 25))


def set_penalties(scene: Scene, settings: Settings) -> None:
    """A claim costs more the rarer it is: chance has one try at each spot, not at each sample."""
    sources = scene.sources
    # A spot is rarely two unless sources of about its brightness are common.
    sizes = np.abs(sources["amplitude"])
    peers = len(sizes) - np.searchsorted(np.sort(sizes), sizes / _PEER)
    penalties = penalties_at(cover(peers, scene, settings.psf), settings.threshold)
    sources["deblend_penalty"], sources["extent_penalty"] = penalties


def _freedom(scene: Scene, instrument: Instrument) -> Freedom:
    ndim = instrument.psf.ndim
    spread = instrument.shapes.spread
    columns = AMPLITUDE, *range(PLACE + 3 - ndim, SHAPE + mode_count(ndim))
    spreads = np.array([np.maximum(spread, _RIGID), np.maximum(_EXTENDED, 2 * spread)])
    return Freedom(np.array(columns), spreads, bool(spread.any()), scene.bounds(instrument))


def fit_sources(scene: Scene, settings: Settings, may_split: bool = True) -> int:
    """One sweep, from the faintest source up. Returns how many explanations changed."""
    instrument = settings.instrument
    count = len(scene.sources)
    if count == 0:
        return 0
    set_penalties(scene, settings)
    stamp = instrument.stamp
    own = as_matrix(scene.sources)
    table = np.zeros((3 * count, own.shape[1]))
    table[:count] = own[np.argsort(np.abs(own[:, AMPLITUDE]), kind="stable")]
    cells = [int(n / (NEAR * w)) + 1 for n, w in zip(scene.data.shape, stamp.widths, strict=True)]
    grid = Grid(np.full(cells, -1), np.full(len(table), -1))
    residual, weights = scene.weighed(scene.excess_variance)
    taken = 1 - share_kept(settings)
    around = scene.background, scene.excess_variance, scene.variance, stamp.ndim + 4 * taken
    field = Field(residual, weights, scene.faintest, scene.ceiling, *around)
    freedom = _freedom(scene, instrument)
    may_split &= instrument.psf.is_positive
    _, changes = sweep(table, count, grid, field, stamp, freedom, settings.threshold**2, may_split)
    scene.replace(as_table(table[table[:, AMPLITUDE] != 0]), instrument)
    return int(changes)
