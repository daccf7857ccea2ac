"""Gathering what `--plot` shows."""

from typing import Any

import numpy as np

from torchrecon.cli.run.selection import frame_in_the_file
from torchrecon.pipeline import catalog
from torchrecon.pipeline.run.estimation import estimate
from torchrecon.pipeline.run.frames import Frames
from torchrecon.pipeline.run.tiles import Job, depth_inside
from torchrecon.pipeline.run.work import Work

# The cells along the longer side of the sum of a stack, and the most that one sample gets.
_SIDE = 900
_FINEST = 8
# From so many traces on, all are drawn side by side, with at most these sizes.
_SECTION = 16
_MOST_TRACES, _MOST_SAMPLES = 1000, 6000


class Picture:
    """The frame or tile with the most sources; and a stack's sum, or all of a section."""

    def __init__(self, work: Work, frames: Frames) -> None:
        self.work = work
        self.frames = frames
        self.busiest = np.zeros(0, catalog.table_dtype(len(frames.shape)))  # one frame's table
        self.total = None
        # A section shows the first channel, and of a large one every so many traces and samples.
        self.numbers = np.flatnonzero(work.channels.of(np.arange(len(frames))) == 0)
        self.steps = -(-len(self.numbers) // _MOST_TRACES), -(-frames.shape[0] // _MOST_SAMPLES)
        self.numbers = self.numbers[:: self.steps[0]]
        self.activity: list[np.ndarray] = []
        self.events: list[np.ndarray] = []
        if len(frames) > 1 and len(frames.shape) > 1:
            shape = frames.shape[-2:]
            self.total = catalog.Sum(catalog.Grid(shape, (min(_SIDE / max(shape), _FINEST),) * 2))

    def add(self, group: int, findings: catalog.Findings) -> None:
        spikes = findings.spikes
        if len(self.frames.shape) == 1 and len(self.frames) >= _SECTION:
            self._add_traces(self.work.tiling.job(group, 0).frames, findings)
        if self.total:
            self.total.add(spikes)
        numbers, counts = np.unique(spikes["frame"], return_counts=True)
        if counts.max(initial=0) > len(self.busiest):
            self.busiest = spikes[spikes["frame"] == numbers[counts.argmax()]]

    def _add_traces(self, numbers: range, findings: catalog.Findings) -> None:
        starts = np.arange(0, self.frames.shape[0], self.steps[1])
        self.activity += list(
            np.add.reduceat(findings.activity[np.isin(numbers, self.numbers)], starts, 1)
        )
        self.events.append(findings.spikes[np.isin(findings.spikes["frame"], self.numbers)])

    def _section(self) -> Any:
        from torchrecon.monitor.check import Section

        if not self.activity:
            return None
        box = (slice(0, self.frames.shape[0]),)
        rows = (self.frames.read(range(n, n + 1), box)[0, :: self.steps[1]] for n in self.numbers)
        events = np.concatenate(self.events)
        start = self._corner()[0]
        return Section(
            np.array(list(rows), np.float64),
            np.array(self.activity),
            np.c_[frame_in_the_file(events["frame"], self.frames), start + events["t"]],
            events["amplitude"],
            frame_in_the_file(self.numbers[[0, -1]], self.frames),
            (start, start + self.frames.shape[0] - 1),
            self.steps[0],
        )

    def _job(self, frame: int) -> Job:
        """That of the frame's tile with the most sources."""
        tiling = self.work.tiling
        places = catalog.places_of(self.busiest)
        depths = (depth_inside(places, core, tiling.shape, np.ones(1)) for core in tiling.cores)
        tile = np.argmax([np.count_nonzero(own >= 0) for own in depths])
        return tiling.job(frame // tiling.group, int(tile))

    def _caption(self, frame: int, job: Job) -> str:
        """Which part of the file is shown, if it is not all of it."""
        frames = self.frames
        whole = Frames(frames.array.whole, frames.axes)
        names = catalog.COORDINATES[len(frames.shape)]
        parts = []
        if len(whole) > 1:
            kind = "trace" if len(names) == 1 else "frame"
            parts.append(f"{kind} {frame_in_the_file(np.array(frame), frames)} of {len(whole):,}")
        sides = zip(names, self._corner(job), job.window, whole.shape, strict=True)
        for name, start, window, length in sides:
            if (size := window.stop - window.start) < length:
                parts.append(f"{name} from {start} to {start + size - 1} of {length:,}")
        return f"This shows only {', '.join(parts)}" if parts else ""

    def _corner(self, job: Job | None = None) -> np.ndarray:
        """The place in the file of the first sample of a job, or of the run."""
        starts = np.array([self.frames.array.box[axis].start for axis in self.frames.axes])
        return starts + job.corner if job else starts

    def figure(self) -> Any:
        from torchrecon.monitor.check import Evidence, Total, figure_of

        frame = int(self.busiest["frame"][0]) if len(self.busiest) else 0
        job = self._job(frame)
        channels = self.work.channels
        settings = self.work.settings_by_channel[channels.of(frame)]
        ndim = len(self.frames.shape)
        reach = self.work.tiling.frame_margin * settings.instrument.traces.is_section
        around = range(len(self.frames))[max(frame - reach, 0) : frame + reach + 1]
        is_like = channels.of(np.array(around)) == channels.of(frame)
        data = self.frames.read(around, job.window)[is_like]
        at = np.count_nonzero(is_like[: frame - around.start])
        fits = estimate(data, job.corner, settings)[at : at + 1]
        data = data[at : at + 1]
        ((scene, sources),) = fits
        noise = settings.instrument.noise
        total = None
        if self.total:
            total = Total(
                self.total.image, self.total.grid.shape, self._corner()[-2:], len(self.frames)
            )
        evidence = Evidence(
            data[0].astype(np.float64),
            scene.as_read(scene.background + scene.model).reshape(data.shape[1:]),
            scene.deviations(noise).reshape(data.shape[1:]),
            settings.instrument.image(),
            sources["position"][:, -ndim:],
            scene.unit * sources["amplitude"],
            sources["is_extended"] > 0,
            self._corner(job),
            self._caption(frame, job),
            total,
            getattr(scene, "activity", None),
            self._section(),
        )
        return figure_of(evidence)
