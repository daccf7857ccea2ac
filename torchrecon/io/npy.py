"""NumPy's NPY."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from torchrecon.io.recording import Recording, RefusalError, Sliced, refuse_key
from torchrecon.io.sizes import raw, reserve


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the dtype."""
    is_first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)


def refuse_objects(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise RefusalError(
            "it holds pickled objects, which could run code: save a plain array of numbers"
        )


def load(path: Path, key: str | None) -> Recording:
    refuse_key(key)
    with path.open("rb") as file:
        shape, is_fortran, dtype = read_header(file)
        refuse_objects(dtype)
        return Recording(
            raw(path, file.tell(), dtype, shape, "F" if is_fortran else "C"), "Q" * len(shape)
        )


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[Sliced]:
    offset = npy.open_memmap(path, "w+", np.float32, like.data.shape).offset
    reserve(path, path.stat().st_size)
    yield raw(path, offset, np.float32, like.data.shape)
