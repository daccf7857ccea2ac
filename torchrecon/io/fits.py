"""FITS, through astropy."""

import json
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon._checks import require_extra
from torchrecon.io.recording import Recording, Sliced, choose, raw, require_plausible, reserve

KEEPS_RECORD = True
_BLOCK = 2880


def load(path: Path, key: str | None) -> Recording:
    fits = require_extra("astropy.io.fits", "fits")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*truncated")
        images = [
            (number, hdu)
            for number, hdu in enumerate(fits.open(path, memmap=False))
            if hdu.is_image and hdu.shape
        ]
    names = [hdu.name for _, hdu in images]
    hdus = {
        hdu.name if hdu.name and names.count(hdu.name) == 1 else str(number): hdu
        for number, hdu in images
    }
    numbered = {str(number): hdu for number, hdu in images}
    hdu = (
        numbered.get(key or "")
        or hdus[choose({name: each.shape for name, each in hdus.items()}, key and key.upper())]
    )
    require_plausible(hdu.shape, abs(hdu.header["BITPIX"]) // 8, path.stat().st_size)
    header, axes = hdu.header.copy(), "ZYX"[-len(hdu.shape) :].rjust(len(hdu.shape), "Q")
    spacing, units = {}, {}
    for n, axis in enumerate(axes[::-1][:3], 1):
        size = math.hypot(header.get(f"CD1_{n}", 0), header.get(f"CD2_{n}", 0))
        scale = math.hypot(
            *(header.get(f"PC{i}_{n}", i == n) * header.get(f"CDELT{i}", 0) for i in (1, 2, 3))
        )
        if size or scale:
            spacing[axis] = size or scale
            unit = header.get(f"CUNIT{n}", "deg" if "-" in header.get(f"CTYPE{n}", "") else "")
            units.update({axis: unit.strip()} if unit else {})
    dtype = hdu.section[(slice(0, 1),) * len(hdu.shape)].dtype
    data = Sliced(
        hdu.shape, dtype, lambda box: hdu.section[box].reshape([s.stop - s.start for s in box])
    )
    return Recording(data, axes, spacing, units, header={"fits": header, "shape": hdu.shape})


def _refine_coordinates(header: Any, factors: list[float]) -> None:
    """Keep the world coordinates, and any SIP distortion, on a finer grid."""
    has_matrix = any(name.startswith(("CD1_", "PC1_")) for name in header)
    for n, factor in enumerate(factors, 1):
        if f"CRPIX{n}" in header:
            header[f"CRPIX{n}"] = (header[f"CRPIX{n}"] - 0.5) * factor + 0.5
        names = (
            [f"{kind}{i}_{n}" for kind in ("CD", "PC") for i in (1, 2, 3)]
            if has_matrix
            else [f"CDELT{n}"]
        )
        if any(name.startswith("PC1_") for name in header):
            header.setdefault(f"PC{n}_{n}", 1.0)
        for name in (name for name in names if name in header):
            header[name] /= factor
    for name in list(header):
        if sip := re.fullmatch(r"([AB])P?_(\d+)_(\d+)", name):
            header[name] *= (
                factors[sip[1] == "B"] / factors[0] ** int(sip[2]) / factors[1] ** int(sip[3])
            )


def check(like: Recording) -> None:
    require_extra("astropy.io.fits", "fits")


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[Sliced]:
    fits, shape = require_extra("astropy.io.fits", "fits"), like.data.shape
    header = fits.PrimaryHDU(np.zeros((1,) * len(shape), np.float32)).header
    header.update({f"NAXIS{n}": length for n, length in enumerate(shape[::-1], 1)})
    if "fits" in like.header:
        kept = like.header["fits"].copy(strip=True)
        for name in ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"):
            kept.remove(name, ignore_missing=True, remove_all=True)
        _refine_coordinates(kept, np.divide(shape, like.header["shape"])[::-1].tolist())
        header.extend(kept)
    else:
        for n, axis in enumerate(like.axes[::-1], 1):
            if axis in like.spacing:
                header.update(
                    {
                        f"CDELT{n}": like.spacing[axis],
                        f"CUNIT{n}": like.units.get(axis, "").replace("µ", "u"),
                    }
                )
    header.add_history(f"torchrecon {json.dumps(record)}")
    text = header.tostring().encode("ascii")
    path.write_bytes(text)
    reserve(path, len(text) + -(-4 * math.prod(shape) // _BLOCK) * _BLOCK)
    yield raw(path, len(text), ">f4", shape)
