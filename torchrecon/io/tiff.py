"""TIFF: which pages are the data, and reading and writing them."""

import json
import logging
import math
import re
import struct
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchrecon.io import tiff_axes
from torchrecon.io.recording import Box, Recording, RefusalError, Sliced, choose
from torchrecon.io.sizes import raw, require_plausible, require_room, reserve

KEEPS_RECORD = True
_RESAVE = "save it uncompressed, for example with Fiji"

# tifffile logs a broken file and goes on. The checks below find and report that themselves.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def _truncated(what: str) -> RefusalError:
    return RefusalError(f"it is truncated: {what}; get the whole file")


def _require_whole_chain(file: Any) -> None:
    """The last page points to no other, unless the rest of the file is lost."""
    if file.is_scanimage or file.is_lsm or file.is_ndpi:  # whose pointers overflow by design
        return
    count, handle = len(file.pages), file.filehandle
    handle.seek(file.pages.next_page_offset)
    pointer = handle.read(file.tiff.offsetsize)
    if len(pointer) < file.tiff.offsetsize or struct.unpack(file.tiff.offsetformat, pointer)[0]:
        raise _truncated(f"it breaks off after page {count}")


def _require_declared_pages(file: Any, series: Any) -> None:
    declared = (file.imagej_metadata or {}).get("images", 0)
    if series.kind == "generic" and declared > len(file.pages):
        raise _truncated(f"it declares {declared} frames, and holds {len(file.pages)}")


def _require_decodable(page: Any) -> None:
    if page.dtype is None:
        kind = getattr(page.sampleformat, "name", page.sampleformat)
        raise RefusalError(f"{page.bitspersample}-bit {kind} samples are not supported: {_RESAVE}")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise RefusalError(f"its compression, {name}, is not supported: {_RESAVE}")


def _appended_frames(file: Any) -> list[Any]:
    """All pages, if tifffile wrote them as a run of alike series; else none.

    It takes quadratic time to list very many series, so the pages are walked instead.
    """
    first = file.pages.first
    if not (file.is_shaped and first.shaped_description.startswith("{")):
        return []
    stated = json.loads(first.shaped_description)
    shape = tuple(stated["shape"])
    is_frames = first.shape in (shape, shape[1:]) and not {"name", "truncated"} & stated.keys()
    if not is_frames or math.prod(shape) >= len(file.pages) * first.size:
        return []
    frames = []
    for number, page in enumerate(file.pages):
        if page.hash != first.hash:
            return []
        places = {"dataoffsets": page.dataoffsets, "databytecounts": page.databytecounts}
        frames.append(
            tifffile.TiffFrame(file, number, offset=page.offset, keyframe=first, **places)
        )
    return frames


def _parents(series: Any) -> set[Any]:
    """The files that its pages lie in."""
    pages = series if series.is_multifile else [series[0]]
    return {page.parent for page in pages if page is not None}


def _chosen(file: Any, key: str | None) -> int:
    """The number of the series to read. A thumbnail or a sibling file's series needs a key."""
    offered = dict(enumerate(file.series))
    own = {
        number: series
        for number, series in offered.items()
        if key is None and not series.keyframe.is_reduced and file in _parents(series)
    }
    return int(choose({str(number): each.shape for number, each in (own or offered).items()}, key))


def _page_by_page(pages: Sequence[Any], shape: tuple[int, ...]) -> Sliced:
    """Each page is read from the file that it lies in."""
    dtype, lock = pages[0].keyframe.dtype, threading.Lock()
    stored = sum(parent.filehandle.size for parent in {page.parent for page in pages})
    require_plausible(shape, dtype.itemsize, stored)
    require_room(pages[0].keyframe.shape, dtype.itemsize)
    for page in pages:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=math.inf) > page.parent.filehandle.size:
            raise _truncated(f"{page.parent.filename} ends within a frame")
    if math.prod(shape) != len(pages) * math.prod(pages[0].keyframe.shape):
        raise _truncated(f"it declares the shape {shape}, and holds {len(pages)} pages")
    lead = next(n for n in range(len(shape) + 1) if math.prod(shape[:n]) == len(pages))
    numbers = np.arange(len(pages)).reshape(shape[:lead])

    def fetch(box: Box) -> np.ndarray:
        wanted = [pages[int(number)] for number in numbers[box[:lead]].flat]
        with lock, ExitStack() as opened:
            for handle in {page.parent.filehandle for page in wanted}:
                handle.open()
                opened.enter_context(closing(handle))
            planes = [page.asarray().reshape(shape[lead:])[box[lead:]].copy() for page in wanted]
        return np.stack(planes).reshape(numbers[box[:lead]].shape + planes[0].shape)

    return Sliced(shape, dtype, fetch)


