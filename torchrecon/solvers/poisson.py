"""The optimum of the Poisson loss, and the duality gap that certifies it.

Its curvature differs by orders of magnitude between bright and dark cells, so no single step suits
all. Richardson–Lucy steps show each cell's scale, and L-BFGS-B does the rest in those scales.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.dispatch import double_precision
from torchrecon.terms.losses import poisson

_LUCY_STEPS = 30
_ROUNDS = 6
_STEPS = 400
# Below this share of a count, the loss goes on as a parabola.
_KNEE = 1e-7


class PoissonProblem(NamedTuple):
    """Minimise Σ (p − y·log p) + Σ lam·x over x ≥ 0, for p = Ax + background."""

    operator: Operator
    y: Tensor
    background: Tensor  # like y
    lam: Tensor  # like x

    @classmethod
    def of(
        cls, operator: Operator, y: Tensor, background: Tensor | float, lam: Tensor
    ) -> "PoissonProblem":
        y = double_precision(y.detach())
        lam = double_precision(lam.detach())
        level = torch.as_tensor(background).detach().to(y).expand_as(y)
        # A count that nothing could have made says nothing about x.
        return cls(operator, y * (operator(torch.ones_like(lam)) + level > 0), level, lam)

    def linear_term(self) -> Tensor:
        return self.operator.adjoint(torch.ones_like(self.y)) + self.lam

    def shares(self, x: Tensor) -> Tensor:
        """y/p."""
        rates = self.operator(x) + self.background
        return batch.ratio(self.y, torch.maximum(rates, _KNEE * self.y))

    def gap(self, x: Tensor) -> Tensor:
        """To the dual point s·y/p, with the largest feasible s."""
        x = double_precision(x.detach())
        ndim = self.operator.ndim
        data_ndim = self.operator.out_ndim
        shares = self.shares(x)
        linear_term = self.linear_term()
        excess = batch.ratio(self.operator.adjoint(shares), linear_term)
        excess = batch.flatten(excess, ndim).amax(-1).clamp(min=1)
        total = batch.norm(self.y, data_ndim, 1)
        level = batch.dot(shares, self.background, data_ndim)
        return (batch.dot(linear_term, x, ndim) + level / excess + total * (excess.log() - 1)).abs()


def _quasi_newton(problem: PoissonProblem, x: Tensor) -> Tensor:
    from scipy.optimize import Bounds, minimize

    total = float(problem.y.sum())
    linear_term = problem.linear_term()
    unit = batch.ratio((x + x.mean() / 100) * total, linear_term).sqrt()

    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        own = unit * torch.from_numpy(values).to(x).reshape(x.shape)
        rates = problem.operator(own) + problem.background
        knee = torch.maximum(rates, _KNEE * problem.y)
        shares = batch.ratio(problem.y, knee) * (2 - batch.ratio(rates, knee))
        value = poisson(rates, problem.y, _KNEE).sum() + (problem.lam * own).sum()
        slope = unit * (linear_term - problem.operator.adjoint(shares))
        return float(value) / total, slope.numpy(force=True).ravel() / total

    start = batch.ratio(x, unit).numpy(force=True).ravel()
    options = {"maxiter": _STEPS, "ftol": 1e-15, "gtol": 1e-11}
    found = minimize(cost, start, jac=True, bounds=Bounds(0, np.inf), options=options)
    return unit * torch.from_numpy(found.x).to(x).reshape(x.shape)


@torch.no_grad()
def solve(problem: PoissonProblem, x: Tensor, goal: float) -> Tensor:
    """One problem, from x, until its gap is down to the goal or the rounds are over."""
    x = double_precision(x)
    linear_term = problem.linear_term()
    x = x + 0.01 * problem.y.sum() / linear_term.sum()
    for _ in range(_LUCY_STEPS):
        x = x * batch.ratio(problem.operator.adjoint(problem.shares(x)), linear_term).relu()
    for _ in range(_ROUNDS):
        if problem.gap(x) <= goal:
            break
        x = _quasi_newton(problem, x)
    return x
