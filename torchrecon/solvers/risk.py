"""The λ with the least estimated risk, by Monte-Carlo SURE (Ramani, Blu and Unser, 2008).

Stein's estimate of the error in Ax is ‖Ax − y‖² + 2σ²·(the divergence of Ax in y), but for a
constant. A second solve, on data with a little more noise, gives that divergence.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.solvers.problem import Problem

# The added noise over the data's own.
_NUDGE = 0.1
# A seed that no user takes, since the probe must be unrelated to simulated noise.
_SEED = 0x5EED5EED
# λ is multiplied or divided by this, at most so many times, until the risk rises.
_FACTOR = 2.0
_MOST_STEPS = 7


def with_a_probe(problem: Problem, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The data and the same with more noise, along a new first axis, and that noise's pattern."""
    y = problem.y
    generator = torch.Generator().manual_seed(_SEED)
    shape = y.shape[problem.peak.ndim :]
    probe = torch.randn(shape, generator=generator, dtype=y.dtype).sgn().to(y.device)
    return torch.stack([y, y + _NUDGE * batch.per_problem(noise, y) * probe]), probe


def risk(problem: Problem, images: Tensor, probe: Tensor, noise: Tensor) -> Tensor:
    """From Ax for both of those data."""
    ndim = problem.data_ndim
    divergence = batch.dot(probe.expand_as(problem.y), images[1] - images[0], ndim) / _NUDGE
    return batch.norm(images[0] - problem.y, ndim) ** 2 + 2 * noise * divergence


def minimiser(risk_at: Callable[[Tensor], Tensor], first: Tensor) -> Tensor:
    """Of each problem's risk: downhill by factors, and then to the vertex of a parabola."""
    lower = risk_at(first)
    higher = risk_at(_FACTOR * first)
    rises = higher > lower
    step = torch.where(rises, -1.0, 1.0).to(first) * math.log(_FACTOR)
    best = first.where(rises, _FACTOR * first)
    behind = higher.where(rises, lower)
    least = lower.where(rises, higher)
    ahead = least
    is_falling = torch.ones_like(rises)
    for _ in range(_MOST_STEPS):
        ahead = risk_at(best * step.exp()).where(is_falling, ahead)
        is_falling = is_falling & (ahead < least)
        if not is_falling.any():
            break
        best = (best * step.exp()).where(is_falling, best)
        behind = least.where(is_falling, behind)
        least = ahead.where(is_falling, least)
    vertex = batch.ratio(behind - ahead, 2 * (behind - 2 * least + ahead))
    return best * (step * vertex).exp()
