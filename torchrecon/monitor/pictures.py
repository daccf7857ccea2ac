"""Small pictures of signals, for logs."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrecon.solvers import Spikes

_LONGEST_SIDE = 256
_TRACE_HEIGHT = 64
# The marks of negative and of positive spikes, and their half length.
_COLOURS = (0.1, 0.5, 1.0), (1.0, 0.1, 0.1)
_ARM = 2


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


def _panels(x: Tensor, ndim: int, most: int) -> Tensor:
    """Of shape (problems, height, width), from 0 to 1."""
    x = x.detach().reshape(-1, *x.shape[x.ndim - ndim :])[:most]
    x = (x.abs() if x.is_complex() else x).float()
    x = _reduce(x[:, None] if ndim == 1 else x if ndim == 2 else x.flatten(1, -3).amax(1))
    x = x.nan_to_num(0, 0, 0).cpu()
    low, high = x.amin((1, 2), keepdim=True), x.amax((1, 2), keepdim=True)
    x = (x - low) / (high - low).clamp(min=torch.finfo(x.dtype).tiny)
    return (x >= torch.linspace(1, 0, _TRACE_HEIGHT)[:, None]).float() if ndim == 1 else x


def _side_by_side(panels: Tensor, ndim: int) -> np.ndarray:
    """From (problems, channels, height, width) to uint8 of shape (height, width, channels)."""
    sheet = panels[0]
    if len(panels) > 1:
        from torchvision.utils import make_grid

        sheet = make_grid(panels, nrow=1 if ndim == 1 else len(panels), pad_value=0.5)
    return (255 * sheet).round().byte().movedim(0, -1).numpy()


def picture(x: Tensor, ndim: int, most: int = 4) -> np.ndarray:
    """The first problems side by side as uint8, each scaled from its least to its largest value.

    A trace is drawn as bars, and a volume as its maximum along the depth.
    """
    return _side_by_side(_panels(x, ndim, most)[:, None], ndim)[..., 0]


def picture_of_spikes(y: Tensor, spikes: Spikes, shape: Sequence[int], most: int = 4) -> np.ndarray:
    """The `picture` of y, enlarged, with positive spikes marked red and negative ones blue.

    `shape` is that of x, in whose cells the positions are.
    """
    ndim = len(shape)
    panels = _panels(y, ndim, most)
    zoom = max(_LONGEST_SIDE // max(panels.shape[1:]), 1)
    panels = panels.repeat_interleave(zoom, 2).repeat_interleave(zoom if ndim > 1 else 1, 1)
    panels = panels[:, None].repeat(1, 3, 1, 1)
    count = math.prod(y.shape[: y.ndim - ndim])
    amplitudes = spikes.amplitudes.detach().cpu().reshape(count, -1)[:most]
    positions = spikes.positions.detach().cpu().reshape(count, -1, ndim)[:most]
    problems, ranks = amplitudes.nonzero(as_tuple=True)
    shares = (positions[problems, ranks] + 0.5) / torch.tensor(shape)
    colours = torch.tensor(_COLOURS)[(amplitudes[problems, ranks] > 0).long()]
    height, width = panels.shape[2:]
    rows = (height * shares[:, -2]).long() if ndim > 1 else torch.full_like(ranks, height // 2)
    columns = (width * shares[:, -1]).long()
    arm = range(-_ARM, _ARM + 1)
    for down, across in [(k, 0) for k in arm] + [(0, k) for k in arm]:
        at = (rows + down).clamp(0, height - 1), (columns + across).clamp(0, width - 1)
        panels[problems, :, at[0], at[1]] = colours
    return _side_by_side(panels, ndim)
