"""Checks on options that need no heavy import, so that a slip is reported at once."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any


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


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse outputs that would replace an input or each other, or that cannot be written."""
    targets = [path for path in outputs if path]
    if len({path.resolve() for path in targets}) < len(targets):
        raise ValueError("two outputs have the same name: give each its own")
    for target in targets:
        for source in (path for path in inputs if path and path.exists()):
            # A table may go beside the frames of a folder, but no image, and nothing into a store.
            is_harmless = target.suffix == ".csv" and source.suffix != ".zarr"
            inside = source.resolve() in target.resolve().parents and not is_harmless
            inside = inside or target.resolve() in source.resolve().parents
            if inside or (target.exists() and target.samefile(source)):
                raise ValueError(f"{target} would change the input {source}: choose another name")
        is_store = any((target / name).exists() for name in ("zarr.json", ".zarray"))
        if target.is_dir() and not (target.suffix == ".zarr" and is_store):
            raise ValueError(f"{target} is a folder: name a file")
        folder = next(parent for parent in target.resolve().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"cannot write {target}: {folder} is not a writable folder")
