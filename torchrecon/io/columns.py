"""From the cells of a text table to its named columns of numbers."""

import re
import unicodedata
from collections import Counter
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from torchrecon.io import cells
from torchrecon.io.recording import RefusalError
from torchrecon.io.times import even_step

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "?"}
_WITH_UNIT = re.compile(r"([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?) ?([mµμun]?[sVA]|m?sec|min|%)")
_CLOCK = re.compile(r"\d:\d\d")


class Table(NamedTuple):
    names: list[str]
    values: np.ndarray
    units: list[str]  # as the cells, or a row below the names, state them
    skipped: list[str]  # the names of the columns of words
    gaps: int  # lines between its rows that were left out


def _without_units(rows: list[cells.Row]) -> tuple[list[cells.Row], dict[int, str]]:
    """Cells such as "0.05 s" as plain numbers, and the unit of each column that has one."""
    units, lower = {}, rows[len(rows) // 2 :][:200]
    for column in range(max(len(row) for _, row in lower)):
        own = [row[column] for _, row in lower if "".join(row[column : column + 1])]
        found = Counter(match[2] for cell in own if (match := _WITH_UNIT.fullmatch(cell)))
        if found.total() > len(own) / 2:
            units[column] = found.most_common(1)[0][0]
    plain = []
    for number, row in rows if units else ():
        matches = ((n, _WITH_UNIT.fullmatch(row[n])) for n in units if n < len(row))
        bare = {n: match[1] for n, match in matches if match and match[2] == units[n]}
        plain.append((number, [bare.get(n, cell) for n, cell in enumerate(row)]))
    clocks = {n: "s" for n, cell in enumerate(lower[0][1]) if _CLOCK.search(cell)}
    return plain or rows, clocks | units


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


def _likeness_to_names(row: list[str], mark: str) -> float:
    """Titles are short, rows of units or of states repeat themselves, and settings hold numbers."""
    distinct = set(row[1:]) - {""}
    return sum(1 if _number(cell, mark) is None else 0.5 for cell in distinct) + 0.1 * bool(row[0])


def parse(rows: list[cells.Row]) -> Table:
    rows, units = _without_units(rows)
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
            # A lone mark starts a comment, unless it names a column of row numbers.
            is_mark = row[0] in ("#", "%") and len(whole) > len(rows[-1][1])
            above.append(row[1:] if is_mark else [row[0].lstrip("#% "), *row[1:]])
    if not body:
        raise RefusalError("it has no row of numbers")
    width = Counter(len(row) for _, row, _ in body).most_common(1)[0][0]
    last_whole = max((n for n, row, _ in body if len(row) == width and row[-1]), default=-1)
    for number, row, _ in body:
        # A trace may end early, but not for one line, nor on the file's last.
        is_cut = len(row) < width and last_whole >= number - (number == body[-1][0])
        if any(row[width:]) or is_cut:
            raise RefusalError(
                f"line {number} has {len(row)} cells where the others have {width}: the file is "
                "truncated, or that line is damaged"
            )
    table = np.array([(values + [np.nan] * width)[:width] for _, _, values in body], float)
    names = (
        max(above, key=lambda row: _likeness_to_names(row[:width], mark), default=[])
        if width > 1
        else ([row for row in above if "".join(row).strip("-?")] or [[]])[-1]
    )
    if not above and _is_numbered(table):
        names, table = body[0][1], table[1:]
    below = above[-1] if above and above[-1] is not names and names in above else []
    kept = [column for column in range(width + len(wordy)) if column not in wordy][:width]
    stated = [units.get(column, "".join(below[n : n + 1])) for n, column in enumerate(kept)]
    inside = [number for number, _ in rows if body[0][0] <= number <= body[-1][0]]
    gaps = inside[-1] - inside[0] + 1 - len(inside)
    heads = (whole for number, whole in rows if number < body[0][0])
    skipped = [whole[column] for whole in heads for column in wordy if column < len(whole)]
    return Table((names + [""] * width)[:width], table, stated, skipped, gaps)


def _is_numbered(table: np.ndarray) -> bool:
    """Whether the first row numbers the columns, as pandas does when they have no names."""
    first = table[0, int(np.isnan(table[0, 0])) :]
    if (
        len(table) > 3
        and np.isnan(table[0, 0])
        and table[1, 0] == 0
        and even_step(table[1:, 0]) == 1
    ):
        return True  # above pandas' index, whatever the numbers
    if len(table) < 3 or len(first) == 0 or first[0] not in (0, 1) or (np.diff(first) != 1).any():
        return False
    return (
        len(first) > 2
        or np.isnan(table[0, 0])
        or (len(first) == 2 and even_step(table[:, 0]) is None and (table[1:] % 1 != 0).any())
    )
