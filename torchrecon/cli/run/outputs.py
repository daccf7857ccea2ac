"""Making the image, the table and the picture from a run's findings."""

import json
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon._atomic import atomic
from torchrecon.cli.run.engines import Work
from torchrecon.io import tables
from torchrecon.io.formats import format_of
from torchrecon.io.recording import Recording, describe
from torchrecon.ops.sources import render
from torchrecon.pipeline import jobs
from torchrecon.pipeline.plan import Frames


@dataclass(frozen=True)
class Outputs:
    """The files to make; None is not wanted."""

    image: Path | None
    table: Path | None
    plot: Path | None
    style: str

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.image, self.table, self.plot) if path]

    def check(self, like: Recording, upsample: tuple[int, ...]) -> None:
        """Refuse now what would otherwise fail after all the work."""
        self._columns(like)
        if self.image:
            getattr(format_of(self.image, writing=True), "check", lambda _: None)(
                _finer(like, upsample)
            )
        if self.plot and self.plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
            raise ValueError(f"cannot draw {self.plot}: end its name in .png, .pdf, .svg or .jpg")

    def _columns(self, like: Recording) -> dict[str, tables.Column]:
        letters = like.header["kernel axes"]
        return tables.columns_for(
            self.style, jobs.table_dtype(len(letters)).names or (), letters, like
        )

    def write(
        self, groups: Iterable[jobs.Findings], work: Work, like: Recording, record: dict[str, Any]
    ) -> None:
        """No file takes its name until all are complete."""
        tiling, upsample, letters = work.tiling, work.settings.upsample, like.header["kernel axes"]
        finer, image, append = _finer(like, upsample), None, None
        with ExitStack() as drafts, ExitStack() as files:

            def record_beside(path: Path, calibration: Recording) -> None:
                drafts.enter_context(atomic(f"{path}.json")).write_text(
                    json.dumps(record | describe(calibration), indent=1)
                )

            if self.image:
                module = format_of(self.image, writing=True)
                array = files.enter_context(
                    module.create(drafts.enter_context(atomic(self.image)), finer, record)
                )
                image = Frames(array, [finer.axes.index(letter) for letter in letters])
                if not getattr(module, "KEEPS_RECORD", False):
                    record_beside(self.image, finer)
            if self.table:
                names = like.names if len(like.names) == tiling.frames else ()
                draft = drafts.enter_context(atomic(self.table))
                append = files.enter_context(
                    tables.create(draft, self._columns(like), names, self.style == "thunderstorm")
                )
                record_beside(self.table, like)
            for group, findings in enumerate(groups):
                frames = tiling.job(group, 0).frames
                if append:
                    append(findings.spikes)
                if image is None:
                    continue
                for core in tiling.cores:
                    box = tuple(
                        slice(axis.start * u, axis.stop * u)
                        for axis, u in zip(core, upsample, strict=True)
                    )
                    image.write(
                        frames,
                        box,
                        jobs.draw_sparse(findings.spikes, frames, core, tiling.shape, upsample),
                    )
            if self.plot:
                _draw(work).savefig(drafts.enter_context(atomic(self.plot)), dpi=100)


def _finer(like: Recording, upsample: tuple[int, ...]) -> Recording:
    """The shape and calibration of the sparse image."""
    factors = dict(zip(like.header["kernel axes"], upsample, strict=True))
    shape = [
        n * factors.get(letter, 1) for n, letter in zip(like.data.shape, like.axes, strict=True)
    ]
    spacing = {letter: size / factors.get(letter, 1) for letter, size in like.spacing.items()}
    origin = {
        letter: like.origin.get(letter, 0) + (size - like.spacing[letter]) / 2
        for letter, size in spacing.items()
    }
    return replace(like, data=np.broadcast_to(np.float32(0), shape), spacing=spacing, origin=origin)


def _draw(work: Work) -> Any:
    """The first frame, or its first tile; for traces, those of the first job."""
    from torchrecon.monitor.figures import deconvolution

    job, psf = work.tiling.job(0, 0), work.settings.psf
    job = job._replace(frames=job.frames[: None if psf.ndim == 1 else 1])
    frames = work.source.frames(psf.ndim)
    findings, background = jobs.run_job(
        frames.read(job.frames, job.window), job, frames.shape, work.settings
    )
    places, owners = jobs.places_of(findings.spikes), findings.spikes["frame"]
    rows = np.c_[np.zeros((len(places), 3 - psf.ndim)), places, findings.spikes["amplitude"]]
    model = background + [
        render(rows[owners == frame], psf.profile, background.shape[1:]) for frame in job.frames
    ]
    return deconvolution(
        frames.read(job.frames, job.core).astype(np.float64), model, owners, places, rows[:, 3]
    )
