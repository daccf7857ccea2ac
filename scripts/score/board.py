"""The scoreboard's tables."""

from dataclasses import dataclass

import numpy as np
from common import table

OURS = "torchrecon"
HEADER = ["File", "Scored", "Ours", "s", "Rows", "Baseline", "Its score", "s", "Rows", "Verdict"]


@dataclass(frozen=True)
class Result:
    """One method on one file."""

    score: float
    seconds: float
    rows: int


def pooled(results):
    """The mean score, with the total time and rows."""
    return Result(
        np.mean([each.score for each in results]),
        sum(each.seconds for each in results),
        sum(each.rows for each in results),
    )


def compare(file, scored, results, digits=3, is_lower_better=False):
    """A line for each baseline. `results` maps the methods' names, `OURS` too, to a `Result`."""

    def cells(result):
        return [f"{result.score:,.{digits}f}", f"{result.seconds:.2f}", f"{result.rows:,}"]

    def verdict(baseline):
        # The printed digits decide, so that a reader can check each verdict.
        lead = round(results[OURS].score, digits) - round(baseline.score, digits)
        if lead == 0:
            return "level"
        is_ahead = lead < 0 if is_lower_better else lead > 0
        return "ahead" if is_ahead else "**BEHIND**"

    lines = []
    for name, result in results.items():
        if name != OURS:
            ours = [file, scored, *cells(results[OURS])]
            shown = [""] * len(ours) if lines else ours
            lines.append([*shown, name, *cells(result), verdict(result)])
    return lines


def section(lines):
    return table("", HEADER, lines)
