"""Choosing a file's format."""

import os
from pathlib import Path

import numpy as np

from torchrecon.io.recording import Recording


def read(path: str | os.PathLike[str], key: str | None = None) -> Recording:
    """Read a TIFF or NPY file."""
    import tifffile

    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    try:
        if path.suffix.lower() == ".npy":
            data = np.load(path, allow_pickle=False)
            return Recording(data, "Q" * data.ndim)
        with tifffile.TiffFile(path) as file:
            return Recording(file.asarray(), file.series[0].axes)
    except (ValueError, EOFError, OSError) as error:
        raise ValueError(f"cannot read {path} as TIFF or NPY: {error}") from error


def write(path: Path, data: np.ndarray) -> None:
    """Write a TIFF or NPY file."""
    import tifffile

    if path.suffix.lower() == ".npy":
        np.save(path, data)
    else:
        tifffile.imwrite(path, data, photometric="minisblack")
