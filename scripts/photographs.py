"""Folders of grey photographs, and noisy patches of them."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image


def load(folder):
    """Each of shape (1, height, width), in [0, 1]."""
    paths = sorted(Path(folder).glob("*.png"))
    if not paths:
        raise SystemExit(f"{folder} holds no PNG file: docs/development.md says where to get them.")
    return [torch.from_numpy(np.float32(Image.open(p).convert("L")) / 255)[None] for p in paths]


def patches(images, count, side):
    """From random places, in any of the eight orientations."""
    chosen = []
    for number in torch.randint(len(images), (count,)):
        image = images[number]
        y, x, turns, flips = (
            int(torch.randint(n, ())) for n in (*np.subtract(image.shape[1:], side - 1), 4, 2)
        )
        patch = image[:, y : y + side, x : x + side].rot90(turns, (1, 2))
        chosen.append(patch.mT if flips else patch)
    return torch.stack(chosen)
