"""What the model leaves unexplained at the kernel's own scale.

Sources that are still to be found only add light, while haze, edges and coloured noise swing both
ways. So the side that sources cannot reach tells how far chance reaches on the other.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import inline, kernel
from torchrecon.pipeline.common.background import share_kept
from torchrecon.pipeline.common.filters import Separable, bell, correlated, separable
from torchrecon.pipeline.common.mesh import Mesh, empty_into_cells, mesh_of, resized, start_of_row
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.noise_model import (
    Layers,
    Variance,
    background_variance,
    standardized,
)
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import in_three

# The σ of the window in widths, by the number of axes. Each holds 60 independent scores or more.
_WINDOW = {2: 5.5, 3: 4.0}
# The side of a cell of the mesh, over that σ.
_CELL = 0.8
# A local variance within this factor of the typical is chance.
_CHANCE = 1.4
# An excess lies mostly along edges and ridges, so there it is larger than its mean over a window.
_PATCHINESS = 1.2
# The sums over a window's valid samples: of 1, and of the variance v without sources, and of
# v · score² for the scores below 0 and for those above.
_COUNT, _NOISE, _LOW_SIDE, _HIGH_SIDE = range(4)
_SUMS = 4
_ZERO = np.float32(0)


class Scores(NamedTuple):
    """Of a frame's samples, flat."""

    values: np.ndarray  # the amplitude of one more source there, over its error under the noise
    root_weights: np.ndarray  # of the residual that they were made from


class _Filters(NamedTuple):
    matched: Separable
    mesh: Mesh  # its cells resolve the window
    window: Separable
    nonneg: bool


@lru_cache(maxsize=8)
def _filters(settings: Settings, shape: tuple[int, ...]) -> _Filters:
    psf = settings.psf
    taps = psf.matched_filter.taps.copy()
    taps[:, 0] /= share_kept(settings)
    windows = _WINDOW[psf.ndim] * psf.widths
    mesh = mesh_of(shape, tuple(in_three(np.ceil(_CELL * windows), 1.0).tolist()))
    window = separable([bell(width) for width in windows / mesh.sides[-psf.ndim :]])
    return _Filters(psf.matched_filter._replace(taps=taps), mesh, window, settings.nonneg)


def matched(scene: Scene, settings: Settings) -> np.ndarray:
    """The `Scores.values` of a scene, in its shape."""
    shape = scene.data.shape
    residual = scene.standardized()[0].ravel()
    return correlated(residual, shape, _filters(settings, shape).matched).reshape(shape)


@inline
def _add_row(
    sums: np.ndarray, scores: np.ndarray, valid: np.ndarray, background: np.ndarray, line: Variance
) -> None:
    counts, noises, lows, highs = sums[_COUNT], sums[_NOISE], sums[_LOW_SIDE], sums[_HIGH_SIDE]
    for i in range(len(counts)):
        score = scores[i]
        variance = valid[i] * background_variance(line, background[i])
        counts[i] += valid[i]
        noises[i] += variance
        lows[i] += variance * min(score, _ZERO) * score
        highs[i] += variance * max(score, _ZERO) * score


@kernel
def _local_variance(
    scores: np.ndarray, layers: Layers, line: Variance, filters: _Filters
) -> tuple[np.ndarray, np.ndarray]:
    """In each cell, that of the scores, and the mean variance of the noise, which is its unit."""
    _, mesh, window, nonneg = filters
    pooled = np.empty((_SUMS, *mesh.shape), np.float32)
    rows = np.zeros((_SUMS, layers.shape[2]), np.float32)
    for plane in range(mesh.shape[0]):
        for row in range(mesh.shape[1]):
            for z in range(mesh.edges[0][plane], mesh.edges[0][plane + 1]):
                for y in range(mesh.edges[1][row], mesh.edges[1][row + 1]):
                    at = start_of_row(mesh, z, y)
                    _add_row(rows, scores[at:], layers.valid[at:], layers.background[at:], line)
            for k in range(0, _SUMS, 2):
                cells = pooled[k, plane, row], pooled[k + 1, plane, row]
                empty_into_cells(rows[k], rows[k + 1], mesh, *cells)
    sums = correlated(pooled.reshape(-1), mesh.shape, window).reshape(_SUMS, -1)
    local = np.empty(sums.shape[1], np.float32)
    noise = np.empty(sums.shape[1], np.float32)
    for i in range(len(local)):
        side = sums[_LOW_SIDE, i] if nonneg else min(sums[_LOW_SIDE, i], sums[_HIGH_SIDE, i])
        local[i] = 2 * side / (sums[_NOISE, i] + 1e-30)
        noise[i] = sums[_NOISE, i] / (sums[_COUNT, i] + 1e-30)
    return local.reshape(mesh.shape), noise.reshape(mesh.shape)


def local_variance(scene: Scene, settings: Settings) -> np.ndarray:
    """Around each cell of a mesh, the variance that the scores would have without sources."""
    scores = matched(scene, settings).ravel()
    filters = _filters(settings, scene.data.shape)
    return _local_variance(scores, scene.layers, scene.variance, filters)[0]


@kernel
def _excess_variance(
    layers: Layers, line: Variance, filters: _Filters, typical: float
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """At each sample; its mean over the typical; and the fields of the `Scores`."""
    residual, root_weights = standardized(layers, line, None)
    scores = correlated(residual, layers.shape, filters.matched)
    extra, noise = _local_variance(scores, layers, line, filters)
    total = 0.0
    for i in range(extra.size):
        beyond_chance = _PATCHINESS * max(extra.flat[i] - _CHANCE * typical, 0)
        total += beyond_chance
        # An edge leaves as much on its bright side as on its dark one, where the noise is less.
        extra.flat[i] = beyond_chance * noise.flat[i]
    excess = resized(extra, layers.shape)
    flat = excess.reshape(-1)
    for i in range(len(flat)):
        over_noise = max(flat[i], _ZERO) / background_variance(line, layers.background[i])
        flat[i] = np.float32(typical) + over_noise
    return excess, 1 + total / (extra.size * typical), scores, root_weights


def measure_excess_variance(scene: Scene, settings: Settings) -> Scores:
    """The local variance where it is clearly above the instrument's typical one, and else that."""
    filters = _filters(settings, scene.data.shape)
    typical = settings.instrument.noise.excess_variance
    scene.excess_variance, scene.mean_excess, *scores = _excess_variance(
        scene.layers, scene.variance, filters, typical
    )
    return Scores(*scores)
