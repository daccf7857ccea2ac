"""MATLAB's MAT, v4 to v7.3. All give MATLAB's order of axes, without those of length 1."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from torchrecon._checks import require_extra
from torchrecon.io.axes import describe, described
from torchrecon.io.hdf5 import require_stored
from torchrecon.io.recording import Recording, RefusalError, choose, plain_key
from torchrecon.io.sizes import require_plausible, require_room

KEEPS_RECORD = IS_COMPACT = True
_DEEPEST = 16
# What a variable is read as if it is a string, a table, a sparse matrix or the like.
_FOREIGN = object()


def _is_foreign(item: Any) -> bool:
    marks = getattr(item, "attrs", {})
    if "MATLAB_sparse" in marks or "MATLAB_object_decode" in marks:
        return True
    return item is _FOREIGN or sparse.issparse(item) or isinstance(item, io.matlab.MatlabOpaque)


def _children(item: Any) -> dict[str, Any] | None:
    """The fields of a struct or the entries of a cell, in either version; None for a leaf."""
    if hasattr(item, "keys"):
        return {name: item[name] for name in item if not name.startswith(("__", "#"))}
    if isinstance(item, list):
        entries = item
    elif getattr(item, "dtype", None) != np.dtype(object):
        return None
    elif hasattr(item, "file"):
        require_stored(item)
        entries = [item.file[reference] for reference in np.ravel(item)]
    else:
        entries = item.ravel("F").tolist()
    return {"": entries[0]} if len(entries) == 1 else {str(n): e for n, e in enumerate(entries)}


def _leaves(item: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """The arrays of numbers and the foreign variables within an item, by their names."""
    marks = getattr(item, "attrs", {})
    if _is_foreign(item):
        yield name, _FOREIGN
    elif (children := _children(item)) is not None:
        for part, child in children.items() if depth < _DEEPEST else ():
            yield from _leaves(child, f"{name}.{part}".strip("."), depth + 1)
    elif hasattr(item, "shape") and marks.get("MATLAB_class") != b"char":
        is_numeric = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
        if is_numeric and "MATLAB_empty" not in marks:
            yield name, item


def _variables(path: Path, key: str | None) -> dict[str, Any]:
    """Those of a v5 file that the key may lie in. No other is unpacked, so none is in the way."""
    require_room([path.stat().st_size], 1)
    with path.open("rb") as file:
        # Before SciPy 1.15, it was documented under this module's name alone.
        module = io.matlab if hasattr(io.matlab, "varmats_from_mat") else io.matlab._mio5
        streams = dict(module.varmats_from_mat(file))
    wanted = key and plain_key(key).partition(".")[0]
    variables = {}
    for name, stream in streams.items():
        if not name or (wanted in streams and name not in (wanted, "torchrecon")):
            continue
        try:
            ((_, shape, kind),) = io.whosmat(stream)
        except TypeError:  # an object has no shape, and its name is unknown to SciPy
            shape, kind = (), "sparse"
        # SciPy calls a sparse mask "logical" too, and only its size gives it away.
        if kind == "sparse" or (
            kind == "logical" and math.prod(shape) > 2000 * len(stream.getvalue())
        ):
            variables[name] = _FOREIGN
            continue
        require_plausible(shape, 1, path.stat().st_size)
        require_room(shape, 8)
        variables[name] = io.loadmat(stream, simplify_cells=True)[name]
    return variables


def load(path: Path, key: str | None) -> Recording:
    with path.open("rb") as file:
        if file.read(19) == b"# Created by Octave":
            raise RefusalError("Octave's text format is not supported: save it with save -v7")
    version = io.matlab.matfile_version(path)[0]
    is_hdf5 = version == 2
    if is_hdf5:
        contents = require_extra("h5py", "hdf5").File(path, "r")
    else:
        contents = _variables(path, key) if version else io.loadmat(path, simplify_cells=True)
    leaves = dict(_leaves(contents))
    arrays = {name: leaf for name, leaf in leaves.items() if leaf is not _FOREIGN}
    if leaves and (not arrays or (key and leaves.get(plain_key(key)) is _FOREIGN)):
        raise RefusalError(
            "tables, strings, objects and sparse matrices are not supported: save a plain array, "
            "from full or table2array"
        )
    order = -1 if is_hdf5 else 1
    shapes = {name: [n for n in array.shape[::order] if n != 1] for name, array in arrays.items()}
    chosen = arrays[name := choose(shapes, key)]
    if is_hdf5:
        require_stored(chosen)
    require_room(chosen.shape, chosen.dtype.itemsize)
    data = np.squeeze(chosen[()].T if is_hdf5 else chosen)
    data = data["real"] + 1j * data["imag"] if data.dtype.names else data
    record = contents.get("torchrecon")
    if name == "x" and isinstance(record, str) and record.startswith('{"version"'):
        return described(data, json.loads(record))
    # MATLAB has no habit as to which axis is time, so a stack's axes must be given.
    return Recording(data, "Q" * data.ndim, header={"unordered": True})


def check(path: Path, like: Recording) -> list[str]:
    if like.data.nbytes >= 2**31:
        raise ValueError("a MAT file holds at most 2 GB: write .h5 instead")
    require_room(like.data.shape, 12, "write .h5 instead")
    return []


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[np.ndarray]:
    yield (x := np.zeros(like.data.shape, np.float32))
    variables = {"x": x, "torchrecon": json.dumps(record | describe(like))}
    io.savemat(path, variables, appendmat=False, do_compression=True)
