"""The work on one job, and the table and image that follow from its results."""

import itertools
from collections.abc import Sequence

import numpy as np

from torchrecon.pipeline.catalog import Findings, places_of, spikes_of
from torchrecon.pipeline.common.masking import count_saturated
from torchrecon.pipeline.common.robust_stats import thinned
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Fit
from torchrecon.pipeline.run import tiles
from torchrecon.pipeline.run.estimation import estimate
from torchrecon.pipeline.run.tiles import Box, Job
from torchrecon.pipeline.traces.trace import Trace
from torchrecon.solvers import Callback

# A frame's excess variance is that which this share of it exceeds, by the number of axes.
_NOTABLE_SHARE = {1: 0.5, 2: 0.2, 3: 0.2}


def _findings(fits: Sequence[Fit], frames: np.ndarray, job: Job, settings: Settings) -> Findings:
    noise = settings.instrument.noise
    scenes = [fit.scene for fit in fits]
    core = job.core_in_scene
    variances = np.array([scene.unit**2 * scene.fine_variance for scene in scenes])
    some = np.sort([thinned(scene.excess_variance.ravel(), 256) for scene in scenes])
    excess = some[:, int((1 - _NOTABLE_SHARE[settings.psf.ndim]) * some.shape[1])]
    traces = [scene for scene in scenes if isinstance(scene, Trace)]
    activity = np.array([trace.activity[core[-1]] for trace in traces], np.float32)
    nothing = [False] * len(fits)
    return Findings(
        spikes_of(fits, frames, job.corner, settings.psf),
        noise=np.sqrt(noise.per_sample * variances),
        excess_variance=np.sqrt(excess / noise.excess_variance),
        saturated=np.array([count_saturated(scene, core) for scene in scenes]),
        usable=np.array([np.count_nonzero(scene.valid[core] > 0) for scene in scenes]),
        inverted=np.array([trace.is_inverted for trace in traces] or nothing, int),
        missed=np.array([trace.is_mostly_missed for trace in traces] or nothing, int),
        activity=activity.reshape(len(fits), -1 if traces else 0),
    )


def run_job(
    block: np.ndarray,
    frames: np.ndarray,
    job: Job,
    shape: tuple[int, ...],
    settings: Settings,
    callbacks: Sequence[Callback] = (),
) -> tuple[Findings, np.ndarray]:
    """For a block of (frames, *window): the findings in and near the core of the job's own frames.

    And their backgrounds and fitted data, of the shape (frames, 2, *core).
    """
    is_own = (frames >= job.frames.start) & (frames < job.frames.stop)
    if not settings.instrument.traces.is_section and not is_own.all():
        block, frames, is_own = block[is_own], frames[is_own], is_own[is_own]
    fits = list(itertools.compress(estimate(block, job.corner, settings, callbacks), is_own))
    found = _findings(fits, frames[is_own], job, settings)
    if job.core != job.window:
        depths = tiles.depth_inside(places_of(found.spikes), job.core, shape, settings.psf.widths)
        found = found._replace(spikes=found.spikes[tiles.is_reported(depths)])
    sides = (axis.stop - axis.start for axis in job.core)
    levels = np.empty((len(fits), 2, *sides), np.result_type(block, np.float32))
    for (background, fitted), (scene, _) in zip(levels, fits, strict=True):
        np.multiply(scene.background[job.core_in_scene], scene.unit, background, dtype=levels.dtype)
        background += scene.offset
        np.multiply(scene.model[job.core_in_scene], scene.unit, fitted, dtype=levels.dtype)
        fitted += background
    return found, levels


def interleaved(
    parts: Sequence[tuple[Findings, np.ndarray]], frames: Sequence[np.ndarray]
) -> tuple[Findings, np.ndarray]:
    """The results of `run_job` on some frames each, as one in the order of the frames."""
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(frames))
    findings, levels = zip(*parts, strict=True)
    spikes, *by_frame = map(np.concatenate, zip(*findings, strict=True))
    return Findings(spikes, *(each[order] for each in by_frame)), np.concatenate(levels)[order]


def join(
    parts: Sequence[Findings], cores: Sequence[Box], shape: tuple[int, ...], settings: Settings
) -> Findings:
    """One group's findings from those of its tiles, sorted by frame and position."""
    spikes = np.concatenate([part.spikes for part in parts])
    widths = settings.psf.widths
    found = parts[0]
    if len(parts) > 1:
        depths = [
            tiles.depth_inside(places_of(part.spikes), core, shape, widths)
            for part, core in zip(parts, cores, strict=True)
        ]
        owners = np.repeat(np.arange(len(parts)), [len(part.spikes) for part in parts])
        spikes = spikes[tiles.join(places_of(spikes) / widths, owners, np.concatenate(depths))]
        medians = np.median([(part.noise, part.excess_variance) for part in parts], 0)
        counts = np.sum([(p.saturated, p.usable, p.inverted, p.missed) for p in parts], 0)
        activity = np.concatenate([part.activity for part in parts], 1)
        found = Findings._make([spikes, *medians, *counts, activity])
    return found._replace(spikes=spikes[np.lexsort([*places_of(spikes).T[::-1], spikes["frame"]])])
