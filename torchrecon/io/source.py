"""The input, with its axes settled."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon._checks import per_axis, require_positive
from torchrecon.io.axes import Axis, axes_of, conversion, unit_named, with_axes
from torchrecon.io.formats import open_lazily
from torchrecon.io.recording import Box, Recording, Sliced

_LETTERS = {1: "T", 2: "YX", 3: "ZYX"}


@dataclass(frozen=True)
class Source:
    """A file as an array. It travels to a worker by these fields, and is opened there."""

    path: Path
    key: str | None
    axes: str | None

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (self.path.resolve(), self.key, self.axes)

    @cached_property
    def recording(self) -> Recording:
        """With the axes as given, and colour averaged to grey."""
        recording = open_lazily(self.path, self.key)
        if self.axes is not None:
            axes, named = self.axes.upper(), self.axes.upper().replace("Q", "")
            if (
                len(axes) != len(recording.axes)
                or set(named) - set("TZCYXS")
                or len(set(named)) < len(named)
            ):
                raise ValueError(
                    f"--axes needs one letter for each axis of {recording.data.shape}: T, Z, C, "
                    "Y, X or S (colour) once each, and Q for any other"
                )
            # Planes that turn out to be frames have no spacing in time, and the reverse.
            kept = {
                was: axis
                for was, axis in axes_of(recording).items()
                if (was == "T") == (axes[recording.axes.index(was)] == "T") or not axis.unit
            }
            notes = tuple(note for note in recording.notes if "--axes" not in note)
            recording = _renamed(with_axes(replace(recording, notes=notes), kept), axes)
        return _grey(recording, self.axes is None) if "S" in recording.axes else recording

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.recording.data.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.recording.data.dtype)

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.recording.data[box]

    @property
    def signal_ndim(self) -> int:
        """The most axes that one width should serve."""
        axes = self.recording.axes
        return 1 if "T" in axes and "X" not in axes else len(axes)

    def kernel_axes(self, ndim: int) -> list[int]:
        """Those with the kernel's letters, or else the last."""
        recording, letters = self.recording, _LETTERS[ndim]
        axes, shape = recording.axes, recording.data.shape
        if ndim > len(axes):
            raise ValueError(f"a {ndim}-D kernel does not fit data of shape {shape}")
        if set(letters) <= set(axes):
            return [axes.index(letter) for letter in letters]
        if ndim < len(axes) and (
            recording.header.get("unordered") or "C" in axes[-ndim:] or (ndim == 1 and "X" in axes)
        ):
            choices = " or ".join(
                f"--axes {choice}"
                for choice in (letters.ljust(len(axes), "Q"), letters.rjust(len(axes), "Q"))
            )
            raise ValueError(
                f"it is unclear which axes of {shape} the {ndim}-D kernel acts on: give {choices}"
            )
        return list(range(len(axes) - ndim, len(axes)))

    def calibrated(self, ndim: int, spacing: Any, unit: str | None) -> Recording:
        """The recording with the kernel's letters on its axes, and the options' calibration."""
        recording, letters = self.recording, _LETTERS[ndim]
        renamed = dict(zip(self.kernel_axes(ndim), letters, strict=True))
        recording = _renamed(
            recording,
            "".join(
                renamed.get(n, "Q" if letter in letters else letter)
                for n, letter in enumerate(recording.axes)
            ),
        )
        require_positive(spacing, "--spacing")
        axes, sizes = axes_of(recording), per_axis(spacing, ndim, "--spacing")
        for letter, size in zip(letters, sizes, strict=True):
            if size or letter in axes:
                axes[letter] = _as_told(axes.get(letter, Axis(1)), size, unit)
        if "delays" in recording.header and (
            factor := conversion("s", axes.get("T", Axis(1)).unit)
        ):
            axes["T"] = axes["T"]._replace(origin=factor * recording.header["delays"][0])
        return with_axes(
            replace(recording, header=recording.header | {"kernel axes": letters}), axes
        )


def _as_told(axis: Axis, size: float | None, unit: str | None) -> Axis:
    """A size scales the whole axis, origin and all. A known unit alone converts it."""
    unit = axis.unit if unit is None else unit_named(unit)
    if size:
        return axis.scaled(size / abs(axis.step), unit)
    factor = 1 if axis.unit in ("", unit) else conversion(axis.unit, unit)
    if factor is None:
        raise ValueError(f"cannot convert the file's {axis.unit} to {unit}: give --spacing too")
    return axis.scaled(factor, unit)


def _renamed(recording: Recording, letters: str) -> Recording:
    """Each axis takes its calibration along to its new letter."""
    old, pairs = axes_of(recording), zip(recording.axes, letters, strict=True)
    axes = {new: old[was] for was, new in pairs if was in old}
    return with_axes(replace(recording, axes=letters), axes)


def _grey(recording: Recording, is_assumed: bool) -> Recording:
    data, axis = recording.data, recording.axes.index("S")
    count = data.shape[axis]
    colours = slice(0, count - (count in (2, 4)))  # without alpha

    def fetch(box: Box) -> np.ndarray:
        return data[(*box[:axis], colours, *box[axis:])].mean(axis, dtype=np.float32)

    grey = Sliced(data.shape[:axis] + data.shape[axis + 1 :], np.dtype(np.float32), fetch)
    note = "colour was averaged to grey: to keep it apart, give --axes "
    note += recording.axes.replace("S", "Q")
    notes = recording.notes + (note,) * is_assumed
    return replace(recording, data=grey, axes=recording.axes.replace("S", ""), notes=notes)
