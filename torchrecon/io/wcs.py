"""A FITS header's world coordinates: as axes, and on a finer grid."""

import math
import re
import string
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from io import StringIO
from typing import Any

import numpy as np

from torchrecon._checks import require_extra
from torchrecon.io.axes import Axis

_CELESTIAL = re.compile(r"(RA--|DEC-|.LON|.LAT|..LN|..LT)-")
_MATRIX = re.compile(r"(CD|PC)(?:(\d)_(\d)|00(\d)00(\d))([A-Z]?)")
# Cards that point to tables in other extensions.
_LOOKUP = re.compile(r"D2IM.*|AXISCORR|PS\d_0[A-Z]?")
_OF_PLACES = re.compile(
    r"(WCSAXES|WCSNAME|LONPOLE|LATPOLE|(CRPIX|CRVAL|CDELT|CROTA|CTYPE|CUNIT|CPDIS|CQDIS|CPERR)\d"
    r"|(CD|PC|PV|PS)(\d_\d+|00\d00\d))[A-Z]?|[AB]P?_(\d+_\d+|ORDER|DMAX)|D[PQ]\d.*|D2IM.*|AXISCORR"
    r"|AMD[XY]\d+|PPO\d|PLT(RA|DEC).*|CNPIX\d|[XY]PIXELSZ|WAT\d_\d+|LT[VM]\d.*"
)
# In cells of the finer grid.
_TOLERANCE = 1e-3


def _number(header: Any, name: str, default: float) -> float:
    value = header.get(name)
    return float(value if isinstance(value, int | float) else default)


def _matrix(header: Any, count: int) -> np.ndarray:
    """The world's steps for one pixel along each axis, in any of the three notations."""
    cards: dict[str, dict[tuple[int, int], float]] = {"CD": {}, "PC": {}}
    for name in header:
        if (found := _MATRIX.fullmatch(name)) and not found[6]:
            i, j = (int(digit) - 1 for digit in found.groups()[1:5] if digit)
            if max(i, j) < count:
                cards[found[1]][i, j] = _number(header, name, 0)
    scales = np.array([_number(header, f"CDELT{n + 1}", 1) for n in range(count)])
    if cards["CD"] and not cards["PC"]:
        unlisted = [not any(n in pair for pair in cards["CD"]) for n in range(count)]
        matrix = np.diag(scales * unlisted)
        matrix[tuple(np.transpose(list(cards["CD"])))] = list(cards["CD"].values())
        return matrix
    matrix = np.eye(count)
    if cards["PC"]:
        matrix[tuple(np.transpose(list(cards["PC"])))] = list(cards["PC"].values())
        return scales[:, None] * matrix
    if count > 1:
        angle = math.radians(_number(header, "CROTA2", 0))
        matrix[:2, :2] = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
    return matrix * scales


def axes_in(header: Any, count: int) -> list[Axis | None]:
    """In FITS's order. On the sky or in a turned frame, an axis gives only a pixel's size."""
    matrix, axes = _matrix(header, count), list[Axis | None]()
    for n in range(count):
        kind, unit = (str(header.get(f"{name}{n + 1}", "")).strip() for name in ("CTYPE", "CUNIT"))
        is_sky, column = bool(_CELESTIAL.match(kind)), matrix[:, n]
        pattern = rf"(CDELT|CRVAL){n + 1}|CD(\d_|00\d00){n + 1}"
        if not any(re.fullmatch(pattern, name) for name in header) or (
            re.match(r"....-\w{3}", kind) and not is_sky
        ):
            axes.append(None)
        elif is_sky or np.count_nonzero(column) + np.count_nonzero(matrix[n]) > 2 or not column[n]:
            axes.append(Axis(float(np.linalg.norm(column)), unit or "deg" * is_sky))
        else:
            pixel, value = (_number(header, f"{name}{n + 1}", 0) for name in ("CRPIX", "CRVAL"))
            axes.append(Axis(column[n], unit, value + (1 - pixel) * column[n]))
    return axes


def _refine_linear(header: Any, factors: Sequence[int], key: str) -> None:
    matches = [m for name in header if (m := _MATRIX.fullmatch(name)) and m[6] == key]
    has_cd, has_pc = (any(found[1] == kind for found in matches) for kind in ("CD", "PC"))
    for found in matches:
        i, j = (int(digit) - 1 for digit in found.groups()[1:5] if digit)
        own, other = (factors[n] if n < len(factors) else 1 for n in (i, j))
        header[found[0]] *= (own if found[1] == "PC" else 1) / other
    for n, factor in enumerate(factors, 1):
        pixel, step = f"CRPIX{n}{key}", f"CDELT{n}{key}"
        header[pixel] = (_number(header, pixel, 0) - 0.5) * factor + 0.5
        if step in header or has_pc or not has_cd:
            header[step] = _number(header, step, 1) / factor


