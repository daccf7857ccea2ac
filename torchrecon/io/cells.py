"""From the bytes of a text table to its cells, however it was saved."""

import codecs
import csv
import itertools
import re
import unicodedata
from collections import Counter

from torchrecon.io.recording import RefusalError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A line's number, and its cells.
Row = tuple[int, list[str]]


def decode(data: bytes) -> str:
    """Text in a UTF encoding, or else in Windows-1252: a wrong guess there harms only names."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) // 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise RefusalError("it is not text: check the name's ending")
    text = re.sub("[\ufeff\u200b\x1a]", "", text).replace("\u2212", "-")
    return unicodedata.normalize("NFC", re.sub("[\u00a0\u202f\u2009]", " ", text))


def _separator(lines: list[str]) -> str | None:
    """The separator that the lines with numbers agree on; " " is any run of spaces."""
    sample = [
        re.sub('"[^"]*"', "0", line)
        for line in lines[:: len(lines) // 200 + 1] + lines[-3:]
        if re.search(r"\d", line)
    ]

    def most(pattern: str) -> bool:
        return sum(bool(re.search(pattern, line.strip(" "))) for line in sample) > len(sample) / 2

    for separator in ";\t|":
        if most(re.escape(separator)):
            return separator
    # Numbers with decimal commas and spaces between them.
    if most(r"^[^ ,]+(,\d\S*)?( +[-+]?\d+(,\d[^ ,]*)?)+$") and not most(r"\d-\d\d \d\d:"):
        return " "
    if not most(","):
        return " " if most(r"\S +\S") else None
    if not all(
        re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", line.strip()) for line in sample[1:]
    ):
        return ","
    return _comma_or_decimal(lines)


def _comma_or_decimal(lines: list[str]) -> str | None:
    """Lines such as 3,25 are two integers, or one number with a decimal comma."""
    is_number = [
        bool(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", line.strip())) for line in lines
    ]
    body = [
        line.strip().partition(",") for line, flag in zip(lines, is_number, strict=True) if flag
    ]
    if any(
        not comma or whole == "-0" or re.match(r"0\d|.*[eE]", part) for whole, comma, part in body
    ):
        return None
    if any(is_number) and is_number.index(True):
        return "," if "," in lines[is_number.index(True) - 1] else None
    if (
        len({int(b[0]) - int(a[0]) for a, b in itertools.pairwise(body)} - {0}) == 1
        and body[0][0] != body[1][0]
    ):
        return ","
    raise RefusalError(
        f"a line such as {lines[-1].strip()!r} may be two numbers or one with a decimal comma: "
        "add a header row with a name for each column"
    )


def split(text: str) -> list[Row]:
    """The rows that hold anything, with their cells trimmed."""
    lines = re.split(r"\r*\n|\r", text)
    if not re.search(r"[,;\t|]", text):  # pandas writes a lone missing value so
        lines = ["nan" if line == '""' else line for line in lines]
    numbered = [(n, line) for n, line in enumerate(lines, 1) if line.strip(' \t,;|"')]
    if not numbered:
        raise RefusalError("it is empty")
    declared = re.fullmatch(r'"?sep=(.)"?', numbered[0][1])
    numbered = numbered[bool(declared) :]
    separator = (
        declared[1]
        if declared
        else _separator([line for _, line in numbered if line.lstrip()[0] not in "#%"] or ["0"])
    )
    rows = []
    for number, line in numbered:
        cells = next(
            csv.reader(
                [line.strip() if separator == " " else line],
                delimiter=separator or "\x1f",
                skipinitialspace=True,
            )
        )
        rows.append((number, [cell.strip() for cell in cells]))
    return rows


def decimal_mark(rows: list[Row]) -> str:
    """The comma or the point, by the cells that can be read only one way."""
    votes: Counter[str] = Counter()
    unclear = None
    for number, cells in rows[:: len(rows) // 500 + 1]:
        for cell in cells:
            if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                unclear = (number, cell) if "," in cell else unclear
            elif found := re.fullmatch(
                r"[-+]?(\d{1,3}([., '])\d{3}(\2\d{3})*|\d*)(?!\2)([.,])\d+([eE][-+]?\d+)?", cell
            ):
                votes[found[4]] += 1
    if unclear and not votes:
        raise RefusalError(
            f"{unclear[1]!r} on line {unclear[0]} may have a decimal comma or a thousands mark: "
            "save it with decimal points"
        )
    return "," if votes[","] > votes["."] else "."


def as_text(name: str) -> str:
    """A cell that no spreadsheet takes for a formula."""
    return (
        f"'{name}"
        if name.lstrip()[:1] in ("=", "+", "-", "@") or name[:1] in ("\t", "\r")
        else name
    )
