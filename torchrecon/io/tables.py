"""The spike table: its columns in each style, and writing it as text."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.io import wcs
from torchrecon.io.axes import Axis, axes_of, conversion
from torchrecon.io.cells import as_text
from torchrecon.io.recording import Recording

Column = Callable[[np.ndarray], Any]
Columns = dict[str, Column]
# Whole numbers that every style ends with.
LABELS = ("flags", "channel")


def scaled(name: str, factor: float = 1, start: float = 0) -> Column:
    return lambda spikes: start + factor * spikes[name]


def labels(fields: Sequence[str]) -> Columns:
    return {name: scaled(name) for name in LABELS if name in fields}


def nanometres(like: Recording, letters: str, style: str) -> dict[str, float]:
    """The size of a sample along some axes, by the names of their columns."""
    factors = {letter: conversion(like.units.get(letter, ""), "nm") for letter in letters}
    if None in factors.values():
        raise ValueError(
            f"--table {style} needs the size of a sample along {letters} in a unit of length: give "
            "--spacing and --unit"
        )
    return {a.lower(): like.spacing[a] * (factor or 0) for a, factor in factors.items()}


def _position(name: str, axis: Axis, like: Recording) -> Column:
    """Traces may start at different times."""
    factor = conversion("s", axis.unit)
    if "delays" not in like.header or factor is None or like.axes[-1] != "T":
        return scaled(name, axis.step, axis.origin)
    starts = factor * like.header["delays"]
    return lambda spikes: starts[spikes["frame"]] + axis.step * spikes[name]


def _physical(fields: Sequence[str], like: Recording) -> Columns:
    letters, axes, columns = like.header["kernel axes"], axes_of(like), Columns()
    if not set(letters) <= set(axes):
        raise ValueError(
            f"--table physical needs the size of a sample along {letters}, which the file lacks: "
            "give --spacing and --unit"
        )
    for name in fields:
        coordinate, _, kind = name.partition("_")
        axis = axes.get("T" if name in ("rise", "decay") else coordinate.upper(), Axis(1))
        title = f"{name} [{axis.unit}]" if axis.unit else name
        is_place = coordinate.upper() in letters and not kind
        columns[title] = _position(name, axis, like) if is_place else scaled(name, abs(axis.step))
    is_image = "fits" in like.header and like.axes.endswith("YX") and "X" in letters
    if is_image and (sky := wcs.sky_of(like.header["fits"])):
        names, to_sky = sky
        for n, name in enumerate(names):
            columns[f"{name} [deg]"] = lambda spikes, n=n: to_sky(spikes["x"], spikes["y"])[n]  # type: ignore[misc]
    return columns


def _thunderstorm(like: Recording) -> Columns:
    """It counts frames from 1, and measures from the first pixel's corner."""
    letters = like.header["kernel axes"]
    if len(letters) < 2:
        raise ValueError("--table thunderstorm is for images and volumes: choose another")
    sizes = nanometres(like, letters[::-1], "thunderstorm")

    def lateral(kind: str) -> Column:
        return lambda spikes: np.hypot(*(sizes[a] * spikes[f"{a}_{kind}"] for a in "xy")) / 2**0.5

    columns = {"frame": scaled("frame", 1, 1)}
    columns |= {f"{name} [nm]": scaled(name, size, size / 2) for name, size in sizes.items()}
    columns |= {"intensity [photon]": scaled("amplitude"), "uncertainty [nm]": lateral("error")}
    columns |= {"sigma [nm]": lateral("width"), "offset [photon]": scaled("background")}
    columns["uncertainty_xy [nm]"] = lateral("error")  # its name in later versions
    if "z" in sizes:
        columns["uncertainty_z [nm]"] = scaled("z_error", sizes["z"])
        for title, name in ("sigma1 [nm]", "x"), ("sigma2 [nm]", "y"):
            columns[title] = scaled(f"{name}_width", sizes[name])
    return columns


def columns_for(
    style: str, fields: Sequence[str], like: Recording, names: Sequence[str]
) -> Columns:
    """Each column's title, and how it follows from a spike table. `names` name the frames."""
    if style == "thunderstorm":
        return _thunderstorm(like) | labels(fields)
    columns = _physical(fields, like) if style == "physical" else {n: scaled(n) for n in fields}
    entries, texts = list(columns.items()), np.array([as_text(name) for name in names], object)
    if names:  # where the first release had it
        at = fields.index("amplitude_error") + 1
        entries.insert(at, ("name", lambda spikes: texts[spikes["frame"]]))
    return dict(entries)


@contextmanager
def create(
    path: Path, columns: Columns, is_ascii: bool, is_numbered: bool
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends rows."""
    titles, written = ["id"] * is_numbered + [as_text(title) for title in columns], 0
    # A spreadsheet needs the byte-order mark to see UTF-8.
    encoding = "utf-8" if is_ascii and "".join(titles).isascii() else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as file:
        delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(titles)

        def append(spikes: np.ndarray) -> None:
            nonlocal written
            cells = [np.arange(written + 1, written + len(spikes) + 1)] * is_numbered
            cells += [column(spikes) for column in columns.values()]
            if any(values.dtype == object for values in cells):
                texts = (v if v.dtype == object else np.char.mod("%.12g", v) for v in cells)
                writer.writerows(zip(*texts, strict=True))
            else:  # in one go, which is twice as fast
                row = delimiter.join(["%.12g"] * len(cells)) + "\n"
                file.write(row * len(spikes) % tuple(np.stack(cells, 1).ravel().tolist()))
            written += len(spikes)

        yield append