def _refine_conventions(header: Any, factors: Sequence[int]) -> None:
    """SIP's polynomials, the plates of the Digitized Sky Survey, and IRAF's physical pixels."""
    x, y = (*factors, 1)[:2]
    for name in list(header):
        if sip := re.fullmatch(r"([AB])P?_(\d+)_(\d+)", name):
            header[name] *= (x, y)[sip[1] == "B"] / x ** int(sip[2]) / y ** int(sip[3])
        elif name in ("XPIXELSZ", "YPIXELSZ"):
            header[name] /= (x, y)[name[0] == "Y"]
        elif name in ("CNPIX1", "CNPIX2", "A_DMAX", "B_DMAX"):
            header[name] *= (x, y)[name in ("CNPIX2", "B_DMAX")]
        elif re.fullmatch("(DATA|TRIM|BIAS)SEC", name):
            del header[name]
    if any(re.match(r"LT[VM]\d", name) for name in header):
        for n, factor in enumerate(factors, 1):
            header[f"LTV{n}"] = (_number(header, f"LTV{n}", 0) - 0.5) * factor + 0.5
            header[f"LTM{n}_{n}"] = _number(header, f"LTM{n}_{n}", 1) * factor


def _keys(header: Any) -> list[str]:
    """The primary description's, which is empty, and those of its alternatives."""
    cards = "\n".join(header)
    return [
        key
        for key in ("", *string.ascii_uppercase)
        if re.search(rf"^((CRPIX|CRVAL|CDELT|CTYPE)\d|CD\d_\d){key}$", cards, re.MULTILINE)
    ]


def _parsed(header: Any, key: str = "") -> Any:
    with warnings.catch_warnings(action="ignore"), redirect_stdout(StringIO()):  # astropy's remarks
        return require_extra("astropy.wcs", "fits").WCS(header, key=key or " ")


def _agree(old: Any, new: Any, shape: Sequence[int], factors: Sequence[int]) -> bool:
    """Whether astropy puts points all over the image at the same place under both."""
    shape, scale = (np.r_[each, [1] * old.naxis][: old.naxis] for each in (shape, factors))
    places = np.random.default_rng(0).random((32, old.naxis)) * shape - 0.5
    true = old.all_pix2world(places, 0)
    cell = np.abs(old.all_pix2world(places + 1 / scale, 0) - true).max(0)
    moved = new.all_pix2world((places + 0.5) * scale - 0.5, 0)
    return bool(np.allclose(moved, true, 1e-13, _TOLERANCE * cell, equal_nan=True))


def without_places(header: Any) -> Any:
    kept = header.copy()
    for name in {name for name in header if _OF_PLACES.fullmatch(name)}:
        kept.remove(name, ignore_missing=True, remove_all=True)
    return kept


def refined(header: Any, shape: Sequence[int], factors: Sequence[int]) -> Any:
    """The header for a grid that is finer by `factors`, or None if that would move a position."""
    if any(_LOOKUP.fullmatch(name) or header[name] == "Lookup" for name in header):
        return None
    finer = header.copy()
    if max(factors) == 1:
        return finer
    try:
        for key in _keys(header):
            _refine_linear(finer, factors, key)
        _refine_conventions(finer, factors)
        keys = _keys(header) or [""] * ("AMDX1" in header)
        pairs = [(_parsed(header, key), _parsed(finer, key)) for key in keys]
        return finer if all(_agree(*pair, shape, factors) for pair in pairs) else None
    except (ValueError, TypeError, KeyError, MemoryError, RuntimeError):  # wcslib's complaints
        return None


def sky_of(header: Any) -> tuple[Sequence[str], Callable[..., Any]] | None:
    """The names of an image's celestial coordinates, and the function from x and y to them."""
    if not _CELESTIAL.match(str(header.get("CTYPE1", ""))) and "AMDX1" not in header:
        return None
    try:
        sky = _parsed(header).sub(2)
    except (ValueError, TypeError, KeyError, MemoryError, RuntimeError):
        return None
    if not sky.is_celestial or refined(header, (), (1,)) is None:
        return None
    names = [kind[:4].strip("-").lower() for kind in sky.wcs.ctype]
    return names, lambda x, y: sky.all_pix2world(x, y, 0)
