"""What the sample's brightest sources leave over, each sample placed on the kernel's own taps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.psf_lookup import warp_of
from torchrecon.ops.cpu.runtime import kernel
from torchrecon.ops.point_sources import AMPLITUDE, PsfTable, X, Y, Z
from torchrecon.pipeline.common.grouping import close_pairs
from torchrecon.pipeline.images.compiled.stamps import AFTER, BEFORE, span
from torchrecon.pipeline.model.instrument import Instrument
from torchrecon.pipeline.model.noise_model import Layers
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import as_matrix, in_three

# About this many samples are stacked, but those of at least so many sources.
_SAMPLES = 60_000
_FEWEST = 24


class Stack(NamedTuple):
    """An entry for each sample of each source."""

    tap: np.ndarray  # the flat index of the nearest
    height: np.ndarray  # the source's factor on the kernel
    residual: np.ndarray
    noise: np.ndarray  # the variance of the sample alone
    psf_error: np.ndarray
    sources: int
    high: float  # a height that several sources reach


@kernel
def _samples_around(
    sources: np.ndarray, layers: Layers, table: PsfTable, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each valid sample: its tap, the source's factor on the kernel, and its flat index."""
    _, height, width = layers.shape
    most = len(sources)
    for axis in range(3):
        most *= reach[axis, BEFORE] + reach[axis, AFTER] + 1
    taps, heights, indices = np.empty(most, np.int64), np.empty(most), np.empty(most, np.int64)
    planes, rows, columns = table.values.shape
    count = 0
    for k in range(len(sources)):
        source = sources[k]
        warp = warp_of(source, table)
        z0, z1 = span(round(source[Z]), reach[0, BEFORE], reach[0, AFTER], layers.shape[0])
        y0, y1 = span(round(source[Y]), reach[1, BEFORE], reach[1, AFTER], height)
        x0, x1 = span(round(source[X]), reach[2, BEFORE], reach[2, AFTER], width)
        for z in range(z0, z1):
            plane = round(table.origin[0] + warp.zz * (z - source[Z]))
            for y in range(y0, y1 if 0 <= plane < planes else y0):
                for x in range(x0, x1):
                    dy, dx = y - source[Y], x - source[X]
                    row = round(table.origin[1] + warp.yy * dy + warp.yx * dx)
                    column = round(table.origin[2] + warp.xy * dy + warp.xx * dx)
                    at = (z * height + y) * width + x
                    if 0 <= row < rows and 0 <= column < columns and layers.valid[at]:
                        taps[count] = (plane * rows + row) * columns + column
                        heights[count] = source[AMPLITUDE] * warp.height
                        indices[count] = at
                        count += 1
    return taps[:count], heights[:count], indices[:count]


def _around(scene: Scene, sources: np.ndarray, instrument: Instrument) -> list[np.ndarray]:
    psf = instrument.psf
    noise = instrument.noise
    axes = (psf.origin, 0.0), (psf.density, 1.0), (psf.widths, 1.0)
    triples = (tuple(in_three(values, fill).astype(float).tolist()) for values, fill in axes)
    taps = np.ascontiguousarray(psf.taps).reshape(in_three(psf.taps.shape, 1))
    table = PsfTable(taps, *triples, psf.ndim)  # type: ignore[call-arg, arg-type]
    reach = in_three(psf.reach, (0, 0))
    tap, height, index = _samples_around(as_matrix(sources), scene.layers, table, reach)
    residual = scene.residual.take(index)
    psf_error = scene.psf_error.take(index)
    variance = scene.noise_variance(index)
    return [tap, height, residual, variance * (noise.per_sample / noise.colour), psf_error]


def stack_of(scenes: Sequence[Scene], instrument: Instrument) -> Stack | None:
    """Of the clearest point sources, with heights in units of each scene's noise."""
    size = math.prod(before + after + 1 for before, after in instrument.psf.reach)
    ranks = [
        np.abs(scene.sources["amplitude"])
        * (1 - scene.sources["is_extended"])
        / scene.fine_variance**0.5
        for scene in scenes
    ]
    ranked = np.sort(np.concatenate(ranks))[::-1][: max(_SAMPLES // size, _FEWEST)]
    ranked = ranked[ranked > 0]
    if len(ranked) == 0:
        return None
    parts = []
    for scene, rank in zip(scenes, ranks, strict=True):
        if (chosen := rank >= ranked[-1]).any():
            tap, *rest = _around(scene, scene.sources[chosen], instrument)
            unit = scene.fine_variance**-0.5
            parts.append([tap, *map(np.multiply, rest, (unit, unit, unit**2, unit))])
    tap, height, residual, noise, psf_error = map(np.concatenate, zip(*parts, strict=True))
    return Stack(tap, height, residual, noise, psf_error, len(ranked), ranked[:5][-1])


def has_brighter_neighbour(sources: np.ndarray, psf: Psf) -> np.ndarray:
    """Which sources lie within five widths of one that is twice as bright."""
    found = np.zeros(len(sources), bool)
    sizes = np.abs(sources["amplitude"])
    pairs = close_pairs(sources["position"] / in_three(psf.widths, 1), 5)
    for own, other in pairs.T, pairs.T[::-1]:
        found[own[2 * sizes[own] < sizes[other]]] = True
    return found
