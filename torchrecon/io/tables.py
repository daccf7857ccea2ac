"""The spike table as CSV."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.io.recording import Recording
from torchrecon.io.text import as_text

_NANOMETRES = {"nm": 1, "µm": 1e3, "um": 1e3, "mm": 1e6}

Column = Callable[[np.ndarray], Any]


def _scaled(name: str, factor: float = 1, start: float = 0) -> Column:
    return lambda spikes: start + factor * spikes[name]


def columns_for(
    style: str, fields: tuple[str, ...], letters: str, like: Recording
) -> dict[str, Column]:
    """Each column's title, and how it follows from a table with coordinates along `letters`."""
    axes = dict(zip(fields[1:], letters, strict=False))
    if style == "samples":
        return {name: _scaled(name) for name in fields}
    if not set(letters) <= set(like.spacing):
        raise ValueError(
            f"--table {style} needs the size of a sample along {letters}, which the file lacks: "
            "give --spacing and --unit"
        )
    if style == "physical":
        columns = {}
        for name in fields:
            letter = axes.get(name.removesuffix("_error").removesuffix("_width"), "")
            unit = f" [{like.units[letter]}]" if letter in like.units else ""
            columns[name + unit] = _scaled(
                name, like.spacing.get(letter, 1), like.origin.get(letter, 0) * (name in axes)
            )
        return columns
    if len(axes) < 2 or any(like.units.get(letter) not in _NANOMETRES for letter in letters):
        raise ValueError(
            "--table thunderstorm needs images with a spacing in nm, µm or mm: give --spacing "
            "and --unit"
        )
    sizes = {
        name: like.spacing[letter] * _NANOMETRES[like.units[letter]]
        for name, letter in axes.items()
    }
    # ThunderSTORM counts frames from 1, and measures from the first pixel's corner.
    return {
        "frame": _scaled("frame", 1, 1),
        **{f"{name} [nm]": _scaled(name, size, size / 2) for name, size in reversed(sizes.items())},
        "intensity [photon]": _scaled("amplitude"),
        "uncertainty [nm]": lambda spikes: (
            np.hypot(sizes["x"] * spikes["x_error"], sizes["y"] * spikes["y_error"]) / np.sqrt(2)
        ),
    }


@contextmanager
def create(
    path: Path, columns: dict[str, Column], names: tuple[str, ...], numbered: bool
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends rows. `names` adds each frame's name; `numbered` adds an id."""
    titles, written = (
        ["id"] * numbered + [as_text(title) for title in columns] + ["name"] * bool(names),
        0,
    )
    # A spreadsheet needs the byte-order mark to see UTF-8.
    with path.open(
        "w", newline="", encoding="utf-8" if "".join((*titles, *names)).isascii() else "utf-8-sig"
    ) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(titles)

        def append(spikes: np.ndarray) -> None:
            nonlocal written
            cells: list[Any] = [
                [f"{value:.12g}" for value in column(spikes).tolist()]
                for column in columns.values()
            ]
            cells = [range(written + 1, written + len(spikes) + 1)] * numbered + cells
            cells += [[as_text(names[frame]) for frame in spikes["frame"]]] if names else []
            writer.writerows(zip(*cells, strict=True))
            written += len(spikes)

        yield append
