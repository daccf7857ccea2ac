"""Prediction by moving the last frame along its velocity."""

import torch
from torch import Tensor

from torchrecon.ops import flow


def velocity_between(before: Tensor, after: Tensor, ndim: int) -> Tensor:
    """The motion between two frames of (*batch, *shape), of shape (*batch, ndim, *shape)."""
    shape = after.shape[-ndim:]
    lead = after.shape[:-ndim]
    if ndim > 3:
        return after.real.new_zeros(*lead, ndim, *shape)
    pair = torch.stack([before, after]).detach().reshape(2, -1, 1, *shape)
    pair = pair.abs() if pair.is_complex() else pair
    size = pair.abs().amax((0, *range(2, pair.ndim)), keepdim=True).clamp(min=1e-30)
    return flow.estimate_velocity(*(pair / size)).reshape(*lead, ndim, *shape)


def carry(x: Tensor, velocity: Tensor, ndim: int, steps: int) -> Tensor:
    """x after each of some frames, of shape (steps, *x.shape)."""
    if ndim > 3:
        return x.expand(steps, *x.shape)
    if x.is_complex():
        return torch.complex(*(carry(part, velocity, ndim, steps) for part in (x.real, x.imag)))
    shape = x.shape[-ndim:]
    frames = flow.advect(x.reshape(-1, 1, *shape), velocity.reshape(-1, ndim, *shape), steps)
    return frames.reshape(steps, *x.shape)
