"""Making the image, the table, the kernel's file and the picture from a run's findings."""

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
from torchrecon.pipeline import jobs
from torchrecon.pipeline.estimate import estimate, reported
from torchrecon.pipeline.frames import Frames
from torchrecon.pipeline.sources import joined


@dataclass(frozen=True)
class Outputs:
    """The files to make; None is not wanted."""

    image: Path | None
    table: Path | None
    plot: Path | None
    kernel: Path | None
    style: str

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.image, self.table, self.plot, self.kernel) if path]

    def check(self, like: Recording, upsample: tuple[int, ...]) -> None:
        """Refuse now what would otherwise fail after all the work."""
        self._columns(like)
        kernel = _kernel_recording(like, np.zeros((9,) * len(upsample)))
        for path, recording in (self.image, _finer(like, upsample)), (self.kernel, kernel):
            if path:
                getattr(format_of(path, writing=True), "check", lambda _: None)(recording)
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

            def created(path: Path, recording: Recording) -> Any:
                module, draft = format_of(path, writing=True), drafts.enter_context(atomic(path))
                if not getattr(module, "KEEPS_RECORD", False):
                    record_beside(path, recording)
                return files.enter_context(module.create(draft, recording, record))

            if self.image:
                array = created(self.image, finer)
                image = Frames(array, [finer.axes.index(letter) for letter in letters])
            if self.kernel:
                kernel = _kernel_recording(like, work.settings.instrument.image())
                created(self.kernel, kernel)[tuple(slice(0, n) for n in kernel.data.shape)] = (
                    kernel.data
                )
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


def _kernel_recording(like: Recording, kernel: np.ndarray) -> Recording:
    letters = like.header["kernel axes"]
    spacing = {letter: size for letter, size in like.spacing.items() if letter in letters}
    units = {letter: unit for letter, unit in like.units.items() if letter in letters}
    header = {"kernel axes": letters}
    return Recording(kernel.astype(np.float32), letters, spacing, units, header=header)


def _draw(work: Work) -> Any:
    """The first frame, or its first tile; for traces, those of the first job."""
    from torchrecon.monitor.check import Evidence, figure_of

    job, settings, ndim = work.tiling.job(0, 0), work.settings, work.settings.psf.ndim
    job = job._replace(frames=job.frames[: None if ndim == 1 else 1])
    data = work.source.frames(ndim).read(job.frames, job.window)
    scenes = estimate(data, job.corner, settings)
    tables = [reported(scene, settings) for scene in scenes]
    sources = joined(*tables)
    evidence = Evidence(
        data.astype(np.float64),
        np.reshape([scene.as_read(scene.background + scene.model) for scene in scenes], data.shape),
        np.reshape([scene.deviations(settings.instrument.noise) for scene in scenes], data.shape),
        settings.instrument.image(),
        np.repeat(range(len(scenes)), list(map(len, tables))),
        sources["place"][:, -ndim:],
        np.concatenate([s.unit * own["amplitude"] for s, own in zip(scenes, tables, strict=True)]),
        sources["is_extended"] > 0,
    )
    return figure_of(evidence)
