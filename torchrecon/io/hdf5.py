"""HDF5."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchrecon._checks import require_extra
from torchrecon.io.recording import (
    Recording,
    RefusalError,
    choose,
    describe,
    described,
    require_plausible,
)

KEEPS_RECORD = True


def require_stored(dataset: Any) -> None:
    """Refuse a dataset whose values are not in its file."""
    if dataset.external or dataset.is_virtual:
        raise RefusalError(f"{dataset.name} points into other files: open those instead")
    require_plausible(dataset.shape, dataset.dtype.itemsize, dataset.id.get_storage_size())


def load(path: Path, key: str | None) -> Recording:
    h5py = require_extra("h5py", "hdf5")
    file, shapes = h5py.File(path, "r"), {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biufc":
            shapes[name] = item.shape

    file.visititems(note)
    dataset = file[choose(shapes, key)]
    require_stored(dataset)
    if "calibration" in dataset.attrs and "torchrecon" in dataset.attrs:
        return described(dataset, json.loads(dataset.attrs["calibration"]))
    labels = "".join(
        label if (label := axis.label.upper()) in tuple("TZCYX") else "Q" for axis in dataset.dims
    )
    # The attribute that Fiji and ilastik use.
    sizes = dict(
        zip(
            "XYZ"[: dataset.ndim],
            map(float, dataset.attrs.get("element_size_um", [])[::-1]),
            strict=False,
        )
    )
    if sizes and not labels.strip("Q"):
        labels = "".join(sizes)[::-1].rjust(dataset.ndim, "Q")
    return described(
        dataset, {"axes": labels, "spacing": sizes, "units": dict.fromkeys(sizes, "µm")}
    )


def check(like: Recording) -> None:
    require_extra("h5py", "hdf5")


@contextmanager
def create(path: Path, like: Recording, record: dict[str, Any]) -> Iterator[Any]:
    with require_extra("h5py", "hdf5").File(path, "w") as file:
        dataset = file.create_dataset(
            "x", like.data.shape, "f4", compression="gzip", compression_opts=1
        )
        dataset.attrs.update(calibration=json.dumps(describe(like)), torchrecon=json.dumps(record))
        for axis, letter in zip(dataset.dims, like.axes, strict=True):
            axis.label = letter.lower()
        yield dataset
