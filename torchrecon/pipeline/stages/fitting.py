"""Fitting the sources off the grid, and deciding how many there are."""

import math

import numpy as np

from torchrecon.pipeline.compiled.groups import Freedom
from torchrecon.pipeline.compiled.sweep import Prices, sweep
from torchrecon.pipeline.compiled.windows import NEAR, Field, Grid
from torchrecon.pipeline.instrument import Instrument, Settings
from torchrecon.pipeline.scene import Scene
from torchrecon.pipeline.sources import AMPLITUDE, PLACE, SHAPE, as_matrix, as_table, mode_count
from torchrecon.pipeline.stages.background import share_kept

# The spread of each mode among extended sources.
_EXTENDED = (0.5, 0.25, 0.25, 0.5)
# A spread that stands for none.
_RIGID = 1e-5


def prices_for(scene: Scene, settings: Settings) -> Prices:
    """A claim costs more the rarer it is: chance has one try at each spot, not at each sample."""
    psf, source = settings.psf, settings.threshold**2
    if psf.ndim == 1:  # a burst of events is no extended event
        return Prices(source, 0.4 * source, math.inf)
    room = scene.data.size / np.prod(3.5 * psf.widths)
    companions = min(max(len(scene.sources) / room, 0.01), 1.0)
    companion = 10 - 2 * math.log(companions)
    # Among many sources, a wide spot is far likelier a few points.
    extent = max(companion + 3, min(80 * companions, 25.0))
    return Prices(source, companion * source / 25, extent * source / 25)


def _freedom(scene: Scene, instrument: Instrument) -> Freedom:
    ndim, spread = instrument.psf.ndim, instrument.shapes.spread
    columns = AMPLITUDE, *range(PLACE + 3 - ndim, SHAPE + mode_count(ndim))
    spreads = np.array([np.maximum(spread, _RIGID), np.maximum(_EXTENDED, 2 * spread)])
    return Freedom(np.array(columns), spreads, bool(spread.any()), scene.bounds(instrument))


def fit_sources(scene: Scene, settings: Settings, may_split: bool = True) -> int:
    """One sweep, from the faintest source up. Returns how many explanations changed."""
    instrument, count = settings.instrument, len(scene.sources)
    if count == 0:
        return 0
    stamp, own = instrument.stamp, as_matrix(scene.sources)
    table = np.zeros((3 * count, own.shape[1]))
    table[:count] = own[np.argsort(np.abs(own[:, AMPLITUDE]), kind="stable")]
    cells = [int(n / (NEAR * w)) + 1 for n, w in zip(scene.data.shape, stamp.widths, strict=True)]
    grid = Grid(np.full(cells, -1), np.full(len(table), -1))
    residual, weights = scene.weighed(scene.clutter)
    taken = 1 - share_kept(settings)
    around = scene.background, scene.clutter, scene.variance, stamp.ndim + 4 * taken
    field = Field(residual, weights, scene.faintest, scene.ceiling, *around)
    freedom, prices = _freedom(scene, instrument), prices_for(scene, settings)
    may_split &= instrument.psf.is_positive
    _, changes = sweep(table, count, grid, field, stamp, freedom, prices, may_split)
    scene.replace(as_table(table[table[:, AMPLITUDE] != 0]), instrument)
    return int(changes)
