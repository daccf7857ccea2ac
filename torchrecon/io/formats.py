"""Choosing a file's format.

A format is a module with `load(path, key)`, which returns a `Recording` whose data may be lazy. One
that can be written also has `create(path, like, record)`: a context that yields an array to fill,
with the shape and calibration of `like`. It sets `KEEPS_RECORD` if it stores the record itself, and
may refuse a result beforehand in `check(like)`.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from torchrecon.io.recording import Recording, RefusalError, Sliced, require_room

_SUFFIXES = {
    "tiff": ".tif .tiff .btf .tf8 .stk .lsm",
    "pictures": ".png .jpg .jpeg",
    "npy": ".npy",
    "npz": ".npz",
    "matlab": ".mat",
    "hdf5": ".h5 .hdf5 .hdf .nwb",
    "fits": ".fits .fit .fts .fz .fits.gz",
    "segy": ".sgy .segy",
    "text": ".csv .tsv .txt .dat",
    "zarr_store": ".zarr",
}
_READ_ONLY = (".gz", ".fz", ".nwb", ".stk", ".lsm")


def format_of(path: Path, writing: bool = False) -> Any:
    """The module for a path's format."""
    for name, suffixes in _SUFFIXES.items():
        if path.name.lower().endswith(tuple(suffixes.split())):
            module = import_module(f"torchrecon.io.{name}")
            if not writing or (
                hasattr(module, "create") and not path.name.lower().endswith(_READ_ONLY)
            ):
                return module
    if writing:
        raise ValueError(
            f"cannot write {path}: end its name in .tif, .npy, .h5, .fits, .sgy, .mat, .csv or "
            ".zarr"
        )
    if path.is_dir():
        is_zarr = any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))
        return import_module(f"torchrecon.io.{'zarr_store' if is_zarr else 'folder'}")
    raise ValueError(
        f"cannot tell the format of {path}: its name must end in one of "
        f"{' '.join(_SUFFIXES.values())}"
    )


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Libraries fail on a damaged file in many ways. Report all alike, with the file's name."""
    try:
        yield
    except (ImportError, PermissionError):
        raise
    except RefusalError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise ValueError(
            f"cannot read {path}: it is truncated, damaged or of another format ({cause})"
        ) from error


def open_lazily(path: str | os.PathLike[str], key: str | None = None) -> Recording:
    """As `read`, but the data is read a box at a time where the format allows."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    module = format_of(path)
    with _naming(path):
        recording = module.load(path, key)
        data = recording.data
        if data.dtype.kind not in "biufc" or 0 in data.shape or not data.shape:
            raise RefusalError(
                f"it holds {data.dtype} of shape {data.shape}, which is no array of numbers"
            )

    def fetch(box: tuple[slice, ...]) -> Any:
        with _naming(path):
            return data[box].astype(data.dtype.newbyteorder("="), copy=False)

    return replace(recording, data=Sliced(tuple(data.shape), data.dtype.newbyteorder("="), fetch))


def read(path: str | os.PathLike[str], key: str | None = None) -> Recording:
    """Read a file, or a folder of frames, into a NumPy array with its axes and spacing.

    The formats are TIFF, PNG, JPEG, NPY, NPZ, MAT, HDF5, FITS, SEG-Y, CSV or text, and Zarr. `key`
    names the array in a file of several, as in "exp_data.time_data". Nothing is unpickled.

    Example:
        >>> _ = open("cell.csv", "w").write("time;cell\\n0,0;1,5\\n0,1;2,5\\n0,2;2,0\\n")
        >>> recording = tr.io.read("cell.csv")
        >>> recording.data, recording.axes, recording.spacing
        (array([1.5, 2.5, 2. ]), 'T', {'T': 0.1})
    """
    recording = open_lazily(path, key)
    data = recording.data
    with _naming(Path(path)):
        require_room(data.shape, data.dtype.itemsize)
    return replace(recording, data=data[tuple(slice(0, n) for n in data.shape)])
