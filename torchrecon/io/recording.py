"""What a file holds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Recording:
    """An array and its calibration: sample i of an axis has its centre at origin ± spacing · i.

    Attributes:
        data: The values, in the file's dtype.
        axes: A letter for each axis: T (time), Z, Y, X, C (channel), S (colour), and Q for an axis
            that the file does not name.
        spacing: The distance between samples, by the letter of each axis for which the file has
            one.
        units: The unit of each spacing, such as "µm" or "s", where the file has one.
        origin: The position of the first sample, where it is not 0.
        names: A name for each trace of a table.
        header: What the file's format needs to write a result with the same headers.
        descending: The letters of the axes along which the position falls.
        notes: Sentences on what was assumed or left out in reading the file.
    """

    data: Any
    axes: str
    spacing: dict[str, float] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    origin: dict[str, float] = field(default_factory=dict)
    names: tuple[str, ...] = ()
    header: dict[str, Any] = field(default_factory=dict, repr=False)
    descending: str = ""
    notes: tuple[str, ...] = ()


class RefusalError(ValueError):
    """A reader's own complaint, which already says what to do."""


@dataclass
class Sliced:
    """An array that is read, or written, a box at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Box], np.ndarray]
    store: Callable[[Box, np.ndarray], None] | None = None

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.fetch(box)

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        assert self.store is not None
        self.store(box, values)


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, n) for n in shape)


def plain_key(name: str) -> str:
    """Dots, slashes and brackets all separate levels."""
    return name.replace("[", ".").replace("]", "").replace("/", ".").strip(".")


def choose(shapes: Mapping[str, Sequence[int]], key: str | None) -> str:
    """The variable that a key names, or the only one."""
    arrays = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    matches = arrays
    if key is not None:
        matches = [key] if key in shapes else [n for n in shapes if plain_key(n) == plain_key(key)]
    if len(matches) == 1:
        return matches[0]
    if not arrays:
        raise RefusalError("it holds no array of numbers")
    listed = ", ".join(f"{name} ({'×'.join(map(str, shapes[name]))})" for name in arrays[:40])
    problem = "it holds several arrays" if key is None else f"it has no array {key!r}"
    raise RefusalError(
        f"{problem}: choose one with --key (key= in Python) from "
        f"{listed}{', …' * (len(arrays) > 40)}"
    )


def refuse_key(key: str | None) -> None:
    """For a format that holds one array."""
    if key is not None:
        raise RefusalError("it holds one array: leave out the key")
