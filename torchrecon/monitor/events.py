"""A TensorBoard event file.

`SummaryWriter` checksums each scalar in pure Python, which takes longer than an iteration does.
"""

import struct
import time
import uuid
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.types_pb2 import DT_STRING


def _checksum(data: bytes) -> bytes:
    """The masked CRC-32C of the TFRecord format."""
    crc = google_crc32c.value(data)
    return struct.pack("<I", (((crc >> 15) | (crc << 17)) + 0xA282EAD8) & 0xFFFFFFFF)


def _png(pixels: np.ndarray) -> bytes:
    """A grey or RGB PNG, compressed only where that is quick."""
    lines = pixels.reshape(len(pixels), -1)
    rows = np.pad(lines, ((0, 0), (1, 0))).tobytes()  # each starts with filter 0
    data = zlib.compress(rows, int(np.count_nonzero(pixels) < pixels.size / 4))
    chunks = (
        b"IHDR" + struct.pack(">2I5B", *pixels.shape[1::-1], 8, 2 * (pixels.ndim == 3), 0, 0, 0),
        b"IDAT" + data,
        b"IEND",
    )
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


class EventFile:
    """A new event file in a folder."""

    def __init__(self, folder: Path, prefix: str = "") -> None:
        self.prefix = prefix
        folder.mkdir(parents=True, exist_ok=True)
        name = f"events.out.tfevents.{time.time():.6f}.{uuid.uuid4().hex[:8]}"
        self._file = (folder / name).open("wb")
        self._write(Event(wall_time=time.time(), file_version="brain.Event:2"))

    def _write(self, event: Event) -> None:
        data = event.SerializeToString()
        length = struct.pack("<Q", len(data))
        self._file.write(b"".join((length, _checksum(length), data, _checksum(data))))

    def scalars(self, first_step: int, series: Mapping[str, Sequence[float]]) -> None:
        """Write series of equal length at consecutive steps."""
        event = Event(wall_time=time.time())
        slots = [event.summary.value.add(tag=self.prefix + tag) for tag in series]
        for step, values in enumerate(zip(*series.values(), strict=True), first_step):
            event.step = step
            for slot, value in zip(slots, values, strict=True):
                slot.simple_value = value
            self._write(event)
        self._file.flush()

    def image(self, step: int, tag: str, pixels: np.ndarray) -> None:
        """Write a uint8 picture of shape (height, width) or (height, width, 3)."""
        event = Event(wall_time=time.time(), step=step)
        image = event.summary.value.add(tag=self.prefix + tag).image
        image.height, image.width, image.colorspace = np.atleast_3d(pixels).shape
        image.encoded_image_string = _png(pixels)
        self._write(event)

    def text(self, step: int, tag: str, markdown: str) -> None:
        """Write a note for the Text tab."""
        event = Event(wall_time=time.time(), step=step)
        value = event.summary.value.add(tag=self.prefix + tag)
        value.metadata.plugin_data.plugin_name = "text"
        value.tensor.dtype = DT_STRING
        value.tensor.string_val.append(markdown.encode())
        self._write(event)

    def close(self) -> None:
        self._file.close()


class Borrowed:
    """The same for the caller's `SummaryWriter`."""

    def __init__(self, writer: Any, prefix: str) -> None:
        self.writer, self.prefix = writer, prefix

    def scalars(self, first_step: int, series: Mapping[str, Sequence[float]]) -> None:
        for tag, values in series.items():
            for step, value in enumerate(values, first_step):
                self.writer.add_scalar(self.prefix + tag, value, step)

    def image(self, step: int, tag: str, pixels: np.ndarray) -> None:
        self.writer.add_image(self.prefix + tag, pixels, step, dataformats="HWC"[: pixels.ndim])

    def text(self, step: int, tag: str, markdown: str) -> None:
        self.writer.add_text(self.prefix + tag, markdown, step)

    def close(self) -> None:
        self.writer.flush()
