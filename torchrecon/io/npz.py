"""NumPy's NPZ."""

import zipfile
from pathlib import Path

import numpy as np

from torchrecon.io.npy import read_header, refuse_objects
from torchrecon.io.recording import Recording, choose
from torchrecon.io.sizes import require_plausible, require_room


def load(path: Path, key: str | None) -> Recording:
    with zipfile.ZipFile(path) as archive:
        headers = {
            name.removesuffix(".npy"): read_header(archive.open(name))
            for name in archive.namelist()
            if name.endswith(".npy")
        }
        name = choose({name: header[0] for name, header in headers.items()}, key)
        shape, _, dtype = headers[name]
        refuse_objects(dtype)
        require_plausible(shape, dtype.itemsize, path.stat().st_size)
        require_room(shape, dtype.itemsize)
        return Recording(
            np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False),
            "Q" * len(shape),
        )
