"""The work on one job, and the table and image that follow from its results."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchrecon.pipeline import tiles
from torchrecon.pipeline.estimate import Settings, estimate
from torchrecon.pipeline.tiles import Box, Job
from torchrecon.solvers import Callback

COORDINATES = {1: ("t",), 2: ("y", "x"), 3: ("z", "y", "x")}


def table_dtype(ndim: int) -> np.dtype:
    """The columns of a spike table."""
    names = (*COORDINATES[ndim], "amplitude")
    return np.dtype(
        [
            ("frame", np.int64),
            *((name + end, np.float64) for end in ("", "_error") for name in names),
        ]
    )


def places_of(spikes: np.ndarray) -> np.ndarray:
    """A table's coordinates, of shape (sources, axes)."""
    names = spikes.dtype.names or ()
    return np.stack([spikes[name] for name in names[1 : names.index("amplitude")]], 1)


class Findings(NamedTuple):
    """What a job, or a group of jobs, found."""

    spikes: np.ndarray
    noise: np.ndarray  # one value a frame
    mismatch: np.ndarray


def run_job(
    block: Any,
    job: Job,
    shape: tuple[int, ...],
    settings: Settings,
    callbacks: Sequence[Callback] = (),
) -> tuple[Findings, np.ndarray]:
    """The findings in a block of (frames, *window), and the background of its core."""
    found, ndim = estimate(np.asarray(block), settings, callbacks), len(shape)
    rows = np.concatenate([each.sources for each in found])
    places = rows[:, 3 - ndim : 3] + [axis.start for axis in job.window]
    spikes = np.empty(len(rows), table_dtype(ndim))
    columns = (
        np.repeat(job.frames, [len(each.sources) for each in found]),
        *places.T,
        rows[:, 3],
        *rows[:, 7 - ndim :].T,
    )
    for name, column in zip(spikes.dtype.names or (), columns, strict=True):
        spikes[name] = column
    spikes = spikes[
        tiles.is_reported(tiles.depth_inside(places, job.core, shape, settings.psf.widths))
    ]
    core = tuple(
        slice(c.start - w.start, c.stop - w.start)
        for c, w in zip(job.core, job.window, strict=True)
    )
    findings = Findings(
        spikes, np.array([e.noise for e in found]), np.array([e.mismatch for e in found])
    )
    return findings, np.stack([each.background[core] for each in found])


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
    noise, mismatch = np.median([(part.noise, part.mismatch) for part in parts], 0)
    return Findings(np.sort(spikes), noise, mismatch)


def draw_sparse(
    spikes: np.ndarray, frames: range, core: Box, shape: tuple[int, ...], upsample: Sequence[int]
) -> np.ndarray:
    """A core of the finer grid, with each source shared among the cells around it.

    That keeps its sum and, inside the frame, its centroid.
    """
    size = np.array([(c.stop - c.start) * u for c, u in zip(core, upsample, strict=True)])
    cells = ((places_of(spikes) + 0.5) * upsample - 0.5).clip(0, np.multiply(shape, upsample) - 1)
    cells = cells - [c.start * u for c, u in zip(core, upsample, strict=True)]
    image, below = np.zeros((len(frames), *size), np.float32), np.floor(cells).astype(int)
    for corner in itertools.product((0, 1), repeat=len(shape)):
        at = below + corner
        inside = ((at >= 0) & (at < size)).all(1)
        shares = (1 - np.abs(cells - at)).prod(1) * spikes["amplitude"]
        np.add.at(image, (spikes["frame"][inside] - frames.start, *at[inside].T), shares[inside])
    return image
