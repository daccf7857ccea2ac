"""What a folder is taken for. The command asks this before it has imported any reader."""

from pathlib import Path

FRAME_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".npy", ".fits", ".fit", ".fts")


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))
