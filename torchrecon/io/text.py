"""CSV and text tables, with a trace in each column."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.io import cells
from torchrecon.io.recording import Recording, RefusalError, choose, require_room

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "?"}
_TIME = re.compile(
    r"(t|time\w*|zeit|temps|date\w*|s|ms|sec\w*|frames?|samples?|index)\b.*", re.IGNORECASE
)
_UNIT = re.compile(r"(?:^|[\W_])(s|ms|µs|us|ns|min)\W*$")
# Parsing takes about this many times a file's size in memory.
_SWELLING = 30
# A time column's steps may stray from their median by this share.
_JITTER = 0.25


def as_text(name: str) -> str:
    """A cell that no spreadsheet takes for a formula."""
    return (
        f"'{name}"
        if name.lstrip()[:1] in ("=", "+", "-", "@") or name[:1] in ("\t", "\r")
        else name
    )


def _number(cell: str, mark: str) -> float | None:
    """A cell's value, NaN if it is missing, and None if it is a word."""
    cell = unicodedata.normalize("NFKC", cell)
    if cell.lower() in _MISSING:
        return np.nan
    if re.fullmatch(r"[-+]?\d{1,3}([., '])\d{3}(\1\d{3})*([.,]\d+)?", cell):
        cell = re.sub(r"[ ',]" if mark == "." else r"[ '.]", "", cell)
    try:
        return None if "_" in cell else float(cell.replace(mark, "."))
    except ValueError:
        pass
    if clock := re.fullmatch(r"(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)", cell):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    try:
        return (
            datetime.fromisoformat(cell).replace(tzinfo=None) - datetime(2000, 1, 1)
        ).total_seconds()
    except ValueError:
        return None


