"""Arithmetic on batches of problems, in which a problem owns the last `ndim` axes."""

import torch
from torch import Tensor

from torchrecon.ops.dispatch import is_traced


def flatten(x: Tensor, ndim: int) -> Tensor:
    """Each problem as one row."""
    return x.flatten(-ndim) if ndim else x.unsqueeze(-1)


def _real_rows(x: Tensor, ndim: int) -> Tensor:
    """With a complex number as two reals, on which torch's norm is 50 times as fast."""
    if x.is_complex():
        return flatten(torch.view_as_real(x.resolve_conj()), ndim + 1)
    return flatten(x, ndim)


def norm(x: Tensor, ndim: int, order: float = 2) -> Tensor:
    """Each problem's norm, of shape (*batch)."""
    if order == 1:  # torch's own ℓ1 and ℓ∞ norms are not vectorised
        return flatten(x, ndim).abs().sum(-1)
    if order == torch.inf:
        return flatten(x, ndim).abs().amax(-1)
    return torch.linalg.vector_norm(_real_rows(x, ndim), dim=-1)


def dot(a: Tensor, b: Tensor, ndim: int) -> Tensor:
    """The real part of each problem's inner product, of shape (*batch)."""
    return flatten((a.conj() * b).real, ndim).sum(-1)


def per_problem(value: Tensor, like: Tensor) -> Tensor:
    """A value of shape (*batch), given the trailing axes to broadcast against `like`."""
    return value.reshape(value.shape + (1,) * (like.ndim - value.ndim))


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, and 0 with a finite gradient where bottom is 0."""
    if not (is_traced(top, bottom) or top.is_complex()):
        return (top / bottom).nan_to_num(0, 0, 0)
    empty = bottom == 0
    return torch.where(empty, 0, top / torch.where(empty, 1, bottom))
