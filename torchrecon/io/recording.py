"""What a file holds."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

Box = tuple[slice, ...]

# No honest compression gets past this ratio, beyond this size.
_MOST_COMPRESSION, _ALWAYS_PLAUSIBLE = 2000, 1 << 28


@dataclass(frozen=True)
class Recording:
    """An array and its calibration.

    Attributes:
        data: The values, in the file's dtype.
        axes: A letter for each axis: T (time), Z, Y, X, C (channel), S (colour), and Q for an axis
            that the file does not name.
        spacing: The distance between samples, by the letter of each axis for which the file has
            one.
        units: The unit of each spacing, such as "µm" or "s", where the file has one.
        origin: The position of the first sample, where it is not 0.
        names: A name for each trace of a table.
        header: What the file's format needs to write a result with the same headers.
    """

    data: Any
    axes: str
    spacing: dict[str, float] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    origin: dict[str, float] = field(default_factory=dict)
    names: tuple[str, ...] = ()
    header: dict[str, Any] = field(default_factory=dict, repr=False)


class RefusalError(ValueError):
    """A reader's own complaint, which already says what to do."""


@dataclass
class Sliced:
    """An array that is read, or written, a box at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Box], np.ndarray]
    store: Callable[[Box, np.ndarray], None] | None = None

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.fetch(box)

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        assert self.store is not None
        self.store(box, values)


def raw(path: Path, offset: int, dtype: Any, shape: Sequence[int], order: Any = "C") -> Sliced:
    """Uncompressed values in a file. It is mapped for one access only, so memory stays bounded."""
    dtype, shape = np.dtype(dtype), tuple(shape)
    needed, size = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if needed > size:
        raise RefusalError(
            f"it is truncated: its header declares {needed:,} bytes, and it has {size:,}; get the "
            "whole file"
        )

    def store(box: Box, values: np.ndarray) -> None:
        np.memmap(path, dtype, "r+", offset, shape, order)[box] = values

    return Sliced(
        shape,
        dtype,
        lambda box: np.array(np.memmap(path, dtype, "r", offset, shape, order)[box]),
        store,
    )


def reserve(path: Path, size: int) -> None:
    """Take a file's room now: a full disk is an error here, but a crash in a mapped write."""
    with path.open("r+b") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        else:
            file.truncate(size)


def require_plausible(shape: Sequence[int], itemsize: int, stored: int) -> None:
    """Refuse a declared size that the stored bytes cannot hold."""
    declared = math.prod(map(int, shape)) * itemsize
    if declared > max(_MOST_COMPRESSION * stored, _ALWAYS_PLAUSIBLE):
        raise RefusalError(
            f"it declares an array of shape {tuple(shape)}, {declared:,} bytes, but stores only "
            f"{stored:,}: it is truncated or damaged"
        )


def choose(shapes: Mapping[str, Sequence[int]], key: str | None) -> str:
    """The variable that a key names, or the only one. Dots and slashes both separate levels."""

    def plain(name: str) -> str:
        return name.replace("[", ".").replace("]", "").replace("/", ".").strip(".")

    arrays = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    matches = (
        arrays
        if key is None
        else [name for name in shapes if name == key]
        or [name for name in shapes if plain(name) == plain(key)]
    )
    if len(matches) == 1:
        return matches[0]
    if not arrays:
        raise RefusalError("it holds no array of numbers")
    listed = ", ".join(f"{name} ({'×'.join(map(str, shapes[name]))})" for name in arrays[:40])
    problem = "it holds several arrays" if key is None else f"it has no array {key!r}"
    raise RefusalError(
        f"{problem}: choose one with --key (key= in Python) from "
        f"{listed}{', …' * (len(arrays) > 40)}"
    )


def refuse_key(key: str | None) -> None:
    """For a format that holds one array."""
    if key is not None:
        raise RefusalError("it holds one array: leave out the key")


def describe(recording: Recording) -> dict[str, Any]:
    """The calibration, for a format that stores attributes."""
    return {name: getattr(recording, name) for name in ("axes", "spacing", "units", "origin")}


def described(data: Any, stored: Mapping[str, Any]) -> Recording:
    """The reverse of `describe`; what does not fit the data is left out."""
    axes = stored.get("axes")
    if not (isinstance(axes, str) and len(axes) == len(data.shape)):
        return Recording(data, "Q" * len(data.shape))
    spacing, units, origin = (dict(stored.get(name, {})) for name in ("spacing", "units", "origin"))
    return Recording(data, axes.upper(), spacing, units, origin)


def require_room(shape: Sequence[int], itemsize: int) -> None:
    """Refuse to load what would take more than half of the machine's memory."""
    declared = math.prod(map(int, shape)) * itemsize
    if (
        hasattr(os, "sysconf")
        and declared > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    ):
        raise RefusalError(
            f"{declared:,} bytes would not fit in memory: the command streams TIFF, NPY, HDF5, "
            "FITS, SEG-Y and Zarr"
        )
