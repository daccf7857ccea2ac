"""Making the image, the table, the kernel's file and the picture from a run's findings."""

import json
import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon._atomic import atomic, clear_drafts, drafted, resolved
from torchrecon.cli.run.picture import Picture
from torchrecon.cli.run.selection import in_the_file
from torchrecon.io import picasso, tables
from torchrecon.io.axes import axes_of, describe, with_axes
from torchrecon.io.formats import writer_of
from torchrecon.io.recording import Recording, whole
from torchrecon.io.sizes import require_room
from torchrecon.pipeline import catalog
from torchrecon.pipeline.run.frames import Frames
from torchrecon.pipeline.run.part import Part
from torchrecon.pipeline.run.work import Work

_PICTURES = (".png", ".pdf", ".svg", ".jpg")
_HDF5 = (".hdf5", ".h5")


def _flag(path: Path | None, name: str) -> bool:
    """One of the flags that `io.formats` lists."""
    return bool(path and getattr(writer_of(path), name, False))


def _shaped(like: Recording, shape: Sequence[int]) -> Recording:
    return replace(like, data=np.broadcast_to(np.float32(0), shape))


def _finer(like: Recording, upsample: Sequence[int], is_sum: bool, is_centred: bool) -> Recording:
    """The shape and calibration of the sparse image."""
    own = dict(zip(like.header["kernel axes"], upsample, strict=True))
    factors = {n: own.get(a, 1) for n, a in enumerate(like.axes) if a in own or not is_sum}
    shape = [like.data.shape[n] * factor for n, factor in factors.items()]
    letters = "".join(like.axes[n] for n in factors)
    header = like.header | {"factors": factors}
    names = () if is_sum else like.names
    finer = replace(_shaped(like, shape), axes=letters, header=header, names=names)
    axes = {a: axis.finer(own.get(a, 1), is_centred) for a, axis in axes_of(like).items()}
    return with_axes(finer, axes)


def _plain(like: Recording) -> Recording:
    """The same of an array on the data's own grid."""
    return _finer(like, (1,) * len(like.header["kernel axes"]), False, True)


def _small(like: Recording) -> Recording:
    return _shaped(like, np.minimum(like.data.shape, 5))


def _kernel_recording(like: Recording, kernel: np.ndarray) -> Recording:
    letters = like.header["kernel axes"]
    recording = Recording(kernel.astype(np.float32), letters, header={"kernel axes": letters})
    return with_axes(recording, {a: axis._replace(origin=0) for a, axis in axes_of(like).items()})


class _Files:
    """Opens outputs under the hidden names that `hide` gives, each with the file beside it."""

    def __init__(self, hide: Callable[[Path], Path], opened: ExitStack, record: dict[str, Any]):
        self.hide = hide
        self.opened = opened
        self.record = record

    def _record_beside(self, path: Path, like: Recording) -> None:
        text = json.dumps(self.record | describe(like), indent=1)
        self.hide(Path(f"{path}.json")).write_text(text)

    def array(self, path: Path, like: Recording) -> Any:
        if not _flag(path, "KEEPS_RECORD"):
            self._record_beside(path, like)
        return self.opened.enter_context(writer_of(path).create(self.hide(path), like, self.record))

    def frames(self, path: Path, like: Recording, selected: Frames) -> Frames:
        """The part of a new array that stands for the selected part of the input."""
        factors = like.header["factors"]
        sides = ((selected.array.box[axis], factor) for axis, factor in factors.items())
        box = tuple(slice(own.start * n, own.stop * n) for own, n in sides)
        axes = [*map(like.axes.index, like.header["kernel axes"])]
        return Frames(Part(self.array(path, like), box), axes)

    def table(
        self, path: Path, style: str, like: Recording, dtype: np.dtype
    ) -> Callable[[np.ndarray], None]:
        if style == "picasso":
            columns = picasso.columns_for(like, dtype.names or ())
            self.hide(path.with_suffix(".yaml")).write_text(picasso.metadata(like, self.record))
            return self.opened.enter_context(picasso.create(self.hide(path), columns))
        letters = like.header["kernel axes"]
        count = np.prod(
            [n for n, a in zip(like.data.shape, like.axes, strict=True) if a not in letters]
        )
        names = like.names if len(like.names) == count else ()
        columns = tables.columns_for(style, dtype.names or (), like, names)
        self._record_beside(path, like)
        is_ascii = "".join(names).isascii()
        is_numbered = style == "thunderstorm"
        return self.opened.enter_context(
            tables.create(self.hide(path), columns, is_ascii, is_numbered)
        )


def _try_writing(path: Path, trial: Callable[[_Files, Path], Any], record: dict[str, Any]) -> None:
    try:
        with ExitStack() as drafts, ExitStack() as opened:
            trial(_Files(lambda own: drafts.enter_context(drafted(own)), opened, record), path)
    except (ValueError, OSError, OverflowError) as error:
        raise ValueError(f"cannot write {path}: {error}") from error


