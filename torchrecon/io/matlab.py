"""MATLAB's MAT, v5 and v7.3. Both give MATLAB's order of axes, without those of length 1."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from torchrecon._checks import require_extra
from torchrecon.io.hdf5 import require_stored
from torchrecon.io.recording import Recording, choose, describe, require_plausible, require_room

KEEPS_RECORD = True
_DEEPEST = 16


def _children(item: Any) -> dict[str, Any] | None:
    """The fields of a struct or the entries of a cell, in either version; None for a leaf."""
    if hasattr(item, "keys"):
        return {name: item[name] for name in item if not name.startswith(("__", "#"))}
    if isinstance(item, list) or getattr(item, "dtype", None) == np.dtype(object):
        entries = (
            item
            if isinstance(item, list)
            else np.asarray(item).ravel("C" if hasattr(item, "file") else "F").tolist()
        )
        if hasattr(item, "file"):
            entries = [item.file[reference] for reference in entries]
        return (
            {"": entries[0]}
            if len(entries) == 1
            else {str(number): each for number, each in enumerate(entries)}
        )
    return None


def _arrays(item: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    if hasattr(item, "dtype") and hasattr(item, "file"):
        require_stored(item)
    if (children := _children(item)) is not None:
        for part, child in children.items() if depth < _DEEPEST else ():
            yield from _arrays(child, f"{name}.{part}".strip("."), depth + 1)
    elif hasattr(item, "shape") and (
        item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
    ):
        marks = getattr(item, "attrs", {})
        if (
            not hasattr(item, "toarray")
            and marks.get("MATLAB_class") != b"char"
            and "MATLAB_empty" not in marks
        ):
            yield name, item


def load(path: Path, key: str | None) -> Recording:
    is_hdf5 = io.matlab.matfile_version(path)[0] == 2
    if is_hdf5:
        contents = require_extra("h5py", "hdf5").File(path, "r")
    else:
        for _, shape, _ in io.whosmat(path):
            require_plausible(shape, 1, path.stat().st_size)
            require_room(shape, 8)
        contents = io.loadmat(path, simplify_cells=True)
    arrays, order = dict(_arrays(contents)), -1 if is_hdf5 else 1
    chosen = arrays[
        choose(
            {name: [n for n in array.shape[::order] if n != 1] for name, array in arrays.items()},
            key,
        )
    ]
    require_room(chosen.shape, chosen.dtype.itemsize)
    data = np.squeeze(chosen[()].T if is_hdf5 else chosen)
    data = data["real"] + 1j * data["imag"] if data.dtype.names else data
    # MATLAB has no habit as to which axis is time, so a stack's axes must be given.
    return Recording(data, "Q" * data.ndim, header={"unordered": True})


def check(like: Recording) -> None:
    if like.data.nbytes >= 2**31:
        raise ValueError("a MAT file holds at most 2 GB: write .h5 instead")


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[np.ndarray]:
    yield (x := np.zeros(like.data.shape, np.float32))
    io.savemat(
        path, {"x": x, "torchrecon": json.dumps(record | describe(like))}, do_compression=True
    )