def _wordy_columns(rows: list[cells.Row], mark: str) -> set[int]:
    """The columns of labels or notes: words, and no number, in the table's lower half."""
    lower = [row for _, row in rows[len(rows) // 2 :][:200] if not row[0].startswith(("#", "%"))]
    seen: dict[int, list[float | None]] = {}
    for row in lower:
        for column, cell in enumerate(row):
            seen.setdefault(column, []).append(_number(cell, mark))
    wordy = {
        n
        for n, values in seen.items()
        if values.count(None) > 1 and all(v is None or np.isnan(v) for v in values)
    }
    return wordy if len(wordy) < len(seen) else set()


def _is_damaged_start(row: list[str], values: list[float | None], above: list[list[str]]) -> bool:
    """Whether a row under a full header is the first of the numbers, and not one of units."""
    has_header = any(len(names) == len(row) and all(names[1:]) for names in above)
    has_numbers = any(v is not None and not np.isnan(v) for v in values) or re.search(
        r"^#[A-Z/0]+[!?]|^\w* ?-?\d[.,]\d+$", row[0]
    )
    return has_header and None in values and bool(has_numbers)


def _table(rows: list[cells.Row]) -> tuple[list[str], np.ndarray]:
    """The names above the numbers, and the numbers."""
    mark = cells.decimal_mark(rows)
    above: list[list[str]] = []
    body: list[tuple[int, list[str], Any]] = []
    wordy = _wordy_columns(rows, mark)
    for number, whole in rows:
        row = [cell for column, cell in enumerate(whole) if column not in wordy] or [""]
        values = [_number(cell, mark) for cell in row]
        if None not in values and (body or "".join(row).strip("-?")):
            body.append((number, row, values))
        elif re.match(r"%|#(?![A-Z/0]+[!?])", whole[0]) and body:
            continue
        elif body or _is_damaged_start(row, values, above):
            raise RefusalError(
                f"{row[values.index(None)]!r} on line {number} is no number: correct or remove it"
            )
        else:
            above.append(
                [row[0].lstrip("#% "), *row[1:]] if row[0].strip("#%") or not row[0] else row[1:]
            )
    if not body:
        raise RefusalError("it has no row of numbers")
    width = Counter(len(row) for _, row, _ in body).most_common(1)[0][0]
    for number, row, _ in body:
        if any(row[width:]) or (
            len(row) < width
            and any(
                len(r) == width and r[-1]
                for n, r, _ in body
                if n >= number - (number == body[-1][0])
            )
        ):
            raise RefusalError(
                f"line {number} has {len(row)} cells where the others have {width}: the file is "
                "truncated, or that line is damaged"
            )
    table = np.array([(values + [np.nan] * width)[:width] for _, _, values in body], float)
    # Of a title, a header and a row of units, the header is the first that is filled best.
    names = (
        max(above, key=lambda row: sum(map(bool, row[:width])), default=[])
        if width > 1
        else ([row for row in above if "".join(row).strip("-?")] or [[]])[-1]
    )
    if not above and _is_numbered(table):
        names, table = body[0][1], table[1:]
    return (names + [""] * width)[:width], table


def _is_numbered(table: np.ndarray) -> bool:
    """Whether the first row numbers the columns, as pandas does when they have no names."""
    first = table[0, int(np.isnan(table[0, 0])) :]
    if len(table) < 3 or len(first) == 0 or first[0] not in (0, 1) or (np.diff(first) != 1).any():
        return False
    return (
        len(first) > 2
        or np.isnan(table[0, 0])
        or (len(first) == 2 and _step(table[:, 0]) is None and (table[1:] % 1 != 0).any())
    )


def _step(times: np.ndarray, jitter: float = 0.01) -> float | None:
    """The step of an even, rising column."""
    steps = np.diff(times)
    if len(steps) < 2 or not (np.abs(steps - np.median(steps)) < jitter * np.median(steps)).all():
        return None
    return float(f"{(times[-1] - times[0]) / len(steps):.9g}")


def load(path: Path, key: str | None) -> Recording:
    """The key is the name of one column. A column of times or of row numbers is no trace."""
    require_room([path.stat().st_size], _SWELLING)
    names, table = _table(cells.split(cells.decode(path.read_bytes())))
    columns = [n for n, name in enumerate(names) if name or not np.isnan(table[:, n]).all()]
    timing: list[dict[str, Any]] = [{}, {}, {}]
    for n in list(columns):
        is_named = bool(_TIME.fullmatch(names[n].replace("_", " ")))
        if is_named and len(columns) > 1 and not np.isfinite(table[:, n]).all():
            raise RefusalError(f"its column {names[n]!r} has a gap: fill it in, or remove that row")
        step = _step(table[:, n], _JITTER if is_named or n == columns[0] else 0.01)
        if len(columns) > 1 and step and (is_named or n == columns[0]):
            columns.remove(n)
            unit = _UNIT.search(names[n])
            if not timing[0] or step != 1:
                timing = [{"T": step}, {"T": unit[1]} if unit else {}, {"T": float(table[0, n])}]
        elif len(columns) > 1 and is_named and len(table) > 2 and (np.diff(table[:, n]) >= 0).all():
            gap = int(np.abs(np.diff(table[:, n]) - np.median(np.diff(table[:, n]))).argmax())
            raise RefusalError(
                f"its column {names[n]!r} is uneven after {table[gap, n]:g}: add rows of NaN for "
                "lost samples, or resample"
            )
    labels = {
        names[n] if names[n] and names.count(names[n]) == 1 else f"column {n + 1}": n
        for n in columns
    }
    if key is not None:
        name = choose(dict.fromkeys(labels, table.shape[:1]), key)
        labels = {name: labels[name]}
    data = table[:, list(labels.values())]
    named = tuple(labels) if any(names[n] for n in columns) else ()
    return Recording(
        data[:, 0] if len(labels) == 1 else data,
        "TQ"[: len(labels)],
        timing[0],
        timing[1],
        timing[2],
        named,
    )


def check(like: Recording) -> None:
    if "T" not in like.axes or len(like.axes) > 2:
        raise ValueError("a text file holds one table of traces: choose another format for -o")


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[np.ndarray]:
    yield (x := np.zeros(like.data.shape, np.float32))
    columns = x.T if like.axes.endswith("T") else x
    columns = columns.reshape(len(columns), -1)
    names = [as_text(name) for name in like.names] or [
        f"trace {n}" for n in range(columns.shape[1])
    ]
    times = like.origin.get("T", 0) + like.spacing.get("T", 1) * np.arange(len(columns))
    with path.open(
        "w", newline="", encoding="utf-8" if "".join(names).isascii() else "utf-8-sig"
    ) as file:
        writer = csv.writer(file, delimiter="\t" if path.suffix == ".tsv" else ",")
        writer.writerow([f"time [{like.units['T']}]" if "T" in like.units else "time", *names])
        writer.writerows(
            [f"{time:.12g}", *(f"{value:.7g}" for value in row)]
            for time, row in zip(times, columns, strict=True)
        )
