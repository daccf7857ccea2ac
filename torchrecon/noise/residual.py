"""The noise that a fit leaves over."""

import torch
from torch import Tensor

from torchrecon.operators.difference import laplacian_spectrum
from torchrecon.ops import batch

# Where the bands start, in radians a sample.
_EDGES = 0.4, 0.6, 0.85, 1.2, 1.6, 1.95
# A band's power counts less this many of its standard errors.
_CHANCE = 3


def band_powers(residual: Tensor, ndim: int, grid_ndim: int) -> Tensor:
    """Each problem's mean power in bands of rising frequency, of shape (*batch, bands).

    For white noise each is a little under the variance. A problem has the last `ndim` axes, of
    which the last `grid_ndim` are a grid.
    """
    spectrum = torch.fft.fftn(residual, dim=tuple(range(-grid_ndim, 0)), norm="ortho")
    power = batch.flatten(spectrum.real.square() + spectrum.imag.square(), ndim)
    frequency = laplacian_spectrum(residual, grid_ndim).sqrt().expand(residual.shape[-ndim:])
    means = []
    for number, low in enumerate(_EDGES):
        is_below = frequency < _EDGES[number + 1] if number + 1 < len(_EDGES) else True
        is_in_band = ((low <= frequency) & is_below).flatten().to(power)
        count = is_in_band.sum().clamp(min=1)
        means.append(power @ is_in_band / (count + _CHANCE * (2 * count).sqrt()))
    return torch.stack(means, -1)
