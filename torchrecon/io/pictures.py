"""PNG and JPEG."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image

from torchrecon.io.recording import Recording, refuse_key, require_plausible


def load(path: Path, key: str | None) -> Recording:
    refuse_key(key)
    with (
        warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
        Image.open(path, formats=("PNG", "JPEG")) as picture,
    ):
        require_plausible(picture.size, 4, path.stat().st_size)
        data = np.array(picture.convert("RGB") if picture.mode in ("P", "PA", "CMYK") else picture)
    return Recording(data, "YXS"[: data.ndim])
