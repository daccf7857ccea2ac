"""A second opinion on an ℓ1 or Huber fit, by the primal-dual method of Chambolle and Pock.

At a narrow width the steps are so short that x can look at rest far from the optimum.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.solvers.problem import Problem
from torchrecon.terms.losses import huber

_STEPS = 300
_BETWEEN_LOOKS = 10


def objective(problem: Problem, x: Tensor, lam: Tensor, delta: Tensor) -> Tensor:
    losses = huber(problem.operator(x), problem.y, batch.per_problem(delta, problem.y))
    return batch.norm(losses, problem.data_ndim, 1) + lam * problem.penalty.value(x, problem.ndim)


@torch.no_grad()
def best_nearby(
    problem: Problem, x: Tensor, lam: Tensor, delta: Tensor, shrink: Callable[..., Tensor]
) -> tuple[Tensor, Tensor]:
    """The best point that some steps from x find, and its objective."""
    operator = problem.operator
    y = problem.y
    norm = problem.norm
    balance = 0.1 * batch.norm(y, problem.data_ndim) / (norm * problem.measurements**0.5)
    step = balance / norm
    dual_step = batch.per_problem(batch.ratio(1 / norm, balance), y)
    best = x
    least = objective(problem, x, lam, delta)
    ahead = x
    dual = torch.zeros_like(y)
    for count in range(1, _STEPS + 1):
        dual = (dual + dual_step * (operator(ahead) - y)) / (
            1 + dual_step * batch.per_problem(delta, y)
        )
        dual = dual / dual.abs().clamp(min=1)
        moved = shrink(x - batch.per_problem(step, x) * operator.adjoint(dual), step * lam)
        x, ahead = moved, 2 * moved - x
        if count % _BETWEEN_LOOKS == 0:
            cost = objective(problem, x, lam, delta)
            best = torch.where(batch.per_problem(cost < least, x), x, best)
            least = least.fmin(cost)
    return best, least
