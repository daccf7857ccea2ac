"""Keeping two runs from writing the same output, and so from sharing a journal.

The operating system holds each lock, and drops it when its process ends, however that happens.
The `filelock` package is not used because it leaves its lock files beside the results.
"""

import errno
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from torchrecon._atomic import provisional_folder, resolved

# What a file system without locks answers, as do some network mounts.
_UNSUPPORTED = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP}


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_still_named(descriptor: int, path: Path) -> bool:
    """False if the last holder removed the file after it was opened here."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _acquire(output: Path, held: ExitStack) -> bool:
    """Lock one output until `held` closes. Returns False if its file system has no locks."""
    target = resolved(output)
    path = target.with_name(f".{target.name}.lock")
    held.enter_context(provisional_folder(target.parent))
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            os.close(descriptor)
            if error.errno in _UNSUPPORTED:
                _remove(path)
                return False
            raise ValueError(
                f"another run is writing {output}: wait for it to end, or give this run other "
                "names with --spikes and -o"
            ) from None
        if _is_still_named(descriptor, path):
            break
        os.close(descriptor)
    if sys.platform == "win32":  # which cannot remove an open file
        held.callback(_remove, path)
        held.callback(os.close, descriptor)
    else:
        held.callback(os.close, descriptor)
        held.callback(_remove, path)
    return True


@contextmanager
def locked(outputs: Iterable[Path]) -> Iterator[list[str]]:
    """Hold a lock on each output, or refuse. Yields a note if some could not be locked."""
    with ExitStack() as held:
        unlocked = [str(path) for path in sorted(outputs, key=resolved) if not _acquire(path, held)]
        note = (
            f"the file system cannot lock {', '.join(unlocked)}, so make sure that no other run "
            "writes there at the same time"
        )
        yield [note] if unlocked else []
