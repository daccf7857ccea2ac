"""How much memory this process may use."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

# The file that holds a control group's limit, by its controllers: none in version 2.
_LIMITS = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def _limit_files(root: Path) -> Iterator[Path]:
    """Of this process's control group, and of each one above it."""
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controllers, group = line.split(":", 2)
        for kind in _LIMITS.keys() & controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (
                root / "sys/fs/cgroup" / kind / g / _LIMITS[kind] for g in (own, *own.parents)
            )


def memory_limit(root: Path = Path("/")) -> float:
    """In bytes: the machine's memory, or a container's or a batch job's limit if that is less."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _limit_files(root):
        if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdecimal():
            limits.append(int(text))
    return min(limits)
