"""Where the samples along an axis lie. Every reader, table and writer goes through `Axis`."""

import math
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from torchrecon.io.recording import Recording

# Each unit's size in metres, seconds or seconds of arc, and its other spellings.
_LENGTHS = {
    "Å": (1e-10, "angstrom ångström"),
    "nm": (1e-9, "nanometer nanometre"),
    "µm": (1e-6, "um μm micron micrometer micrometre"),
    "mm": (1e-3, "millimeter millimetre"),
    "cm": (1e-2, "centimeter centimetre"),
    "inch": (0.0254, "in inches"),
    "ft": (0.3048, "foot feet"),
    "m": (1.0, "meter metre"),
    "km": (1e3, "kilometer kilometre"),
}
_TIMES = {
    "ns": (1e-9, "nanosecond"),
    "µs": (1e-6, "us μs usec microsecond"),
    "ms": (1e-3, "msec millisecond"),
    "s": (1.0, "sec second"),
    "min": (60.0, "minute"),
    "h": (3600.0, "hour"),
}
_ANGLES = {
    "mas": (1e-3, ""),
    "arcsec": (1.0, ""),
    "arcmin": (60.0, ""),
    "deg": (3600.0, "degree °"),
}
_NAMES = {
    spelling + plural: name
    for name, (_, spellings) in (_LENGTHS | _TIMES | _ANGLES).items()
    for spelling in spellings.split()
    for plural in ("", "s" * (len(spelling) > 2))
}


def unit_named(text: str) -> str:
    """One spelling for each common unit; any other stays as it is."""
    plain = unicodedata.normalize("NFKC", text).strip()
    return _NAMES.get(plain if len(plain) < 3 else plain.lower(), plain.replace("μ", "µ"))


def conversion(unit: str, other: str) -> float | None:
    """How many of `other` make one `unit`, if both are known and of one kind."""
    for kind in _LENGTHS, _TIMES, _ANGLES:
        if unit in kind and other in kind:
            return float(f"{kind[unit][0] / kind[other][0]:.15g}")
    return None


class Axis(NamedTuple):
    """The centre of sample i lies at origin + step · i. The step may be negative."""

    step: float
    unit: str = ""
    origin: float = 0.0

    def finer(self, factor: int, is_centred: bool = True) -> "Axis":
        """With `factor` cells that tile each sample, or else that start on its centre."""
        step = self.step / factor
        return Axis(step, self.unit, self.origin + is_centred * (step - self.step) / 2)

    def scaled(self, factor: float, unit: str) -> "Axis":
        return Axis(factor * self.step, unit, factor * self.origin)


def axes_of(recording: Recording) -> dict[str, Axis]:
    """By their letters, the axes that are calibrated."""
    return {
        letter: Axis(
            -size if letter in recording.descending else size,
            recording.units.get(letter, ""),
            recording.origin.get(letter, 0.0),
        )
        for letter, size in recording.spacing.items()
    }


def with_axes(recording: Recording, axes: Mapping[str, Axis]) -> Recording:
    """The reverse of `axes_of`. An axis that the data lacks, or with no step, is left out."""
    known = {
        letter: axis
        for letter, axis in axes.items()
        if letter in recording.axes and letter != "Q" and 0 < abs(axis.step) < math.inf
    }
    return replace(
        recording,
        spacing={letter: abs(float(axis.step)) for letter, axis in known.items()},
        units={letter: unit_named(axis.unit) for letter, axis in known.items() if axis.unit},
        origin={letter: float(axis.origin) for letter, axis in known.items() if axis.origin},
        descending="".join(letter for letter, axis in known.items() if axis.step < 0),
    )


def describe(recording: Recording) -> dict[str, Any]:
    """The calibration, for a format that stores attributes."""
    names = "axes", "spacing", "units", "origin", "descending"
    return {name: getattr(recording, name) for name in names}


def described(data: Any, stored: Mapping[str, Any]) -> Recording:
    """The reverse of `describe`; what does not fit the data is left out."""
    axes = stored.get("axes")
    if not (isinstance(axes, str) and len(axes) == len(data.shape)):
        return Recording(data, "Q" * len(data.shape))
    # Other programs keep other things under these names.
    entries = (stored.get(name) for name in ("spacing", "units", "origin"))
    spacing, units, origin = (dict(each) if isinstance(each, dict) else {} for each in entries)
    return Recording(
        data, axes.upper(), spacing, units, origin, descending=stored.get("descending", "")
    )


def letters_of(names: Any) -> str:
    """The letters of axes with names such as "t", "time" or "Y"; Q for any other, or a repeat."""
    known = {"time": "T", "frame": "T", "channel": "C"} | {c.lower(): c for c in "TZCYX"}
    letters = [known.get(str(name).lower(), "Q") for name in names]
    return "".join(letter if letters.count(letter) == 1 else "Q" for letter in letters)
