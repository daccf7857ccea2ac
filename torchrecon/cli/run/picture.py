"""Gathering what `--plot` shows."""

from typing import Any

import numpy as np

from torchrecon.cli.run.selection import frame_in_the_file
from torchrecon.pipeline import catalog
from torchrecon.pipeline.model.sources import joined
from torchrecon.pipeline.run.estimation import estimate
from torchrecon.pipeline.run.frames import Frames
from torchrecon.pipeline.run.tiles import Job, depth_inside
from torchrecon.pipeline.run.work import Work

# The cells along the longer side of the sum of a stack, and the most that one sample gets.
_SIDE = 900
_FINEST = 8


class Picture:
    """The frame or tile with the most sources, or the traces around it; and a stack's sum."""

    def __init__(self, work: Work, frames: Frames) -> None:
        self.work = work
        self.frames = frames
        self.busiest = np.zeros(0, catalog.table_dtype(len(frames.shape)))  # one frame's table
        self.total = None
        if len(frames) > 1 and len(frames.shape) > 1:
            shape = frames.shape[-2:]
            self.total = catalog.Sum(catalog.Grid(shape, (min(_SIDE / max(shape), _FINEST),) * 2))

    def add(self, spikes: np.ndarray) -> None:
        if self.total:
            self.total.add(spikes)
        numbers, counts = np.unique(spikes["frame"], return_counts=True)
        if counts.max(initial=0) > len(self.busiest):
            self.busiest = spikes[spikes["frame"] == numbers[counts.argmax()]]

    def _job(self, frame: int) -> Job:
        """That of the frame's tile with the most sources."""
        tiling = self.work.tiling
        places = catalog.places_of(self.busiest)
        depths = (depth_inside(places, core, tiling.shape, np.ones(1)) for core in tiling.cores)
        tile = np.argmax([np.count_nonzero(own >= 0) for own in depths])
        return tiling.job(frame // tiling.group, int(tile))

    def _caption(self, shown: np.ndarray, job: Job) -> str:
        """Which part of the file is shown, if it is not all of it."""
        frames = self.frames
        whole = Frames(frames.array.whole, frames.axes)
        names = catalog.COORDINATES[len(frames.shape)]
        parts = []
        if len(shown) < len(whole):
            first, last = frame_in_the_file(shown[[0, -1]], frames)
            kind = "trace" if len(names) == 1 else "frame"
            which = f"{kind} {first}" if first == last else f"{kind}s {first} to {last}"
            parts.append(f"{which} of {len(whole):,}")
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
        from torchrecon.monitor.check import SECTION, Evidence, Total, figure_of

        frame = int(self.busiest["frame"][0]) if len(self.busiest) else 0
        job = self._job(frame)
        channels = self.work.channels
        settings = self.work.settings_by_channel[channels.of(frame)]
        ndim = len(self.frames.shape)
        numbers = np.array(job.frames if ndim == 1 else [frame])
        data = self.frames.read(range(numbers[0], numbers[-1] + 1), job.window)
        is_shown = channels.of(numbers) == channels.of(frame)
        numbers, data = numbers[is_shown], data[is_shown]
        fits = estimate(data, job.corner, settings)
        if len(numbers) < SECTION:
            own = slice(at := numbers.tolist().index(frame), at + 1)
            numbers, data, fits = numbers[own], data[own], fits[own]
        scenes, tables = zip(*fits, strict=True)
        sources = joined(*tables)
        noise = settings.instrument.noise
        total = None
        if self.total:
            total = Total(
                self.total.image, self.total.grid.shape, self._corner()[-2:], len(self.frames)
            )
        evidence = Evidence(
            data.astype(np.float64),
            np.reshape([s.as_read(s.background + s.model) for s in scenes], data.shape),
            np.reshape([scene.deviations(noise) for scene in scenes], data.shape),
            settings.instrument.image(),
            np.repeat(range(len(scenes)), list(map(len, tables))),
            sources["position"][:, -ndim:],
            np.concatenate([s.unit * t["amplitude"] for s, t in zip(scenes, tables, strict=True)]),
            sources["is_extended"] > 0,
            self._corner(job),
            int(frame_in_the_file(numbers, self.frames)[0]),
            self._caption(numbers, job),
            total,
        )
        return figure_of(evidence)
