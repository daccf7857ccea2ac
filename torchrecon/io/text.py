"""CSV and text tables, with a trace in each column."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.io import cells, columns
from torchrecon.io.axes import Axis, axes_of, conversion, unit_named, with_axes
from torchrecon.io.recording import Recording, RefusalError, choose
from torchrecon.io.sizes import require_room
from torchrecon.io.times import even_step, is_mostly_even

_TIME = re.compile(
    r"(time\w*|zeit\w*|temps|date\w*|elapsed)\b.*|(t|s|ms|sec\w*|frames?|samples?|index)\b\D*",
    re.IGNORECASE,
)
# Parsing takes about this many times a file's size in memory.
_SWELLING = 30


def _is_timely(name: str) -> bool:
    return bool(_TIME.fullmatch(name.replace("_", " ")))


def _time_unit(table: columns.Table, column: int) -> str:
    """The last word of its cells, of a row of units or of its name, if that is a unit of time."""
    for text in table.units[column], table.names[column]:
        words = re.findall(r"[^\W_]+", text)
        if words and conversion(unit := unit_named(words[-1].lower()), "s"):
            return unit
    return ""


def _clock(table: columns.Table, column: int, is_first: bool) -> Axis | None:
    """The axis that a column of times or of row numbers gives. A trace gives none."""
    name, times, unit = table.names[column], table.values[:, column], _time_unit(table, column)
    is_named = _is_timely(name)
    if not (is_named or is_first or unit):
        return None
    if table.units[column] == "s" and np.isfinite(times).all() and times[0] > times[-1]:
        times = np.unwrap(times, period=86_400)  # a clock that passed midnight
    if step := even_step(times):
        return Axis(step, unit, times[0])
    steps = np.diff(known := times[np.isfinite(times)])
    is_rising = len(steps) > 1 and (steps >= 0).all() and steps.any()
    is_nearly = len(steps) > 8 and np.mean(steps > 0) > 0.95
    if not (is_mostly_even(times) or (is_named and (is_rising or is_nearly))):
        return None
    what = f"its column {name!r}" if name else f"its column {column + 1}"
    if len(known) < len(times):
        raise RefusalError(f"{what} has a gap: fill it in, or remove that row")
    raise RefusalError(
        f"{what} is uneven after {known[np.abs(steps - np.median(steps)).argmax()]:g}: add rows "
        "of NaN for lost samples, or resample"
    )


def load(path: Path, key: str | None) -> Recording:
    """The key is the name of one column. A column of times or of row numbers is no trace."""
    require_room([path.stat().st_size], _SWELLING)
    table = columns.parse(cells.split(cells.decode(path.read_bytes())))
    names, values, clocks = table.names, table.values, list[Axis]()
    kept = [n for n, name in enumerate(names) if name or not np.isnan(values[:, n]).all()]
    for n in list(kept):
        if len(kept) > 1 and names[n] != key and (clock := _clock(table, n, n == kept[0])):
            kept.remove(n)
            clocks.append(clock)
    labels = {
        names[n] if names[n] and names.count(names[n]) == 1 else f"column {n + 1}": n for n in kept
    }
    if key is not None:
        name = choose(dict.fromkeys(labels, values.shape[:1]), key)
        labels = {name: labels[name]}
    data = values[:, list(labels.values())]
    notes = [
        f"its column {name!r} could not be read as times, so give --spacing for those"
        for name in table.skipped
        if _is_timely(name) and not clocks
    ]
    if 0 < table.gaps < len(data) - 1 and not clocks:
        notes.append(f"{table.gaps} empty rows were skipped: if they are lost samples, write NaN")
    recording = Recording(
        data[:, 0] if len(labels) == 1 else data,
        "TQ"[: len(labels)],
        names=tuple(labels) if any(names[n] for n in kept) else (),
        notes=tuple(notes),
    )
    clocks.sort(key=lambda axis: (bool(axis.unit), axis.step != 1))  # times before row numbers
    return with_axes(recording, dict(zip("T", clocks[::-1], strict=False)))


def check(path: Path, like: Recording) -> list[str]:
    if "T" not in like.header["kernel axes"] or len(like.axes) > 2:
        raise ValueError("a text file holds one table of traces: choose another format")
    require_room(like.data.shape, 4, "write .h5 instead")
    return []


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[np.ndarray]:
    yield (x := np.zeros(like.data.shape, np.float32))
    rows = x.T if like.axes.endswith("T") else x
    rows, axis = rows.reshape(len(rows), -1), axes_of(like).get("T", Axis(1))
    names = [*map(cells.as_text, like.names)] or [f"trace {n}" for n in range(rows.shape[1])]
    titles = [f"time [{axis.unit}]" if axis.unit else "time", *names]
    encoding = "utf-8" if "".join(titles).isascii() else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
        writer.writerow(titles)
        writer.writerows(
            [f"{axis.origin + axis.step * n:.12g}", *(f"{value:.7g}" for value in row)]
            for n, row in enumerate(rows)
        )
