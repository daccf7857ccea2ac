"""How far a penalised least-squares problem is from its optimum."""

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.ops.krylov import conjugate_gradient
from torchrecon.solvers.problem import Problem
from torchrecon.terms import Penalty, WeightedL1


def has_dual(penalty: Penalty) -> bool:
    """Whether its prox, its value and its dual norm belong to one norm."""
    if isinstance(penalty, WeightedL1) and not penalty.weights.all():
        return False
    names = "prox", "value", "dual_norm"
    return len({getattr(type(penalty), name) is getattr(Penalty, name) for name in names}) == 1


def duality_gap(
    problem: Problem, x: Tensor, residual: Tensor, gradient: Tensor, lam: Tensor, dual: Tensor
) -> tuple[Tensor, Tensor]:
    """The gap to the largest feasible multiple of a dual residual, and the objective.

    `gradient` is Aᴴ of `dual`, which may be the residual itself.
    """
    penalty = problem.penalty
    ndim = problem.ndim
    data_ndim = problem.data_ndim
    dual_norm = penalty.dual_norm((-gradient).relu() if problem.nonneg else gradient, ndim)
    share = torch.where(dual_norm > lam, lam / dual_norm, 1)
    size = lam * penalty.value(x, ndim)
    apart = batch.norm(residual - batch.per_problem(share, dual) * dual, data_ndim)
    gap = apart**2 / 2 + size + share * batch.dot(x, gradient, ndim)
    return gap.detach().clamp(min=0), (batch.norm(residual, data_ndim) ** 2 / 2 + size).detach()


@torch.no_grad()
def sharper_gap(
    problem: Problem, x: Tensor, residual: Tensor, gradient: Tensor, lam: Tensor
) -> Tensor:
    """By the residual that the optimum on the support of x would have.

    The plain gap is linear in the error of x, so rounding can keep it open. This is quadratic.
    """
    operator = problem.operator
    ndim = problem.ndim
    support = x != 0
    slope = support * (gradient + batch.per_problem(lam, x) * problem.penalty._slope(x, ndim))
    change = conjugate_gradient(lambda v: support * operator.normal(v), -slope, ndim, 60, 1e-4)
    dual = residual + operator(change)
    return duality_gap(problem, x, residual, operator.adjoint(dual), lam, dual)[0].nan_to_num(
        torch.inf
    )
