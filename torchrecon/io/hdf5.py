"""HDF5."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon._checks import require_extra
from torchrecon.io import nwb
from torchrecon.io.axes import Axis, describe, described, letters_of, with_axes
from torchrecon.io.recording import Recording, RefusalError, choose, plain_key
from torchrecon.io.sizes import require_plausible

KEEPS_RECORD = IS_COMPACT = True


def require_stored(dataset: Any) -> None:
    """Refuse a dataset whose values are not in its file, or cannot be unpacked."""
    if dataset.external or dataset.is_virtual:
        raise RefusalError(f"{dataset.name} points into other files: open those instead")
    require_plausible(dataset.shape, dataset.dtype.itemsize, dataset.id.get_storage_size())
    properties = dataset.id.get_create_plist()
    is_known = require_extra("h5py", "hdf5").h5z.filter_avail
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not is_known(code):
            with suppress(ImportError):
                import_module("hdf5plugin")  # which registers its filters
        if not is_known(code):
            raise RefusalError(
                f"{dataset.name} is packed with the filter {name.decode()[:20] or code}, which "
                "h5py lacks: run pip install hdf5plugin"
            )


def _is_array(item: Any) -> bool:
    return bool(getattr(item, "shape", None)) and item.dtype.kind in "biufc"


def _arrays(file: Any) -> dict[str, Any]:
    """Each array under one name: its own, or else that of a link into another file."""
    h5py, arrays = require_extra("h5py", "hdf5"), {}

    def note(name: str, item: Any) -> None:
        if _is_array(item):
            arrays[name] = item

    def follow(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink) and (item := file.get(name)) is not None:
            note(name, item)
            if isinstance(item, h5py.Group):
                item.visititems(lambda inner, member: note(f"{name}/{inner}", member))

    file.visititems(note)
    file.visititems_links(follow)
    return arrays


def _named(file: Any, key: str) -> Any:
    """What a key leads to through any links, or None."""
    for name in key, plain_key(key).replace(".", "/"):
        if (item := file.get(name)) is not None:
            return item
        with suppress(KeyError):
            if link := file.get(name, getlink=True):
                target = getattr(link, "filename", link.path)
                raise RefusalError(f"{name} is a link to {target}, which is missing: restore that")
    return None


def _plain(dataset: Any) -> Recording:
    if "calibration" in dataset.attrs and "torchrecon" in dataset.attrs:
        return described(dataset, json.loads(dataset.attrs["calibration"]))
    letters = letters_of(axis.label for axis in dataset.dims)
    # The attribute that Fiji and ilastik use.
    sizes = zip(
        "XYZ"[: dataset.ndim],
        np.ravel(dataset.attrs.get("element_size_um", []))[::-1],
        strict=False,
    )
    axes = {letter: Axis(float(size), "µm") for letter, size in sizes}
    if axes and not letters.strip("Q"):
        letters = "".join(axes)[::-1].rjust(dataset.ndim, "Q")
    return with_axes(Recording(dataset, letters), axes)


def load(path: Path, key: str | None) -> Recording:
    file = require_extra("h5py", "hdf5").File(path, "r")
    item: Any = _named(file, key) if key else None
    if not _is_array(item) and not nwb.is_series(item):
        items = (nwb.is_nwb(file) and nwb.series_among(file, key)) or _arrays(file)
        arrays = {
            name: each["data"] if nwb.is_series(each) else each for name, each in items.items()
        }
        item = items[choose({name: each.shape for name, each in arrays.items()}, key)]
    # A link leads away from the series that gives the data its times.
    series = item if nwb.is_series(item) else item.parent
    if key and _is_array(item) and key.rstrip("/").endswith("/data"):
        series = file.get(key.rstrip("/").removesuffix("/data"), series)
    is_timed = nwb.is_series(series) and item in (series, series["data"])
    dataset = series["data"] if is_timed else item
    require_stored(dataset)
    recording = nwb.recording_of(series) if is_timed else _plain(dataset)
    return replace(recording, header={"files": [path, Path(dataset.file.filename)]})


def check(path: Path, like: Recording) -> list[str]:
    require_extra("h5py", "hdf5")
    return []


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[Any]:
    with require_extra("h5py", "hdf5").File(path, "w") as file:
        dataset = file.create_dataset(
            "x", like.data.shape, "f4", compression="gzip", compression_opts=1
        )
        dataset.attrs.update(calibration=json.dumps(describe(like)), torchrecon=json.dumps(record))
        for axis, letter in zip(dataset.dims, like.axes, strict=True):
            axis.label = letter.lower()
        yield dataset
