"""A folder with a file for each frame."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchrecon.io.formats import open_lazily
from torchrecon.io.recording import Box, Recording, RefusalError, Sliced

_FRAMES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".npy", ".fits")


def _natural(path: Path) -> list[str | int]:
    """Puts frame2 before frame10."""
    return [
        int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name.lower())
    ]


def load(path: Path, key: str | None) -> Recording:
    """The key is a pattern such as "red_*.tif"."""
    files = sorted(
        (
            f
            for f in path.glob(key or "*")
            if f.suffix.lower() in _FRAMES and not f.name.startswith(".")
        ),
        key=_natural,
    )
    kinds = sorted({f"*{file.suffix}" for file in files})
    if len(kinds) != 1:
        raise RefusalError(
            "it holds frames of several kinds: choose one with --key (key= in Python) from "
            f"{', '.join(kinds)}"
            if kinds
            else "it holds no TIFF, PNG, JPEG, NPY or FITS frame"
        )
    first = open_lazily(files[0])

    def frame(file: Path, box: Box) -> np.ndarray:
        data = open_lazily(file).data
        if (data.shape, data.dtype) != (first.data.shape, first.data.dtype):
            raise RefusalError(
                f"{file.name} holds {data.dtype} {data.shape}, but {files[0].name} holds "
                f"{first.data.dtype} {first.data.shape}: pick alike frames with a --key pattern"
            )
        return data[box]

    data = Sliced(
        (len(files), *first.data.shape),
        first.data.dtype,
        lambda box: np.stack([frame(file, box[1:]) for file in files[box[0]]]),
    )
    return replace(
        first, data=data, axes=("Q" if "T" in first.axes else "T") + first.axes, header={}
    )
