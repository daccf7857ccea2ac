"""The work on one job, and the table and image that follow from its results."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchrecon.pipeline import tiles
from torchrecon.pipeline.estimate import estimate, reported
from torchrecon.pipeline.instrument import Settings
from torchrecon.pipeline.plain import Outcome, PlainFit
from torchrecon.pipeline.psf import Psf
from torchrecon.pipeline.scene import Scene
from torchrecon.pipeline.sources import in_three, joined, widths_over_kernel
from torchrecon.pipeline.stages.samples import saturated, thinned
from torchrecon.pipeline.tiles import Box, Job
from torchrecon.pipeline.trace import Trace
from torchrecon.solvers import Callback

COORDINATES = {1: ("t",), 2: ("y", "x"), 3: ("z", "y", "x")}


def table_dtype(ndim: int) -> np.dtype:
    """The columns of a spike table."""
    fitted = (*COORDINATES[ndim], "amplitude")
    errors, widths = (f"{name}_error" for name in fitted), (f"{n}_width" for n in fitted[:-1])
    names = *fitted, *errors, *widths, "background", "significance"
    return np.dtype([("frame", np.int64), *((name, np.float64) for name in names)])


def places_of(spikes: np.ndarray) -> np.ndarray:
    """A table's coordinates, of shape (sources, axes)."""
    names = spikes.dtype.names or ()
    return np.stack([spikes[name] for name in names[1 : names.index("amplitude")]], 1)


def spikes_of(sources: np.ndarray, frames: Any, corner: np.ndarray, psf: Psf) -> np.ndarray:
    """Rows of the spike table at their places in the whole frame, as yet with no background."""
    spikes = np.empty(len(sources), table_dtype(psf.ndim))
    widths = in_three(psf.sigmas, 1) * widths_over_kernel(sources["shape"])
    for axis, name in enumerate(COORDINATES[psf.ndim], 3 - psf.ndim):
        spikes[name] = sources["place"][:, axis] + corner[axis - 3]
        spikes[f"{name}_error"] = sources["place_error"][:, axis]
        spikes[f"{name}_width"] = widths[:, axis]
    spikes["frame"] = frames
    for name in "amplitude", "amplitude_error", "significance":
        spikes[name] = sources[name]
    return spikes


class Findings(NamedTuple):
    """What a job, or a group of jobs, found. All but the spikes have one value a frame."""

    spikes: np.ndarray
    noise: np.ndarray
    clutter: np.ndarray  # the factor by which it raises the threshold over the sample's
    saturated: np.ndarray  # samples
    usable: np.ndarray  # samples
    inverted: np.ndarray  # pieces of a trace whose events point the other way


def _of_scene(scene: Scene, frame: int, job: Job, settings: Settings) -> Findings:
    sources, noise = reported(scene, settings), settings.instrument.noise
    spikes = spikes_of(sources, frame, job.corner, settings.psf)
    spikes["amplitude"] *= scene.unit
    spikes["amplitude_error"] *= abs(scene.unit)
    spikes["background"] = scene.as_read(scene.background[scene.nearest(sources["place"])])
    facts = (
        abs(scene.unit) * (noise.per_sample * scene.fine_variance) ** 0.5,
        (np.median(thinned(scene.clutter, 256)) / noise.clutter) ** 0.5,
        np.count_nonzero(saturated(scene)[job.core_in_scene]),
        np.count_nonzero(scene.valid[job.core_in_scene]),
        int(isinstance(scene, Trace) and scene.is_inverted),
    )
    return Findings(spikes, *(np.array([fact]) for fact in facts))


def _of_plain(outcome: Outcome, job: Job, settings: Settings) -> Findings:
    """With the spikes of the plain frames alone."""
    sources, count = joined(*outcome.sources), len(job.frames)
    planes = np.repeat(range(count), list(map(len, outcome.sources)))
    spikes = spikes_of(sources, job.frames.start + planes, job.corner, settings.psf)
    at = np.rint(sources["place"][:, 1:]).astype(int)
    y, x = at.clip(0, np.subtract(outcome.background.shape[1:], 1)).T
    spikes["background"] = outcome.background[planes, y, x]
    usable = np.full(count, math.prod(axis.stop - axis.start for axis in job.core))
    saturated, inverted = np.zeros((2, count), int)
    facts = np.sqrt(outcome.variances), np.ones(count), saturated, usable, inverted
    return Findings(spikes[outcome.is_plain[planes]], *facts)


