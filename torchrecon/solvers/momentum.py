"""Nesterov's momentum, with the restarts of O'Donoghue and Candès."""

import torch
from torch import Tensor

from torchrecon.ops import batch


def ahead(now: Tensor, before: Tensor, momentum: Tensor) -> Tensor:
    return now + batch.per_problem(momentum, now) * (now - before)


def next_momentum(age: Tensor, restart: Tensor | None) -> tuple[Tensor, Tensor]:
    """FISTA's t and the momentum for the next step. The problems that restart lose theirs."""
    if restart is not None:
        age = torch.where(restart, 1, age)
    following = (1 + (1 + 4 * age**2).sqrt()) / 2
    return following, (age - 1) / following


def points_uphill(z: Tensor, x: Tensor, previous: Tensor, ndim: int) -> Tensor:
    """Whether the move from `previous` to x went against the gradient step from z to x."""
    return batch.dot((z - x).detach(), (x - previous).detach(), ndim) > 0
