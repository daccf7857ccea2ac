"""The work on one job, and the table and image that follow from its results."""

import math
from collections.abc import Sequence

import numpy as np

from torchrecon.pipeline.catalog import Findings, places_of, spikes_of, table_dtype
from torchrecon.pipeline.common.masking import saturated
from torchrecon.pipeline.common.robust_stats import thinned
from torchrecon.pipeline.images.driver import estimate, reported
from torchrecon.pipeline.images.plain import Outcome, PlainFit
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import joined
from torchrecon.pipeline.run import tiles
from torchrecon.pipeline.run.tiles import Box, Job
from torchrecon.pipeline.traces.trace import Trace
from torchrecon.solvers import Callback


def _of_scene(scene: Scene, frame: int, job: Job, settings: Settings) -> Findings:
    sources = reported(scene, settings)
    noise = settings.instrument.noise
    spikes = spikes_of(sources, frame, job.corner, settings.psf)
    spikes["amplitude"] *= scene.unit
    spikes["amplitude_error"] *= abs(scene.unit)
    spikes["background"] = scene.as_read(scene.background[scene.nearest(sources["place"])])
    facts = (
        abs(scene.unit) * (noise.per_sample * scene.fine_variance) ** 0.5,
        (np.median(thinned(scene.excess_variance, 256)) / noise.excess_variance) ** 0.5,
        np.count_nonzero(saturated(scene)[job.core_in_scene]),
        np.count_nonzero(scene.valid[job.core_in_scene]),
        int(isinstance(scene, Trace) and scene.is_inverted),
    )
    return Findings(spikes, *(np.array([fact]) for fact in facts))


def _of_plain(outcome: Outcome, job: Job, settings: Settings) -> Findings:
    """With the spikes of the plain frames alone."""
    sources = joined(*outcome.sources)
    count = len(job.frames)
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
    count = len(block)
    core = job.core_in_scene[-len(shape) :]
    if plain:
        outcome = plain(block)
        found = _of_plain(outcome, job, settings)
        background = outcome.background
        left = ~outcome.is_plain
        if callbacks:  # watching must not change the result
            estimate(block, job.corner, settings, callbacks, rounds=0)
    else:
        kinds = float, float, int, int, int
        found = Findings(np.empty(0, table_dtype(len(shape))), *(np.empty(count, k) for k in kinds))
        background = np.empty(block.shape, np.result_type(block, np.float32))
        left = np.ones(count, bool)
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
    spikes = np.concatenate([part.spikes for part in parts])
    widths = settings.psf.widths
    if len(parts) > 1:
        depths = [
            tiles.depth_inside(places_of(part.spikes), core, shape, widths)
            for part, core in zip(parts, cores, strict=True)
        ]
        owners = np.repeat(np.arange(len(parts)), [len(part.spikes) for part in parts])
        spikes = spikes[tiles.join(places_of(spikes) / widths, owners, np.concatenate(depths))]
    noise, excess_variance = np.median([(part.noise, part.excess_variance) for part in parts], 0)
    order = np.lexsort([*places_of(spikes).T[::-1], spikes["frame"]])
    counts = np.sum([(part.saturated, part.usable, part.inverted) for part in parts], 0)
    return Findings(spikes[order], noise, excess_variance, *counts)
