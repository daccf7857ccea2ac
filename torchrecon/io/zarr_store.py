"""Zarr, with the axes and scales of OME-Zarr."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon._checks import require_extra
from torchrecon.io.recording import (
    Recording,
    RefusalError,
    choose,
    describe,
    described,
    refuse_key,
    require_room,
)

KEEPS_RECORD = True
_CHUNK = 1 << 20
# A chunk that is absent counts as filled, so the size on disk proves nothing.
_LARGEST = 1 << 50


def load(path: Path, key: str | None) -> Recording:
    zarr = require_extra("zarr", "dask")
    array, stored = zarr.open(path, mode="r"), {}
    if isinstance(array, zarr.Group):
        pyramid = array.attrs.get("ome", array.attrs).get("multiscales", [{}])[0]
        levels = {level["path"]: level for level in pyramid.get("datasets", [])}
        members = {
            name: item.shape for name, item in array.members(None) if isinstance(item, zarr.Array)
        }
        name = choose(members, key or next(iter(levels), None))
        array = array[name]
        if name in levels and all(isinstance(axis, dict) for axis in pyramid.get("axes", [0])):
            axes = {axis["name"][0].upper(): axis.get("unit") for axis in pyramid["axes"]}
            scales = dict(
                zip(axes, levels[name]["coordinateTransformations"][0]["scale"], strict=True)
            )
            units = {
                a: {"micrometer": "µm", "nanometer": "nm", "second": "s"}.get(u, u)
                for a, u in axes.items()
                if u
            }
            stored = {
                "axes": "".join(axes),
                "spacing": {axis: scales[axis] for axis in units},
                "units": units,
            }
    else:
        refuse_key(key)
    require_room(array.chunks, array.dtype.itemsize)
    if array.nbytes > _LARGEST:
        raise RefusalError(f"it declares the shape {array.shape}, which is more than a petabyte")
    return described(array, stored or dict(array.attrs))


def check(like: Recording) -> None:
    require_extra("zarr", "dask")


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[Any]:
    chunks = list(like.data.shape)
    while np.prod(chunks, dtype=float) > _CHUNK:  # frames first, so that a job writes whole chunks
        lead = [
            axis
            for axis, letter in enumerate(like.axes)
            if letter not in like.header["kernel axes"] and chunks[axis] > 1
        ]
        axis = lead[0] if lead else int(np.argmax(chunks))
        chunks[axis] = -(-chunks[axis] // 2)
    attributes = describe(like) | {"torchrecon": record}
    yield require_extra("zarr", "dask").create_array(
        path, shape=like.data.shape, chunks=tuple(chunks), dtype="f4", attributes=attributes
    )
