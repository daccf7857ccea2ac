"""Zarr, with the axes and transformations of OME-Zarr."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon._checks import require_extra
from torchrecon._folders import is_zarr
from torchrecon.io.axes import Axis, describe, described, letters_of, with_axes
from torchrecon.io.recording import Recording, RefusalError, choose, refuse_key
from torchrecon.io.sizes import require_room

KEEPS_RECORD = IS_COMPACT = True
_CHUNK = 1 << 20
# A chunk that is absent counts as filled, so the size on disk proves nothing.
_LARGEST = 1 << 50


def _open(path: Path) -> Any:
    try:
        return require_extra("zarr", "dask").open(path, mode="r")
    except (ValueError, KeyError) as error:
        if "codec" not in f"{error!r}".lower():
            raise
        raise RefusalError(
            f"it uses a codec that is not installed ({error}): install the package that has it"
        ) from error


def _pyramids(group: Any) -> list[dict[str, Any]]:
    return list(group.attrs.get("ome", group.attrs).get("multiscales", []))


def _level_of(folder: Path) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """The image that lists the array in this folder as one of its levels, and that entry."""
    for parent in folder.parents[:2]:
        for pyramid in _pyramids(_open(parent)) if is_zarr(parent) else ():
            for level in pyramid.get("datasets", []):
                if parent / level["path"] == folder:
                    return pyramid, level
    return None


def _steps(changes: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Transformations, with each sequence taken apart."""
    for change in changes:
        yield from _steps(change["transformations"]) if change["type"] == "sequence" else [change]


def _system_of(pyramid: dict[str, Any], level: dict[str, Any]) -> Any:
    """From version 0.6, the axes of the coordinate system that a level is mapped to, or None."""
    outputs = [change.get("output") for change in level.get("coordinateTransformations", [])]
    names = [each.get("name") if isinstance(each, dict) else each for each in outputs]
    systems = (each for each in pyramid["coordinateSystems"] if each.get("name") in names)
    return next((each.get("axes") for each in systems), None)


def _from_ome(array: Any, pyramid: dict[str, Any], level: dict[str, Any]) -> Recording:
    """The level's own transformations come first, and then those of the whole image."""
    changes = level.get("coordinateTransformations", [])
    if "coordinateSystems" in pyramid:  # the image's own then lead to other systems
        listed = _system_of(pyramid, level)
    else:
        changes = changes + pyramid.get("coordinateTransformations", [])
        is_early = pyramid.get("version", "0.1") in ("0.1", "0.2")  # which fixed the order
        listed = pyramid.get("axes", "tczyx"[-array.ndim :] if is_early else None)
    if listed is None or len(listed) != array.ndim:
        note = "its OME metadata do not name its axes in a known way: give --axes and --spacing"
        return Recording(array, "Q" * array.ndim, notes=(note,))
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    kinds = (a["type"] if a.get("type") in ("time", "channel") else a["name"] for a in axes)
    letters, steps, origins = letters_of(kinds), np.ones(array.ndim), np.zeros(array.ndim)
    for change in _steps(changes):
        if change["type"] != "identity" and not {"scale", "translation"} & change.keys():
            note = f"its transformation of type {change['type']} is not supported: give --spacing"
            return Recording(array, letters, notes=(note,))
        scale = np.asarray(change.get("scale", 1))
        steps, origins = steps * scale, origins * scale + change.get("translation", 0)
    found = map(Axis, steps, (axis.get("unit") or "" for axis in axes), origins)
    known = {
        a: axis for a, axis in zip(letters, found, strict=True) if axis != Axis(1) and a != "C"
    }
    return with_axes(Recording(array, letters), known)


def load(path: Path, key: str | None) -> Recording:
    array, folder = _open(path), path.absolute()
    if hasattr(array, "members"):
        members = {name: item for name, item in array.members(None) if hasattr(item, "shape")}
        finest = {
            f"{name}/{pyramid['datasets'][0]['path']}".lstrip("/"): None
            for name, group in (("", array), *array.groups())
            for pyramid in _pyramids(group)[:1]
        }
        offered = {name: members[name] for name in finest if name in members and key is None}
        name = choose({n: item.shape for n, item in (offered or members).items()}, key)
        array, folder = members[name], folder / name
    else:
        refuse_key(key)
    require_room(array.chunks, array.dtype.itemsize)
    if array.nbytes > _LARGEST:
        raise RefusalError(f"it declares the shape {array.shape}, which is more than a petabyte")
    if level := _level_of(folder):
        return _from_ome(array, *level)
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return described(array, {"axes": letters_of(names or ())} | dict(array.attrs))


def check(path: Path, like: Recording) -> list[str]:
    require_extra("zarr", "dask")
    return []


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
    yield require_extra("zarr", "dask").create_array(
        path,
        shape=like.data.shape,
        chunks=tuple(chunks),
        dtype="f4",
        attributes=describe(like) | {"torchrecon": record},
        dimension_names=[None if letter == "Q" else letter.lower() for letter in like.axes],
    )
