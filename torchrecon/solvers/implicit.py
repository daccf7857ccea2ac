"""Gradients of a penalised least-squares solution, from its optimality condition alone."""

import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.krylov import Map, conjugate_gradient
from torchrecon.ops.linear import implicit_change
from torchrecon.solvers.problem import Problem
from torchrecon.terms import Penalty

_MOST_STEPS = 2000


def solve_on_support(
    operator: Operator, support: Tensor, target: Tensor, ndim: int, extra: Map | None = None
) -> Tensor:
    """Solve (AᴴA + extra)·v = target on the support, with v = 0 elsewhere."""

    def apply(v: Tensor) -> Tensor:
        return support * (operator.normal(v) + (extra(v) if extra else 0))

    return conjugate_gradient(
        apply, support * target, ndim, _MOST_STEPS, 100 * torch.finfo(target.dtype).eps
    )


def refit(problem: Problem, x: Tensor) -> Tensor:
    """Least squares on the support. With `nonneg`, entries that turn negative leave it."""
    operator = problem.operator
    support = x != 0
    while True:
        slope = operator.adjoint(problem.y - operator(x))
        x = x + solve_on_support(operator, support, slope, problem.ndim)
        if not (problem.nonneg and (x < 0).any()):
            return x
        x, support = x.relu(), x > 0


def attach_gradient(
    operator: Operator, penalty: Penalty, x: Tensor, y: Tensor, lam: Tensor
) -> Tensor:
    """The solution x, made differentiable in y, λ and the tensors of the operator and the penalty.

    On the support, F = Aᴴ(Ax − y) + λ∇penalty(x) = 0, so dx = −(∂F/∂x)⁻¹ dF. The graph holds one
    evaluation of F, however many iterations x took.
    """
    x, ndim = x.detach(), x.ndim - lam.ndim

    def slope(v: Tensor, weight: Tensor) -> Tensor:
        return batch.per_problem(weight, v) * penalty._slope(v, ndim)

    def solve(gradient: Tensor) -> Tensor:
        curve = torch.func.vjp(lambda v: slope(v, lam.detach()), x)[1]
        return solve_on_support(operator, x != 0, gradient, ndim, lambda v: curve(v)[0])

    condition = operator.adjoint(operator(x) - y) + slope(x, lam)
    return x + implicit_change(condition, solve)
