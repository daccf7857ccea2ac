"""Checks on options that need no heavy import, so that a slip is reported at once."""

import math
import re
from typing import Any


def ranges(text: str | None, option: str) -> Any:
    """A list of pairs of a start and a stop, either of which may be left out, as in Python."""
    if text is None:
        return None
    found = [re.fullmatch(r"\s*(-?\d+)?:(-?\d+)?\s*", word) for word in text.split(",")]
    if not all(found):
        raise ValueError(f"{option} takes ranges such as 10:50 or 100:, not {text!r}")
    return [tuple(end and int(end) for end in each.groups()) for each in found if each]


def numbers(text: str | None, option: str, kind: type = float, least: float = -math.inf) -> Any:
    """One number, or a list of several that commas separate."""
    if text is None:
        return None
    try:
        values = [kind(word) for word in text.split(",")]
    except ValueError:
        example = (
            "whole numbers such as 2 or 1,4" if kind is int else "numbers such as 1.5 or 2,1.5"
        )
        raise ValueError(f"{option} takes {example}, not {text!r}") from None
    if min(values) < least:
        raise ValueError(f"{option} must be {least} or more, not {text}")
    return values[0] if len(values) == 1 else values
