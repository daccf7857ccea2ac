"""The noise in what an operator has measured of an image."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrecon.noise.blocks import from_blocks
from torchrecon.noise.model import NoiseModel
from torchrecon.operators import Convolution, FilterBank, Mask, Operator
from torchrecon.operators.difference import laplacian_spectrum
from torchrecon.operators.normal_equations import grid_axes
from torchrecon.ops import batch

# An image is smooth if it changes between neighbours by less than this share of its size.
_ROUGH = 0.1
# The probe of the highest frequencies rises with this power of their square.
_STEEPNESS = 8
# A smaller k-space has signal at its highest frequencies too.
_FEWEST_SAMPLES = 500


class Estimate(NamedTuple):
    model: NoiseModel
    is_found: Tensor  # for each problem; where it is not, the model is 0
    is_upper_bound: Tensor  # whether signal may have passed for noise, as it does in k-space


def random_signs(like: Tensor, ndim: int) -> Tensor:
    """White noise of variance 1, the same in each problem and each call."""
    shape = like.shape[like.ndim - ndim :]
    # A hash of the index needs no generator, so it compiles and runs on any device.
    bits = torch.arange(1, math.prod(shape) + 1, device=like.device).reshape(shape)
    for _ in range(3):
        bits = ((bits ^ (bits >> 16)) * 0x45D9F3B) & 0xFFFFFFFF
    real, imag = [(((bits >> shift) & 1) * 2 - 1).to(like.real.dtype) for shift in (31, 23)]
    return (torch.complex(real, imag) / 2**0.5 if like.is_complex() else real).expand_as(like)


@torch.no_grad()
def from_measurements(operator: Operator, y: Tensor, correlation: Tensor) -> Estimate:
    """From y if that is itself an image. From its outer part if it is k-space. Aᴴy is given."""
    y, correlation = y.detach(), correlation.detach()
    structure = operator.known_structure()
    grid_ndim = min(len(grid_axes(operator)), 3)
    zero = y.real.new_zeros(y.shape[: y.ndim - operator.out_ndim])
    nothing = Estimate(NoiseModel(zero, zero), zero > 0, zero > 0)

    def in_data(is_image: Tensor) -> Estimate:
        mask = structure.measured if structure.weights is None else structure.weights.abs()
        model = from_blocks(y, operator.out_ndim, min(grid_ndim, operator.out_ndim), mask)
        return nothing if model is None else _chosen(is_image, model, nothing)

    if isinstance(structure.core, Convolution | FilterBank | Mask):
        return in_data(zero == 0)
    image = structure.core(torch.ones_like(correlation))
    estimate = nothing
    if grid_ndim <= operator.out_ndim:
        estimate = in_data(_is_smooth(image, operator.out_ndim))
    # In k-space, AᴴA keeps a plain scene plain. A random transform would scatter it.
    shows_noise = _is_smooth(operator.normal(torch.ones_like(correlation)), operator.ndim)
    variance = _outer_power(operator, y, correlation, grid_ndim)
    shows_noise = shows_noise & (math.prod(y.shape[-operator.out_ndim :]) >= _FEWEST_SAMPLES)
    is_used = shows_noise & ~estimate.is_found
    return _chosen(is_used, NoiseModel(zero, variance), estimate)._replace(is_upper_bound=is_used)


def _outer_power(operator: Operator, y: Tensor, like: Tensor, grid_ndim: int) -> Tensor:
    """That of the samples which measure the highest frequencies, and so hold little but noise."""
    gains = (laplacian_spectrum(like, grid_ndim) / (4 * grid_ndim)) ** _STEEPNESS
    axes = tuple(range(-grid_ndim, 0))
    probe = torch.fft.ifftn(gains * random_signs(like, operator.ndim), dim=axes)
    weights = operator(probe if like.is_complex() else probe.real).abs().square() * (y != 0)
    # A geometric mean, since the few samples with much signal would decide an ordinary one.
    logarithms = y.abs().where(y != 0, 1).log()
    ndim = operator.out_ndim
    mean = batch.ratio(batch.dot(weights, logarithms, ndim), batch.norm(weights, ndim, 1))
    bias = math.exp(np.euler_gamma) * (1 if y.is_complex() else 2)
    return bias * (2 * mean).exp() * (batch.norm(weights, ndim, 1) > 0)


def _chosen(where: Tensor, model: NoiseModel, other: Estimate) -> Estimate:
    gain = torch.where(where, model.gain, other.model.gain)
    floor = torch.where(where, model.floor, other.model.floor)
    return Estimate(NoiseModel(gain, floor), where | other.is_found, other.is_upper_bound)


def _is_smooth(image: Tensor, ndim: int) -> Tensor:
    return batch.norm(image.diff(dim=-1), ndim, 1) <= _ROUGH * batch.norm(image, ndim, 1)
