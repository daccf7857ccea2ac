"""What a run consists of, and the one loop over its jobs."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

import torchrecon
from torchrecon.pipeline import catalog, diagnostics
from torchrecon.pipeline.common.sample import Probes, busiest, spread_windows
from torchrecon.pipeline.images.calibrate import driver as image_calibration
from torchrecon.pipeline.model.calibration import Calibration
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.options import Options
from torchrecon.pipeline.run import jobs
from torchrecon.pipeline.run.frames import Channels, Frames
from torchrecon.pipeline.run.tiles import Job, Tiling
from torchrecon.pipeline.traces import orientation
from torchrecon.pipeline.traces.calibrate import driver as trace_calibration
from torchrecon.solvers import Callback

# A job's findings, and the background and the fitted data in its core.
Solved = tuple[catalog.Findings, np.ndarray]


# What shows whether the data are a section: so many runs of consecutive traces, of so many samples.
_RUNS, _NEIGHBOURS, _SAMPLES = 4, 12, 4096


def _neighbours(frames: Frames) -> list[Any]:
    """Runs from all along the data, each with the middle of its traces."""
    if len(frames.shape) > 1:
        return []
    start = max(frames.shape[0] - _SAMPLES, 0) // 2
    box = (slice(start, min(start + _SAMPLES, frames.shape[0])),)
    count = min(max(len(frames) // _NEIGHBOURS, 1), _RUNS)
    firsts = np.linspace(0, max(len(frames) - _NEIGHBOURS, 0), count).astype(int)
    return [frames.read(range(len(frames))[first:][:_NEIGHBOURS], box) for first in firsts]


def read_probes(frames: Frames) -> tuple[Probes, tuple[Any, Any]]:
    """What `calibrate` needs: windows, and of traces also a corner and some neighbours."""
    chosen = spread_windows(len(frames), frames.shape)
    windows = [frames.read(range(n, n + 1), box)[0] for n, box in chosen]
    corners = np.array([[axis.start for axis in box] for _, box in chosen])
    blocks = orientation.corner(frames), _neighbours(frames)
    return Probes(windows, [n for n, _ in chosen], corners), blocks


def calibrate(
    probes: Probes, blocks: tuple[Any, Any], count: int, family: Family, options: Options
) -> Calibration:
    """The instrument for a whole run of `count` frames."""
    if family.ndim > 1:
        return image_calibration.calibrate(family, probes, options)
    corner, neighbours = blocks
    learned = trace_calibration.calibrate(family, busiest(probes), neighbours, options, count)
    if orientation.is_transposed(corner, family):  # which is then the cause of any other warning
        return learned._replace(warnings=(diagnostics.TRANSPOSED,))
    return learned


def kernel_name(calibrations: Sequence[Calibration]) -> str:
    return "; ".join(str(each.family) for each in calibrations)


def warnings_of(calibrations: Sequence[Calibration]) -> tuple[str, ...]:
    """Each with its channel, if there are several."""
    return tuple(
        f"in channel {channel}, " * (len(calibrations) > 1) + warning
        for channel, each in enumerate(calibrations)
        for warning in each.warnings
    )


def _stacked(kernels: Sequence[np.ndarray], is_causal: bool) -> np.ndarray:
    """Padded to one shape, with their sources at the same place."""
    shape = np.max([kernel.shape for kernel in kernels], 0)
    rooms = [shape - kernel.shape for kernel in kernels]
    pads = [np.c_[0 * room, room] if is_causal else np.c_[room, room] // 2 for room in rooms]
    return np.stack([np.pad(kernel, pad) for kernel, pad in zip(kernels, pads, strict=True)])


def summary(
    work: "Work", groups: Sequence[catalog.Findings]
) -> tuple[str, tuple[str, ...], np.ndarray]:
    """The kernel's name, the warnings and the kernel's image."""
    warnings = warnings_of(work.calibrations) + diagnostics.Symptoms().add(*groups).warnings()
    kernels = [each.instrument.image() for each in work.calibrations]
    is_causal = work.settings.psf.is_causal
    image = _stacked(kernels, is_causal) if work.channels.is_named else kernels[0]
    return kernel_name(work.calibrations), warnings, image


def widest(given: Family, calibrations: Sequence[Calibration]) -> Family:
    """The kernel that a run is cut up by: any given one, since a lazy run learns only later."""
    if given.values:
        return given
    return max((each.family for each in calibrations), key=lambda own: own.psf.widths.prod())


def wrong_version(theirs: str | None, ours: str) -> ValueError:
    has = f"has torchrecon {theirs}" if theirs else "lacks torchrecon"
    return ValueError(f"a Dask worker {has}, and this is {ours}: install {ours} on every machine")


@dataclass(frozen=True)
class Work:
    """All that a job needs but the data. Jobs are numbered, group of frames by group."""

    tiling: Tiling
    calibrations: Sequence[Calibration]  # of each channel
    channels: Channels
    options: Options
    version: str = torchrecon.__version__

    @classmethod
    def of(
        cls, frames: Frames, given: Family, options: Options, known: Sequence[Calibration] = ()
    ) -> Self:
        """Learn each channel's instrument, unless those are known, and cut the data up."""
        known = known or [
            calibrate(*read_probes(own), len(own), given, options) for own in frames.by_channel()
        ]
        return cls(options.tiling(frames, widest(given, known)), known, frames.channels, options)

    def __len__(self) -> int:
        return self.tiling.groups * len(self.tiling.cores)

    @cached_property
    def settings_by_channel(self) -> list[Settings]:
        return [self.options.settings(each.family, each.instrument) for each in self.calibrations]

    @property
    def settings(self) -> Settings:
        """The first channel's, for what all have in common."""
        return self.settings_by_channel[0]

    def job(self, number: int) -> Job:
        return self.tiling.job(*divmod(number, len(self.tiling.cores)))

    def solve(self, number: int, block: np.ndarray, callbacks: Sequence[Callback] = ()) -> Solved:
        """One job, given the data in its window."""
        if self.version != torchrecon.__version__:
            raise wrong_version(torchrecon.__version__, self.version)
        job = self.job(number)
        numbers = np.array(job.neighbourhood)
        channels = self.channels.of(numbers)
        answered = np.array(job.frames)
        parts = []
        frames = []
        for channel in np.unique(self.channels.of(answered)):
            own = np.asarray(block)[channels == channel], numbers[channels == channel]
            frames.append(answered[self.channels.of(answered) == channel])
            settings = self.settings_by_channel[channel]
            parts.append(jobs.run_job(*own, job, self.tiling.shape, settings, callbacks))
        return jobs.interleaved(parts, frames)

    def run(self, number: int, frames: Frames, callbacks: Sequence[Callback] = ()) -> Solved:
        job = self.job(number)
        return self.solve(number, frames.read(job.neighbourhood, job.window), callbacks)

    def run_each(
        self, numbers: Iterable[int], frames: Frames, watchers: Iterable[Sequence[Callback]] = ()
    ) -> Iterator[tuple[int, Solved]]:
        """Jobs in this process, each with the next of the `watchers` while there are any."""
        each = itertools.chain(watchers, itertools.repeat(()))
        for number, callbacks in zip(numbers, each, strict=False):
            yield number, self.run(number, frames, callbacks)

    def join(self, group: int, parts: Sequence[catalog.Findings]) -> catalog.Findings:
        """A group's findings from those of its tiles."""
        settings = self.settings_by_channel[self.channels.of(group * self.tiling.group)]
        found = jobs.join(parts, self.tiling.cores, self.tiling.shape, settings)
        if not self.channels.is_named:
            return found
        channels = self.channels.of(found.spikes["frame"])
        return found._replace(spikes=catalog.with_channels(found.spikes, channels))

    def groups(self, fetch: Callable[[int], catalog.Findings]) -> Iterator[catalog.Findings]:
        """Each group's findings, given those of each job by its number."""
        tiles = len(self.tiling.cores)
        for group in range(self.tiling.groups):
            yield self.join(group, [fetch(group * tiles + tile) for tile in range(tiles)])

    def draw(self, number: int, group: catalog.Findings, is_centred: bool = True) -> np.ndarray:
        """A job's part of the sparse image."""
        job = self.job(number)
        upsample = self.settings.upsample
        grid = catalog.Grid(self.tiling.shape, upsample, is_centred)
        return catalog.draw_sparse(group.spikes, job.frames, job.core, grid)

    def activity(self, number: int, group: catalog.Findings) -> np.ndarray:
        """A job's part of it: for an image, the sources on the data's own grid."""
        job = self.job(number)
        if len(job.core) == 1:
            return group.activity[:, job.core[0]]
        grid = catalog.Grid(self.tiling.shape, (1,) * len(job.core))
        return catalog.draw_sparse(group.spikes, job.frames, job.core, grid)

    def paint_activity(self, image: Frames, group: int, found: catalog.Findings) -> None:
        """Write a group's part of it."""
        for tile, job in enumerate(self.tiling.jobs(group)):
            image.write(
                job.frames, job.core, self.activity(group * len(self.tiling.cores) + tile, found)
            )

    def paint(
        self, image: Frames, group: int, found: catalog.Findings, is_centred: bool = True
    ) -> None:
        """Write a group's part of the sparse image."""
        tiles = len(self.tiling.cores)
        upsample = self.settings.upsample
        for number in range(group * tiles, (group + 1) * tiles):
            job = self.job(number)
            sides = zip(job.core, upsample, strict=True)
            box = tuple(slice(axis.start * u, axis.stop * u) for axis, u in sides)
            image.write(job.frames, box, self.draw(number, found, is_centred))
