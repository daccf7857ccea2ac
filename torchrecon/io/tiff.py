"""TIFF, with the metadata of ImageJ and OME."""

import json
import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from torchrecon.io.recording import (
    Box,
    Recording,
    RefusalError,
    Sliced,
    choose,
    describe,
    described,
    raw,
    require_plausible,
    require_room,
    reserve,
)

KEEPS_RECORD = True
_CENTIMETRE = 3
_IMAGEJ_ORDER = "T?Z?C?YX"


@contextmanager
def _strictly() -> Iterator[None]:
    """tifffile logs a broken chain of pages and goes on, which would lose frames in silence."""
    errors: list[str] = []

    def note(entry: logging.LogRecord) -> bool:
        message = entry.getMessage()
        if entry.levelno >= logging.ERROR or re.search(
            "corrupt|invalid (page )?offset|failed to reshape|missing", message
        ):
            errors.append(message)
        return False

    logging.getLogger("tifffile").addFilter(note)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeFilter(note)
    if errors:
        raise ValueError(errors[0])


def load(path: Path, key: str | None) -> Recording:
    with _strictly():
        file = tifffile.TiffFile(path)
        try:
            number = int(choose({str(n): each.shape for n, each in enumerate(file.series)}, key))
            series = file.series[number]
            require_plausible(series.shape, series.dtype.itemsize, path.stat().st_size)
            data = _values(path, file, series)
            recording = _calibrated(file, series, number, data)
        finally:
            file.close()
    return recording


def _values(path: Path, file: Any, series: Any) -> Sliced:
    if series.dataoffset is not None:
        return raw(path, series.dataoffset, series.dtype.newbyteorder(file.byteorder), series.shape)
    shape, page_shape, lock = series.shape, series.keyframe.shape, threading.Lock()
    require_room(page_shape, series.dtype.itemsize)
    last = series[len(series) - 1]
    if (
        last is None
        or max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
        > last.parent.filehandle.size
    ):
        raise RefusalError("it is truncated: its last frame is missing; get the whole file")
    lead = next(n for n in range(len(shape) + 1) if math.prod(shape[:n]) == len(series))
    pages = np.arange(len(series)).reshape(shape[:lead])

    def fetch(box: Box) -> np.ndarray:
        with lock, _strictly():
            file.filehandle.open()
            try:
                planes = [
                    series.asarray(key=int(page)).reshape(shape[lead:])[box[lead:]].copy()
                    for page in pages[box[:lead]].flat
                ]
            finally:
                file.filehandle.close()
        return np.stack(planes).reshape(pages[box[:lead]].shape + planes[0].shape)

    return Sliced(shape, series.dtype, fetch)


def _calibrated(file: Any, series: Any, number: int, data: Sliced) -> Recording:
    if file.is_shaped and "torchrecon" in (stored := file.shaped_metadata[number]):
        return described(data, stored)
    axes = re.sub("[^TZCYXS]", "Q", series.axes)
    found: dict[str, tuple[float, str]] = {}
    page, imagej = series.keyframe, file.imagej_metadata or {}
    unit = str(imagej.get("unit", "")).replace("\\u00B5", "µ")
    unit = "µm" if unit in ("um", "micron", "microns") else unit
    if file.is_ome:
        pixels = (
            ElementTree.fromstring(file.ome_metadata).findall("{*}Image/{*}Pixels")[number].attrib
        )
        for axis, name in zip(
            "XYZT",
            ("PhysicalSizeX", "PhysicalSizeY", "PhysicalSizeZ", "TimeIncrement"),
            strict=True,
        ):
            if name in pixels:
                found[axis] = (
                    float(pixels[name]),
                    pixels.get(f"{name}Unit", "s" if axis == "T" else "µm"),
                )
    elif unit not in ("", "pixel") or page.resolutionunit == _CENTIMETRE:
        # Dots per inch are a printer's default, not a calibration.
        found = {
            axis: (1 / count, unit) if unit else (1e4 / count, "µm")
            for axis, count in zip("XY", page.resolution, strict=True)
            if count
        }
    if "spacing" in imagej:
        found["Z"] = abs(float(imagej["spacing"])), unit
    if imagej.get("finterval"):
        found["T"] = float(imagej["finterval"]), str(imagej.get("tunit", "s"))
    found = {axis: value for axis, value in found.items() if axis in axes}
    return Recording(
        data, axes, {a: v[0] for a, v in found.items()}, {a: v[1] for a, v in found.items() if v[1]}
    )


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[Sliced]:
    """For ImageJ or OME where the axes allow, and else with tifffile's own metadata."""
    shape, spacing, units = like.data.shape, like.spacing, like.units
    axes = (
        like.axes.replace("Q", "T")
        if like.axes.count("Q") == 1 and "T" not in like.axes
        else like.axes
    )
    options: dict[str, Any] = {
        "metadata": describe(like) | {"torchrecon": record},
        "bigtiff": 4 * math.prod(shape) > 2**32 - 2**25,
    }
    if ".ome." in path.name.lower() and axes.endswith("YX") and "Q" not in axes:
        options.update(ome=True, metadata={"axes": axes, "Description": json.dumps(record)})
        for axis, value in spacing.items():
            name = "TimeIncrement" if axis == "T" else f"PhysicalSize{axis}"
            options["metadata"] |= {name: value} | (
                {f"{name}Unit": units[axis]} if axis in units else {}
            )
    elif re.fullmatch(_IMAGEJ_ORDER, axes) and not options["bigtiff"]:
        known = {
            "unit": units.get("X", "").replace("µ", "u"),
            "spacing": spacing.get("Z"),
            "finterval": spacing.get("T"),
            "tunit": units.get("T"),
        }
        options.update(
            imagej=True,
            metadata={"axes": axes, "Info": json.dumps(record)}
            | {k: v for k, v in known.items() if v},
        )
        options["resolution"] = (1 / spacing.get("X", 1), 1 / spacing.get("Y", 1))
    offset, _ = tifffile.imwrite(
        path,
        shape=shape,
        dtype="<f4",
        byteorder="<",
        photometric="minisblack",
        returnoffset=True,
        **options,
    )  # type: ignore[misc]
    reserve(path, path.stat().st_size)
    yield raw(path, offset, "<f4", shape)