def _values(file: Any, series: Any) -> tuple[Sliced, list[Path]]:
    """The data, and the files that it lies in."""
    path = Path(file.filehandle.path)
    if _parents(series) == {file} and series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(file.byteorder)
        return raw(path, series.dataoffset, dtype, series.shape), [path]
    pages = list(series)
    if missing := sum(page is None for page in pages):
        raise RefusalError(
            f"{missing} of its {len(pages)} frames are missing: if it is one file of several, put "
            "them all in one folder under their original names"
        )
    siblings = [Path(parent.filehandle.path) for parent in _parents(series) - {file}]
    return _page_by_page(pages, series.shape), [path, *sorted(siblings)]


def _with_letters(data: Sliced, axes: str, page: Any, may_be_frames: bool) -> Recording:
    """Several samples a pixel are colour, channels or frames."""
    letters, notes = re.sub("[^TZCYXS]", "Q", axes), []
    if page.photometric in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.MINISWHITE):
        letter = "S" if page.samplesperpixel == 2 and any(page.extrasamples) else "C"  # or alpha
    elif may_be_frames and page.axes == "SYX":
        letter = "Q"
        notes.append(
            f"its {page.samplesperpixel} planes were taken as frames: if they are colours, give "
            f"--axes {letters}"
        )
    else:
        letter = "C" if page.samplesperpixel > 4 else "S"
    letter = "Q" if letter == "C" and "C" in letters else letter
    return Recording(data, letters.replace("S", letter), notes=tuple(notes))


def load(path: Path, key: str | None) -> Recording:
    with tifffile.TiffFile(path) as file:
        if len(file.pages) == 0:
            raise _truncated("it has no page")
        _require_decodable(first := file.pages.first)
        _require_whole_chain(file)
        if key is None and (frames := _appended_frames(file)):
            data = _page_by_page(frames, (len(frames), *first.shape))
            recording = _with_letters(data, "T" + first.axes, first, may_be_frames=True)
            return tiff_axes.calibrated(recording, file, first, 0, {})
        series = file.series[number := _chosen(file, key)]
        _require_decodable(series.keyframe)
        _require_declared_pages(file, series)
        data, files = _values(file, series)
        stated = (file.shaped_metadata or ())[number] if series.kind == "shaped" else {}
        # tifffile stores three or four frames as planes of colour, unless it is told otherwise.
        may_be_frames = bool(stated) and "S" not in stated.get("axes", "")
        recording = _with_letters(data, series.axes, series.keyframe, may_be_frames)
        recording = tiff_axes.calibrated(recording, file, series.keyframe, number, stated)
    return replace(recording, header={"files": files})


def _is_ome(path: Path) -> bool:
    return ".ome." in path.name.lower()


def check(path: Path, like: Recording) -> list[str]:
    note = f"OME cannot hold the axes {like.axes}, so it is a plain TIFF: name them with --axes"
    return [note] * (_is_ome(path) and not tiff_axes.suits_ome(like))


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[Sliced]:
    shape = like.data.shape
    is_big = 4 * math.prod(shape) + 256 * math.prod(shape[:-2]) > 2**32 - 2**25
    options = tiff_axes.options_for(like, record, _is_ome(path), is_big)
    offset, _ = tifffile.imwrite(
        path,
        shape=shape if len(shape) > 1 else (1, *shape),
        dtype="<f4",
        byteorder="<",
        photometric="minisblack",
        returnoffset=True,
        bigtiff=is_big,
        **options,
    )  # type: ignore[misc]
    reserve(path, path.stat().st_size)
    yield raw(path, offset, "<f4", shape)
