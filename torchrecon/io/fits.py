"""FITS, through astropy."""

import json
import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon._checks import require_extra
from torchrecon.io import wcs
from torchrecon.io.axes import axes_of, with_axes
from torchrecon.io.recording import Box, Recording, RefusalError, Sliced, choose
from torchrecon.io.sizes import raw, require_plausible, reserve

KEEPS_RECORD = True
_BLOCK = 2880
# What describes the input's values, and not the result's.
_OF_VALUES = ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def _chosen(path: Path, key: str | None) -> Any:
    fits = require_extra("astropy.io.fits", "fits")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        hdus = list(fits.open(path, memmap=False))
    images = {str(number): hdu for number, hdu in enumerate(hdus) if hdu.is_image and hdu.shape}
    if not images and len(hdus) > 1:
        raise RefusalError("it holds tables, and no image: save the columns as CSV")
    if key in images:
        return images[key]
    names = [hdu.name for hdu in images.values()]
    named = {h.name if h.name and names.count(h.name) == 1 else n: h for n, h in images.items()}
    return named[choose({name: each.shape for name, each in named.items()}, key and key.upper())]


def load(path: Path, key: str | None) -> Recording:
    hdu, lock = _chosen(path, key), threading.Lock()
    header, count = hdu.header.copy(), len(hdu.shape)
    require_plausible(hdu.shape, abs(header["BITPIX"]) // 8, path.stat().st_size)
    with warnings.catch_warnings(action="ignore"):
        for card in header.cards:
            card.verify("silentfix+ignore")

    def fetch(box: Box) -> np.ndarray:
        with lock:  # all threads share one position in the file
            return hdu.section[box].reshape([axis.stop - axis.start for axis in box])

    with warnings.catch_warnings(action="ignore"):  # which fails if the file is truncated
        last = fetch(tuple(slice(n - 1, n) for n in hdu.shape))
    data = Sliced(hdu.shape, last.dtype, fetch)
    axes = {a: axis for a, axis in zip("XYZ", wcs.axes_in(header, count), strict=False) if axis}
    if "CRPIX1" not in header and "torchrecon {" in str(header.get("HISTORY", "")):
        axes = {letter: axis._replace(origin=0) for letter, axis in axes.items()}  # from 0.1.0
    letters = "ZYX"[-count:].rjust(count, "Q")
    return with_axes(Recording(data, letters, header={"fits": header, "shape": hdu.shape}), axes)


def _unit(name: str) -> str:
    """As FITS spells it, or nothing if it cannot."""
    name = name.replace("µ", "u").replace("Å", "Angstrom").replace("°", "deg")
    return name if name.isascii() and name.isprintable() else ""


def _state_axis(header: Any, like: Recording, letter: str) -> None:
    axis, n = axes_of(like)[letter], len(like.axes) - like.axes.index(letter)
    cards = {"CRPIX": 1.0, "CRVAL": axis.origin, "CDELT": axis.step, "CUNIT": _unit(axis.unit)}
    header.update({f"{name}{n}": value for name, value in cards.items()})


def _carried(like: Recording) -> tuple[Any, list[str]]:
    """The input's header for the result, and what had to be left out of it."""
    header, shape = like.header["fits"].copy(strip=True), like.header["shape"]
    for name in _OF_VALUES:
        header.remove(name, ignore_missing=True, remove_all=True)
    factors, finer = like.header["factors"], None
    if min(factors) == len(shape) - len(factors):  # so a sum has taken only leading axes away
        each = [factors.get(axis, 1) for axis in range(len(shape))]
        finer = wcs.refined(header, shape[::-1], each[::-1])
    if finer is None:
        note = "its world coordinates cannot be carried over exactly, so they are left out"
        return wcs.without_places(header), [note]
    stated, notes = wcs.axes_in(finer, len(shape)), []
    for letter, axis in axes_of(like).items():
        own = stated[len(like.axes) - 1 - like.axes.index(letter)]
        if not any(stated) and "AMDX1" not in finer:
            _state_axis(finer, like, letter)
        elif own and not math.isclose(abs(own.step), abs(axis.step), rel_tol=1e-6):
            notes = ["it keeps the input's world coordinates, and not --spacing or --unit"]
    return finer, notes


def check(path: Path, like: Recording) -> list[str]:
    require_extra("astropy.io.fits", "fits")
    if "fits" in like.header:
        return _carried(like)[1]
    units = {unit for unit in like.units.values() if not _unit(unit)}
    return [f"FITS cannot spell the unit {unit}, so it is left out" for unit in units]


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[Sliced]:
    fits, shape = require_extra("astropy.io.fits", "fits"), like.data.shape
    header = fits.PrimaryHDU(np.zeros((1,) * len(shape), np.float32)).header
    header.update({f"NAXIS{n}": length for n, length in enumerate(shape[::-1], 1)})
    if "fits" in like.header:
        header.extend(_carried(like)[0])
    else:
        for letter in like.spacing:
            _state_axis(header, like, letter)
    header.add_history(f"torchrecon {json.dumps(record)}")
    text = header.tostring().encode("ascii")
    path.write_bytes(text)
    reserve(path, len(text) + -(-4 * math.prod(shape) // _BLOCK) * _BLOCK)
    yield raw(path, len(text), ">f4", shape)
