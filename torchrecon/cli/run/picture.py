"""Gathering what `--plot` shows."""

from typing import Any

import numpy as np

from torchrecon.pipeline import catalog
from torchrecon.pipeline.model.sources import joined
from torchrecon.pipeline.run.estimation import estimate
from torchrecon.pipeline.run.frames import Frames
from torchrecon.pipeline.run.work import Work

# The cells along the longer side of the sum of a stack, and the most that one sample gets.
_SIDE = 900
_FINEST = 8


class Picture:
    """The first frame or its first tile, or the traces of the first job; and a stack's sum."""

    def __init__(self, work: Work, frames: Frames) -> None:
        self.work = work
        self.frames = frames
        self.total = None
        if len(frames) > 1 and len(frames.shape) > 1:
            shape = frames.shape[-2:]
            self.total = catalog.Sum(catalog.Grid(shape, (min(_SIDE / max(shape), _FINEST),) * 2))

    def add(self, spikes: np.ndarray) -> None:
        if self.total:
            self.total.add(spikes)

    def figure(self) -> Any:
        from torchrecon.monitor.check import Evidence, Total, figure_of

        job = self.work.job(0)
        settings = self.work.settings
        ndim = len(self.frames.shape)
        data = self.frames.read(job.frames[: None if ndim == 1 else 1], job.window)
        scenes, tables = zip(*estimate(data, job.corner, settings), strict=True)
        sources = joined(*tables)
        noise = settings.instrument.noise
        evidence = Evidence(
            data.astype(np.float64),
            np.reshape([s.as_read(s.background + s.model) for s in scenes], data.shape),
            np.reshape([scene.deviations(noise) for scene in scenes], data.shape),
            settings.instrument.image(),
            np.repeat(range(len(scenes)), list(map(len, tables))),
            sources["position"][:, -ndim:],
            np.concatenate([s.unit * t["amplitude"] for s, t in zip(scenes, tables, strict=True)]),
            sources["is_extended"] > 0,
            Total(self.total.image, self.total.grid.shape, len(self.frames))
            if self.total
            else None,
        )
        return figure_of(evidence)
