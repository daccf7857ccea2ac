"""Small grey pictures of signals, for logs."""

import numpy as np
import torch
from torch import Tensor

_LONGEST_SIDE = 256
_TRACE_HEIGHT = 64


def _reduce(image: Tensor) -> Tensor:
    """Keep the largest value of each cell of a coarser grid, so that no spike is lost."""
    factors = [-(-n // _LONGEST_SIDE) for n in image.shape[1:]]
    factors = [max(factors)] * 2 if min(image.shape[1:]) > 1 else factors
    for axis, factor in enumerate(factors, 1):
        lines = image.movedim(axis, 0)
        coarse = lines[::factor].clone()
        for shift in range(1, min(factor, len(lines))):
            part = lines[shift::factor]
            coarse[: len(part)].clamp_(min=part)
        image = coarse.movedim(0, axis)
    return image


def picture(x: Tensor, ndim: int, most: int = 4) -> np.ndarray:
    """The first problems side by side as uint8, each scaled from its least to its largest value.

    A trace is drawn as bars, and a volume as its maximum along the depth.
    """
    x = x.detach().reshape(-1, *x.shape[x.ndim - ndim :])[:most]
    x = (x.abs() if x.is_complex() else x).float()
    x = _reduce(x[:, None] if ndim == 1 else x if ndim == 2 else x.flatten(1, -3).amax(1))
    x = x.nan_to_num(0, 0, 0).cpu()
    low, high = x.amin((1, 2), keepdim=True), x.amax((1, 2), keepdim=True)
    x = (x - low) / (high - low).clamp(min=torch.finfo(x.dtype).tiny)
    if ndim == 1:
        x = (x >= torch.linspace(1, 0, _TRACE_HEIGHT)[:, None]).float()
    if len(x) > 1:
        from torchvision.utils import make_grid

        x = make_grid(x[:, None], nrow=1 if ndim == 1 else most, pad_value=0.5)
    return (255 * x[0]).round().byte().numpy()
