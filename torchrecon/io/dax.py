"""DAX, the raw movies of the Zhuang lab's microscopes, each described by an INF file beside it."""

import re
from pathlib import Path

from torchrecon.io.recording import Recording, RefusalError, refuse_key
from torchrecon.io.sizes import raw


def load(path: Path, key: str | None) -> Recording:
    refuse_key(key)
    notes = path.with_suffix(".inf")
    text = notes.read_text("latin-1") if notes.is_file() else ""
    size = re.search(r"frame dimensions = (\d+) x (\d+)", text)
    count = re.search(r"number of frames = (\d+)", text)
    if not (size and count):
        raise RefusalError(f"its shape is unknown: put {notes.name}, which states it, beside it")
    shape = int(count[1]), int(size[2]), int(size[1])
    data = raw(path, 0, ">u2" if "big endian" in text else "<u2", shape)
    return Recording(data, "TYX", header={"files": [path, notes]})
