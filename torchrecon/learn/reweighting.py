"""A least-squares fit of the lit cells that draws each connected component together.

The weights are those of FOCUSS (Gorodnitsky and Rao, 1997), with a penalty for the noise. The steps
are Chebyshev's of the fourth kind (Lottes, 2023), which need only a bound on the eigenvalues. Those
of conjugate gradients follow the data, and their slopes are chaotic.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrecon.learn.preconditioning import normal_of
from torchrecon.learn.probing import has_positive_normal
from torchrecon.operators import Convolution, Mask, Operator
from torchrecon.operators.base import Composition, Multiple
from torchrecon.operators.convolution import as_convolution
from torchrecon.ops import batch
from torchrecon.ops.krylov import Map
from torchrecon.solvers.problem import Problem

_STEPS = 20


def _magnitude(operator: Operator, shape: tuple[int, ...]) -> Operator | None:
    """An operator with no entry below the size of this one's, if it is a known blur."""
    if isinstance(operator, Convolution) and as_convolution(operator):
        origin = None if operator.boundary == "valid" else operator.origin
        settings = operator.boundary, origin, operator.stride
        blur = Convolution(operator.kernel.abs(), *settings, ndim=operator.ndim)
        return blur.for_unknown(shape[-blur.ndim :])
    if isinstance(operator, Multiple) and (inner := _magnitude(operator.source, shape)):
        return inner * operator.factor.abs()
    if isinstance(operator, Composition) and type(mask := operator.outer) is Mask:
        inner = _magnitude(operator.inner, shape)
        return inner and Mask(mask.mask.abs(), ndim=mask.ndim) @ inner
    return None


def _bound(problem: Problem) -> Map:
    """B, for which diag(Bu / u) ⪰ AᵀA for any positive u."""
    if magnitude := _magnitude(problem.operator, tuple(problem.correlation.shape)):
        return magnitude.normal
    if has_positive_normal(problem):
        return problem.operator.normal
    square = problem.norm**2 * torch.ones_like(problem.peak)
    return batch.per_problem(square, problem.correlation).mul


class Refit(NamedTuple):
    problem: Problem
    unit: Tensor  # 1 over the brightest spike
    energy: Tensor  # ‖a‖² for a column a
    normal: Map
    bound: Map

    @classmethod
    def of(cls, problem: Problem, unit: Tensor, energy: Tensor) -> Self:
        return cls(problem, unit, energy, normal_of(problem), _bound(problem))

    def __call__(self, x: Tensor, penalty: Tensor) -> Tensor:
        """Steps from x to the v with the least ‖Av − y‖²/‖a‖² + penalty · Σ (v / (unit · x))².

        An empty cell stays empty.
        """
        problem, operator = self.problem, self.problem.operator
        unit, energy, penalty = (batch.per_problem(v, x) for v in (self.unit, self.energy, penalty))
        size = (unit * x).abs()
        # Each connected component gets a Richardson–Lucy step, so the eigenvalues are in [0, 1].
        curvature = size * self.bound(size).relu() / energy + penalty
        on_misfit, on_size = size * size / (curvature * energy), penalty / curvature
        descent = -(on_misfit * operator.adjoint(operator(x) - problem.y) + on_size * x)
        move = 4 / 3 * descent
        x = x + move
        for k in range(2, _STEPS + 1):
            descent = descent - (on_misfit * self.normal(move)).addcmul(on_size, move)
            move = ((2 * k - 3) / (2 * k + 1) * move).add(descent, alpha=(8 * k - 4) / (2 * k + 1))
            x = x + move
        return x.relu() if problem.nonneg else x
