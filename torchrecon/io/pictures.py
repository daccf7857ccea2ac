"""PNG, also animated, and JPEG."""

import warnings
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image, ImageSequence

from torchrecon.io.recording import Recording, RefusalError, refuse_key
from torchrecon.io.sizes import require_plausible, require_room

# Where a PNG states its bits a sample, and its type of colour.
_BITS, _COLOUR_TYPE = 24, 25


def _values(frame: Image.Image) -> np.ndarray:
    return np.array(frame.convert("RGB") if frame.mode in ("P", "PA", "CMYK") else frame)


def _open(path: Path) -> Image.Image:
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            return Image.open(path, formats=("PNG", "JPEG"))
    except Image.DecompressionBombError as error:
        raise RefusalError("it declares more pixels than Pillow reads: save it as TIFF") from error


def load(path: Path, key: str | None) -> Recording:
    refuse_key(key)
    with _open(path) as picture, path.open("rb") as file:
        is_png, start = picture.format == "PNG", file.read(_COLOUR_TYPE + 1)
        count = getattr(picture, "n_frames", 1) if is_png else 1
        require_plausible((count, *picture.size), 1, path.stat().st_size)
        require_room((count, *picture.size), 8)
        # The picture for viewers that cannot animate need not be a frame.
        skipped = int(count > 1 and bool(picture.info.get("default_image")))
        if is_png and start[_BITS] == 16 and start[_COLOUR_TYPE]:  # Pillow keeps only 8 of the bits
            decode = imagecodecs.apng_decode if count > 1 else imagecodecs.png_decode
            data = decode(path.read_bytes())
            data = data.reshape(-1, *data.shape[-3:])[skipped - count :]
        elif count > 1:
            data = np.stack([_values(frame) for frame in ImageSequence.Iterator(picture)][skipped:])
        else:
            data = _values(picture)[None]
    axes = "TYXS"[: data.ndim]
    return Recording(data, axes) if len(data) > 1 else Recording(data[0], axes[1:])
