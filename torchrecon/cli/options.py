"""Checks on options that need no heavy import, so that a slip is reported at once."""

import os
from collections.abc import Sequence
from pathlib import Path


def numbers(text: str | None, option: str) -> float | list[float] | None:
    """One number, or several that commas separate."""
    if text is None:
        return None
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} takes numbers such as 1.5 or 2,1.5, not {text!r}") from None
    return values[0] if len(values) == 1 else values


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse outputs that would replace an input or each other, or that cannot be written."""
    targets = [path for path in outputs if path]
    if len({path.resolve() for path in targets}) < len(targets):
        raise ValueError("two outputs have the same name: give each its own")
    for target in targets:
        for source in (path for path in inputs if path and path.exists()):
            inside = source.resolve() in target.resolve().parents
            if inside or (target.exists() and target.samefile(source)):
                raise ValueError(f"{target} would change the input {source}: choose another name")
        if target.is_dir():
            raise ValueError(f"{target} is a folder: name a file")
        folder = next(parent for parent in target.resolve().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"cannot write {target}: {folder} is not a writable folder")
