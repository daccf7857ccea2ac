"""Declared sizes, checked against the file, the memory and the disk before anything is taken."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon._memory import memory_limit
from torchrecon.io.recording import Box, RefusalError, Sliced

# No honest compression gets past this ratio, beyond this size.
_MOST_COMPRESSION, _ALWAYS_PLAUSIBLE = 2000, 1 << 28


def raw(path: Path, offset: int, dtype: Any, shape: Sequence[int], order: Any = "C") -> Sliced:
    """Uncompressed values in a file. It is mapped for one access only, so memory stays bounded."""
    dtype, shape = np.dtype(dtype), tuple(shape)
    needed, size = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if needed > size:
        raise RefusalError(
            f"it is truncated: its header declares {needed:,} bytes, and it has {size:,}; get the "
            "whole file"
        )

    def fetch(box: Box) -> np.ndarray:
        return np.array(np.memmap(path, dtype, "r", offset, shape, order)[box])

    def store(box: Box, values: np.ndarray) -> None:
        np.memmap(path, dtype, "r+", offset, shape, order)[box] = values

    return Sliced(shape, dtype, fetch, store)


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
            f"{stored:,}: it is truncated, or was never filled"
        )


def require_room(
    shape: Sequence[int],
    itemsize: int,
    cure: str = "the command streams TIFF, NPY, HDF5, FITS, SEG-Y and Zarr",
) -> None:
    """Refuse to hold what would take more than half of the memory."""
    declared = math.prod(map(int, shape)) * itemsize
    if declared > memory_limit() / 2:
        raise RefusalError(f"{declared:,} bytes would not fit in memory: {cure}")
