"""SEG-Y as a list of traces, through segyio. No geometry is needed."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon._checks import require_extra
from torchrecon.io.recording import Box, Recording, Sliced, refuse_key

_FORMAT_CODE, _IEEE_FLOAT, _MOST_SAMPLES = slice(3224, 3226), 5, 32767


def _open(path: Path) -> Any:
    segyio = require_extra("segyio", "segy")
    with path.open("rb") as file:
        code = file.read(_FORMAT_CODE.stop)[_FORMAT_CODE]
    # The code is a small number, which shows the byte order.
    is_little = int.from_bytes(code, "little") < int.from_bytes(code, "big")
    with warnings.catch_warnings(action="error"):
        return segyio.open(str(path), ignore_geometry=True, endian="little" if is_little else "big")


def load(path: Path, key: str | None) -> Recording:
    refuse_key(key)
    file = _open(path)
    interval = require_extra("segyio", "segy").dt(file, 0) / 1e6
    data = Sliced(
        (file.tracecount, len(file.samples)),
        file.dtype,
        lambda box: file.trace.raw[box[0]][:, box[1]],
    )
    timing = (
        ({"T": interval}, {"T": "s"}, {"T": float(file.samples[0]) / 1e3})
        if interval
        else ({}, {}, {})
    )
    return Recording(data, "QT", *timing, header={"segy": path})


def check(like: Recording) -> None:
    if "segy" not in like.header:
        raise ValueError(
            "a SEG-Y output takes its headers from a SEG-Y input: choose another format"
        )
    with _open(like.header["segy"]) as source:
        count, length = like.data.shape
        if count != source.tracecount or _duration(source) % length or length > _MOST_SAMPLES:
            raise ValueError(
                "SEG-Y needs the input's traces, a whole number of microseconds a sample and at "
                "most 32,767 samples: change --upsample, or the format"
            )


def _duration(file: Any) -> int:
    """Of a trace, in microseconds."""
    return round(require_extra("segyio", "segy").dt(file, 0)) * len(file.samples)


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[Sliced]:
    segyio, (count, length) = require_extra("segyio", "segy"), like.data.shape
    with _open(like.header["segy"]) as source:
        interval = _duration(source) // length
        spec = segyio.spec()
        spec.format, spec.samples, spec.tracecount, spec.ext_headers = (
            _IEEE_FLOAT,
            np.arange(length),
            count,
            source.ext_headers,
        )
        with segyio.create(str(path), spec) as file:
            for number in range(1 + source.ext_headers):
                file.text[number] = source.text[number]
            file.bin = source.bin
            file.bin.update(format=_IEEE_FLOAT, hns=length, hdt=interval)
            sizes = {segyio.su.ns: length, segyio.su.dt: interval}
            for number in range(count):
                file.header[number] = dict(source.header[number]) | sizes
                file.trace[number] = np.zeros(length, np.float32)

            def store(box: Box, values: np.ndarray) -> None:
                for number, part in enumerate(values, box[0].start):
                    trace = file.trace[number]
                    trace[box[1]] = part
                    file.trace[number] = trace

            yield Sliced(
                (count, length),
                np.dtype(np.float32),
                lambda box: file.trace.raw[box[0]][:, box[1]],
                store,
            )
