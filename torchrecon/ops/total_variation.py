"""Split Bregman's update for isotropic total variation.

The differences are circular, so that an FFT makes DᴴD diagonal. Those that cross a border are not
shrunk, so the penalty is that of an image whose borders do not join.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.ops.dispatch import backend


class Split(NamedTuple):
    """z, which stands in for Dx, and the Bregman variable b."""

    z: Tensor
    b: Tensor
    spread: Tensor  # Dᴴ(z − b)
    mismatch: Tensor  # ‖Dx − z‖ of each problem, for the z before the update


def circular_gradient(x: Tensor, ndim: int) -> Tensor:
    """From (..., *shape) to (..., ndim, *shape)."""
    return torch.stack([x.roll(-1, axis) - x for axis in range(-ndim, 0)], -ndim - 1)


def circular_gradient_adjoint(z: Tensor, ndim: int) -> Tensor:
    slopes = enumerate(z.unbind(-ndim - 1), -ndim)
    return torch.stack([slope.roll(1, axis) - slope for axis, slope in slopes]).sum(0)


def _is_inside(z: Tensor, ndim: int) -> Tensor:
    is_inside = torch.ones(z.shape[-ndim - 1 :], dtype=torch.bool, device=z.device)
    for axis in range(ndim):
        is_inside[axis].select(axis, -1).fill_(False)
    return is_inside


def _squares(z: Tensor, ndim: int, problem_ndim: int) -> Tensor:
    """Summed over the axes of the differences, and over any channels."""
    squares = (z.conj() * z).real * _is_inside(z, ndim)
    return squares.sum(tuple(range(-problem_ndim - 1, -ndim)), keepdim=True)


def total_variation(x: Tensor, ndim: int, problem_ndim: int) -> Tensor:
    """Of each problem. Its last `ndim` axes are a grid, and any before them count channels."""
    sizes = _squares(circular_gradient(x, ndim), ndim, problem_ndim).sqrt()
    return batch.flatten(sizes, problem_ndim + 1).sum(-1)


def split_update(
    x: Tensor, z: Tensor, b: Tensor, threshold: Tensor, relaxation: float, ndim: int
) -> Split:
    """With v = z + b + relaxation · (Dx − z): z ← shrink(v, threshold) and b ← v − z.

    There is one threshold a problem. The shrink is joint over the axes and the channels.
    """
    problem_ndim = x.ndim - threshold.ndim
    if backend(x.real, z, b, threshold) == "cpu":
        from torchrecon.ops.cpu.total_variation import update

        return Split(*update(x, z, b, threshold, relaxation, ndim))
    change = circular_gradient(x, ndim) - z
    v = z + b + relaxation * change
    level = batch.per_problem(threshold, v)
    sizes = _squares(v, ndim, problem_ndim).maximum(level**2 + torch.finfo(level.dtype).tiny).sqrt()
    b = v * (_is_inside(v, ndim) * level / sizes)
    mismatch = batch.norm(change.detach(), problem_ndim + 1)
    return Split(v - b, b, circular_gradient_adjoint(v - 2 * b, ndim), mismatch)
