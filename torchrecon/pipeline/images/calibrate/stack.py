"""What the sample's brightest sources leave over, each sample placed on the kernel's own taps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrecon.pipeline.common.grouping import close_pairs
from torchrecon.pipeline.model.instrument import Instrument
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import in_three, widening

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


def _around(scene: Scene, sources: np.ndarray, instrument: Instrument) -> list[np.ndarray]:
    psf = instrument.psf
    noise = instrument.noise
    missing = 3 - psf.ndim
    factors = widening(sources["shape"])
    reach = [(0, 0)] * missing + psf.reach
    inside = np.True_
    index = np.int64(0)
    offsets = []
    for axis, ((before, after), n) in enumerate(zip(reach, scene.data.shape, strict=True)):
        shape = [len(sources), 1, 1, 1]
        centre = sources["position"][:, axis].reshape(shape)
        steps = np.arange(-before, after + 1).reshape([-1 if k == axis else 1 for k in range(3)])
        places = np.rint(centre).astype(int) + steps
        inside = inside & (places >= 0) & (places < n)
        index = index * n + places
        offsets.append(places - centre)
    shear = sources["shape"][:, 2].reshape(shape)
    if psf.ndim > 1:
        aspect = psf.widths[-2] / psf.widths[-1]
        z, y, x = offsets
        offsets = [z, y - shear * aspect * x, x - shear / aspect * y]
    tap = np.int64(0)
    for axis, n in enumerate(psf.taps.shape):
        scale = psf.density[axis] / factors[:, missing + axis].reshape(shape)
        own = np.rint(offsets[missing + axis] * scale + psf.origin[axis]).astype(int)
        inside = inside & (own >= 0) & (own < n)
        tap = tap * n + own
    inside = inside & (scene.valid.take(index, mode="clip") > 0)
    heights = sources["amplitude"] * (1 - shear.ravel() ** 2) / factors[:, missing:].prod(1)
    tap, index, height = (
        np.broadcast_to(each, inside.shape)[inside] for each in (tap, index, heights.reshape(shape))
    )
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