@dataclass(frozen=True)
class Outputs:
    """The files to make; None is not wanted."""

    image: Path | None
    table: Path | None
    activity: Path | None
    plot: Path | None
    kernel: Path | None
    style: str
    is_sum: bool

    @property
    def paths(self) -> list[Path]:
        paths = self.image, self.table, self.activity, self.plot, self.kernel
        return [path for path in paths if path]

    @property
    def all_paths(self) -> list[Path]:
        """With the files that go beside them."""
        arrays = (path for path in (self.image, self.activity, self.kernel) if path)
        beside = [Path(f"{path}.json") for path in arrays if not _flag(path, "KEEPS_RECORD")]
        if self.table:
            is_picasso = self.style == "picasso"
            beside.append(
                self.table.with_suffix(".yaml") if is_picasso else Path(f"{self.table}.json")
            )
        return self.paths + beside

    def _finer(self, like: Recording, upsample: Sequence[int]) -> Recording:
        return _finer(like, upsample, self.is_sum, not _flag(self.image, "IS_UNCENTRED"))

    def _check_image(self, path: Path, finer: Recording) -> list[str]:
        notes = list(getattr(writer_of(path), "check", lambda *_: [])(path, finer))
        if self.is_sum:
            require_room(finer.data.shape, 12, "lower --upsample, or leave out --sum")
        folder = next(parent for parent in resolved(path).parents if parent.exists())
        if not _flag(path, "IS_COMPACT") and finer.data.nbytes > shutil.disk_usage(folder).free:
            raise ValueError(
                f"{path} needs {finer.data.nbytes:,} bytes, which its disk lacks: write .h5 or "
                ".zarr, lower --upsample, or add --sum"
            )
        are_staggered = np.ptp(finer.header.get("delays", 0)) > 0
        if are_staggered and self.is_sum:
            raise ValueError("the traces start at different times: leave out --sum")
        if are_staggered and path.suffix.lower() not in (".sgy", ".segy"):
            notes.append("the traces start at different times, and it holds only the first one's")
        return [f"{path}: {note}" for note in notes]

    def rehearse(
        self, like: Recording, frames: Frames, upsample: Sequence[int], record: dict[str, Any]
    ) -> list[str]:
        """Write small outputs and throw them away, so that nothing fails after all the work.

        Returns sentences on what the real ones will leave out.
        """
        if self.plot and self.plot.suffix.lower() not in _PICTURES:
            raise ValueError(f"cannot draw {self.plot}: end its name in {', '.join(_PICTURES)}")
        is_hdf5 = bool(self.table and self.table.suffix.lower() in _HDF5)
        if self.style == "picasso" and not is_hdf5:
            raise ValueError("Picasso opens HDF5: end the name after --spikes in .hdf5")
        if self.table and self.style == "picasso":
            picasso.require_own_metadata(self.table)
        finer = self._finer(like, upsample)
        kernel = _kernel_recording(like, np.zeros((5,) * len(upsample)))
        notes = self._check_image(self.image, finer) if self.image else []
        plain = _plain(like)
        if self.activity:
            notes += replace(self, is_sum=False)._check_image(self.activity, plain)
        if self.kernel:
            getattr(writer_of(self.kernel), "check", lambda *_: [])(self.kernel, kernel)
        if self.kernel and frames.channels.number > 1:
            notes.append(f"{self.kernel} is the first channel's kernel: for another, add --channel")
        if is_hdf5 and self.style != "picasso":
            notes.append(f"{self.table} is a CSV file: for HDF5, add --table picasso")
        spike = np.zeros(1, catalog.table_dtype(len(upsample), frames.channels.is_named))
        trials: dict[Path | None, Callable[[_Files, Path], Any]] = {
            self.image: lambda files, path: files.array(path, _small(finer)),
            self.activity: lambda files, path: files.array(path, _small(plain)),
            self.kernel: lambda files, path: files.array(path, kernel),
            self.table: lambda files, path: files.table(path, self.style, like, spike.dtype)(spike),
            self.plot: lambda files, path: files.hide(path).touch(),
        }
        for path in self.all_paths:
            clear_drafts(path)
        for path in self.paths:
            _try_writing(path, trials[path], record)
        return notes

    def write(
        self,
        groups: Iterable[catalog.Findings],
        work: Work,
        frames: Frames,
        like: Recording,
        record: dict[str, Any],
    ) -> None:
        """No file takes its name until all are complete."""
        letters = like.header["kernel axes"]
        upsample = work.settings.upsample
        finer = self._finer(like, upsample)
        is_centred = not _flag(self.image, "IS_UNCENTRED")
        total = (
            catalog.Sum(catalog.Grid(frames.shape, upsample))
            if self.image and self.is_sum
            else None
        )
        picture = Picture(work, frames) if self.plot else None
        image = activity = None
        with ExitStack() as drafts, ExitStack() as opened:
            files = _Files(lambda path: drafts.enter_context(atomic(path)), opened, record)
            if self.image:
                image = files.frames(self.image, finer, frames)
            if self.activity:
                activity = files.frames(self.activity, _plain(like), frames)
            if self.kernel:
                kernel = _kernel_recording(like, work.settings.instrument.image())
                files.array(self.kernel, kernel)[whole(kernel.data.shape)] = kernel.data
            takers: list[Any] = [total.add] if total else []
            if self.table:
                has_constants = bool(work.settings.instrument.traces.constants)
                dtype = catalog.table_dtype(len(letters), frames.channels.is_named, has_constants)
                append = files.table(self.table, self.style, like, dtype)
                takers.append(lambda spikes: append(in_the_file(spikes, frames)))
            for group, findings in enumerate(groups):
                for take in takers:
                    take(findings.spikes)
                if picture:
                    picture.add(group, findings)
                if activity is not None:
                    work.paint_activity(activity, group, findings)
                if image is not None and total is None:
                    work.paint(image, group, findings, is_centred)
            if image is not None and total is not None:
                image.write(range(1), whole(total.image.shape), total.image[None])
            if self.plot and picture:
                picture.figure().savefig(files.hide(self.plot), dpi=100)
