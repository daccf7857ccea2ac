"""The one place that decides whether a path may be written. It imports nothing heavy."""

import itertools
import json
import os
from collections.abc import Sequence
from pathlib import Path

from torchrecon._atomic import require_replaceable, resolved
from torchrecon._folders import FRAME_SUFFIXES, is_zarr


def _is_same(first: Path, second: Path) -> bool:
    """Also by hard links, mounts, and names that differ only in case."""
    return first == second or (first.exists() and second.exists() and first.samefile(second))


def _holds(folder: Path, path: Path) -> bool:
    return any(_is_same(folder, parent) for parent in path.parents)


def _is_our_result(folder: Path) -> bool:
    """Whether it is a Zarr array that torchrecon wrote, and to which nothing was added."""
    try:
        is_marked = "torchrecon" in json.loads((folder / "zarr.json").read_bytes())["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return is_marked and set(os.listdir(folder)) <= {"zarr.json", "c", ".DS_Store"}


def _changes(target: Path, source: Path) -> bool:
    if _is_same(target, source):
        return True
    if source.is_dir() and _holds(source, target):
        is_frame = target.suffix.lower() in FRAME_SUFFIXES and _is_same(source, target.parent)
        return is_frame or is_zarr(source)
    return target.is_dir() and _holds(target, source)


def _require_writable(given: Path, target: Path) -> None:
    require_replaceable(given)
    if target.is_dir():
        if given.suffix.lower() != ".zarr":
            raise ValueError(f"{given} is a folder: name a file")
        if os.listdir(target) and not _is_our_result(target):
            raise ValueError(
                f"{given} holds something other than a result of torchrecon, which would be "
                "deleted: choose another name"
            )
    elif target.exists() and given.suffix.lower() == ".zarr":
        raise ValueError(f"{given} is a file, and a Zarr result is a folder: choose another name")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"{given} is read-only: choose another name")
    folder = next(parent for parent in target.parents if os.path.lexists(parent))
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(f"cannot write {given}: {folder} is not a writable folder")


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse outputs that would harm an input, each other or a stranger, or cannot be written."""
    targets = [(path, resolved(path)) for path in outputs if path]
    for (given, first), (other, second) in itertools.permutations(targets, 2):
        if _is_same(first, second):
            raise ValueError(f"two outputs have the same name, {given}: give each its own")
        if _holds(first, second):
            raise ValueError(f"{other} would lie inside {given}: give each its own name")
    sources = [(path, resolved(path)) for path in inputs if path and path.exists()]
    for given, target in targets:
        for name, source in sources:
            if _changes(target, source):
                raise ValueError(f"{given} would change the input {name}: choose another name")
        _require_writable(given, target)


def check_logdir(logdir: Path | None, source: Path) -> None:
    """A log only adds files, which harms nothing but a store."""
    if logdir is None:
        return
    target = resolved(logdir)
    store = resolved(source)
    if target.exists() and not target.is_dir():
        raise ValueError(f"--logdir takes a folder, and {logdir} is a file: choose another name")
    if is_zarr(store) and (_is_same(store, target) or _holds(store, target)):
        raise ValueError(f"{logdir} would change the input {source}: choose another name")