def run_job(
    block: np.ndarray,
    job: Job,
    shape: tuple[int, ...],
    settings: Settings,
    plain: PlainFit | None,
    callbacks: Sequence[Callback] = (),
) -> tuple[Findings, np.ndarray]:
    """The findings in and near the core of a block of (frames, *window), and its background."""
    count, core = len(block), job.core_in_scene[-len(shape) :]
    if plain:
        outcome = plain(block)
        found, background, left = (
            _of_plain(outcome, job, settings),
            outcome.background,
            ~outcome.is_plain,
        )
        if callbacks:  # watching must not change the result
            estimate(block, job.corner, settings, callbacks, rounds=0)
    else:
        kinds = float, float, int, int, int
        found = Findings(np.empty(0, table_dtype(len(shape))), *(np.empty(count, k) for k in kinds))
        background, left = (
            np.empty(block.shape, np.result_type(block, np.float32)),
            np.ones(count, bool),
        )
    tables = [found.spikes]
    scenes = (
        estimate(block[left], job.corner, settings, () if plain else callbacks)
        if left.any()
        else []
    )
    for plane, scene in zip(np.flatnonzero(left), scenes, strict=True):
        own = _of_scene(scene, job.frames[plane], job, settings)
        tables.append(own.spikes)
        background[plane] = scene.as_read(scene.background).reshape(block.shape[1:])
        for facts, fact in zip(found[1:], own[1:], strict=True):
            facts[plane] = fact[0]
    spikes = np.concatenate(tables) if scenes else found.spikes
    if job.core != job.window:
        depths = tiles.depth_inside(places_of(spikes), job.core, shape, settings.psf.widths)
        spikes = spikes[tiles.is_reported(depths)]
    return found._replace(spikes=spikes), background[:, *core]


def join(
    parts: Sequence[Findings], cores: Sequence[Box], shape: tuple[int, ...], settings: Settings
) -> Findings:
    """One group's findings from those of its tiles, sorted by frame and position."""
    spikes, widths = np.concatenate([part.spikes for part in parts]), settings.psf.widths
    if len(parts) > 1:
        depths = [
            tiles.depth_inside(places_of(part.spikes), core, shape, widths)
            for part, core in zip(parts, cores, strict=True)
        ]
        owners = np.repeat(np.arange(len(parts)), [len(part.spikes) for part in parts])
        spikes = spikes[tiles.join(places_of(spikes) / widths, owners, np.concatenate(depths))]
    noise, clutter = np.median([(part.noise, part.clutter) for part in parts], 0)
    order = np.lexsort([*places_of(spikes).T[::-1], spikes["frame"]])
    counts = np.sum([(part.saturated, part.usable, part.inverted) for part in parts], 0)
    return Findings(spikes[order], noise, clutter, *counts)


class Grid(NamedTuple):
    """A finer grid. Its cells tile each sample, or else start on the first one's centre."""

    shape: tuple[int, ...]  # of the frame
    upsample: Sequence[float]
    is_centred: bool = True

    @property
    def size(self) -> np.ndarray:
        return np.ceil(np.multiply(self.shape, self.upsample)).astype(int)

    def shares(self, spikes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Cells and amplitudes that keep each source's sum and, inside the frame, its centroid."""
        half, places = 0.5 * self.is_centred, places_of(spikes)[:, -len(self.shape) :]
        cells = ((places + half) * self.upsample - half).clip(0, self.size - 1)
        for corner in itertools.product((0, 1), repeat=len(self.shape)):
            at = np.floor(cells).astype(int) + corner
            shares = (1 - np.abs(cells - at)).prod(1) * spikes["amplitude"]
            yield np.minimum(at, self.size - 1), shares


def draw_sparse(spikes: np.ndarray, frames: range, core: Box, grid: Grid) -> np.ndarray:
    """A core of the finer grid, with each source shared among the cells around it."""
    start, stop = (np.transpose([(c.start, c.stop) for c in core]) * grid.upsample).astype(int)
    image = np.zeros((len(frames), *(stop - start)), np.float32)
    for at, shares in grid.shares(spikes):
        inside = ((at >= start) & (at < stop)).all(1)
        index = spikes["frame"][inside] - frames.start, *(at[inside] - start).T
        np.add.at(image, index, shares[inside].astype(np.float32))
    return image


class Sum:
    """One image of the sources of all frames."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.image = grid, np.zeros(grid.size)

    def add(self, spikes: np.ndarray) -> None:
        for at, shares in self.grid.shares(spikes):
            np.add.at(self.image, tuple(at.T), shares)
