"""The input, with its axes settled."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon._checks import per_axis, require_positive
from torchrecon.io.formats import open_lazily
from torchrecon.io.recording import Recording, Sliced
from torchrecon.pipeline.frames import Frames

_LETTERS = {1: "T", 2: "YX", 3: "ZYX"}


@dataclass(frozen=True)
class Source:
    """A file and how to read it. It travels to a worker by these fields, and is opened there."""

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
            recording = replace(recording, axes=axes)
        return _grey(recording) if "S" in recording.axes else recording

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

    def frames(self, ndim: int) -> Frames:
        return Frames(self.recording.data, self.kernel_axes(ndim))

    def calibrated(self, ndim: int, spacing: Any, unit: str | None) -> Recording:
        """The recording with the kernel's letters on its axes, and the options' calibration."""
        recording, letters = self.recording, _LETTERS[ndim]
        renamed = dict(zip(self.kernel_axes(ndim), letters, strict=True))
        axes = "".join(
            renamed.get(n, "Q" if letter in letters else letter)
            for n, letter in enumerate(recording.axes)
        )
        kept: list[dict[str, Any]] = [
            {
                axes[n]: own[old]
                for n, old in enumerate(recording.axes)
                if old in own and axes[n] != "Q"
            }
            for own in (recording.spacing, recording.units, recording.origin)
        ]
        require_positive(spacing, "--spacing")
        if spacing is not None:
            kept[0].update(zip(letters, per_axis(spacing, ndim, "--spacing"), strict=True))
        if unit is not None:
            kept[1].update(dict.fromkeys(letters, "µm" if unit == "um" else unit))
        return Recording(
            recording.data,
            axes,
            kept[0],
            kept[1],
            kept[2],
            recording.names,
            recording.header | {"kernel axes": letters},
        )


def _grey(recording: Recording) -> Recording:
    data, axis = recording.data, recording.axes.index("S")
    colours = slice(0, 3 if data.shape[axis] >= 3 else 1)  # without alpha

    def fetch(box: tuple[slice, ...]) -> np.ndarray:
        return data[(*box[:axis], colours, *box[axis:])].mean(axis, dtype=np.float32)

    grey = Sliced(data.shape[:axis] + data.shape[axis + 1 :], np.dtype(np.float32), fetch)
    return replace(recording, data=grey, axes=recording.axes.replace("S", ""))
