"""Writing files that appear whole or not at all."""

import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PARTIAL, _REPLACED = ".partial-", ".replaced-"


def resolved(path: str | os.PathLike[str]) -> Path:
    """Where a path leads, through its links and through folders that do not exist yet."""
    return Path(os.path.realpath(path))


def require_replaceable(path: Path) -> None:
    """Refuse a pipe or a device, which a rename would turn into a plain file."""
    target = resolved(path)
    if target.is_symlink():
        raise ValueError(f"{path} is a link that leads to itself: choose another name")
    if any(each.exists() and not (each.is_file() or each.is_dir()) for each in (path, target)):
        raise ValueError(f"{path} is a pipe or a device: name a file, and copy that when done")


@contextmanager
def provisional_folder(folder: Path) -> Iterator[None]:
    """Make a folder and its parents, and afterwards remove the new ones that are still empty."""
    created = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        for each in created:
            with suppress(OSError):  # unless it now holds a result
                each.rmdir()


@contextmanager
def drafted(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden path beside where `path` leads, and remove whatever is left there."""
    folder = resolved(path).parent
    draft = folder / f"{_PARTIAL}{uuid.uuid4().hex[:8]}-{Path(path).name}"
    with provisional_folder(folder):
        try:
            yield draft
        finally:
            _remove(draft)


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden path, which takes the place of `path` if the block succeeds. Links stay."""
    require_replaceable(Path(path))
    target = resolved(path)
    with drafted(path) as draft:
        yield draft
        if draft.is_dir() and target.exists():  # a rename cannot replace a folder
            old = target.replace(draft.with_name(_REPLACED + draft.name))
            try:
                draft.replace(target)
            except BaseException:
                old.replace(target)
                raise
            _remove(old)
            return
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, draft)
        draft.replace(target)


def clear_drafts(path: Path) -> None:
    """Remove what a killed writer of `path` left, and bring back a folder that it had set aside."""
    target, pattern = resolved(path), f"{_PARTIAL}{'[0-9a-f]' * 8}-{glob.escape(path.name)}"
    for old in target.parent.glob(_REPLACED + pattern):
        _remove(old) if target.exists() else old.replace(target)
    for draft in target.parent.glob(pattern):
        _remove(draft)


def _remove(path: Path) -> None:
    if os.path.isdir(path):
        shutil.rmtree(path, ignore_errors=True)
    elif os.path.lexists(path):
        path.unlink()
