"""A least-squares fit of the lit cells that draws each clump together.

The weights are those of FOCUSS (Gorodnitsky and Rao, 1997), with a price for the noise. The steps
are Chebyshev's: those of conjugate gradients follow the data, and their slopes are chaotic.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrecon.learn.preconditioning import normal_of
from torchrecon.operators import Convolution, Mask, Operator
from torchrecon.operators.algebra import Multiple
from torchrecon.operators.base import Composition
from torchrecon.ops import batch
from torchrecon.ops.krylov import Map
from torchrecon.solvers.problem import Problem

_STEPS = 20


def _magnitude(operator: Operator, shape: tuple[int, ...]) -> Operator | None:
    """An operator with no entry below the size of this one's, if it is a blur of some kind."""
    if isinstance(operator, Convolution) and operator._is_plain:
        origin = None if operator.boundary == "valid" else operator.origin
        settings = operator.boundary, origin, operator.stride
        blur = Convolution(operator.kernel.abs(), *settings, ndim=operator.ndim)
        return blur._for_unknown(shape[-blur.ndim :])
    if isinstance(operator, Multiple) and (inner := _magnitude(operator.source, shape)):
        return inner * operator.factor.abs()
    if isinstance(operator, Composition) and type(mask := operator.outer) is Mask:
        inner = _magnitude(operator.inner, shape)
        return inner and Mask(mask.mask.abs(), ndim=mask.ndim) @ inner
    return None


class Refit(NamedTuple):
    problem: Problem
    unit: Tensor  # 1 over the brightest spike
    normal: Map
    bound: Map  # B, for which diag(Bu / u) ⪰ AᵀA for any positive u

    @classmethod
    def of(cls, problem: Problem, unit: Tensor) -> Self:
        magnitude = _magnitude(problem.operator, tuple(problem.correlation.shape))
        square = batch.per_problem(problem.norm**2 * torch.ones_like(unit), problem.correlation)
        return cls(problem, unit, normal_of(problem), magnitude.normal if magnitude else square.mul)

    def __call__(self, x: Tensor, price: Tensor) -> Tensor:
        """Steps from x to the v with the least ‖Av − y‖²/‖a‖² + price · Σ (v / (unit · x))².

        ‖a‖ is the norm of a column. An empty cell stays empty.
        """
        problem, operator = self.problem, self.problem.operator
        energy = problem.spike_response[0] * torch.ones_like(price)
        unit, price, energy = (batch.per_problem(each, x) for each in (self.unit, price, energy))
        size = (unit * x).abs()
        # Each clump gets the step of Richardson and Lucy, which puts the eigenvalues in [0, 1].
        curvature = size * self.bound(size).relu() / energy + price
        gain, ridge = size * size / (curvature * energy), price / curvature
        left, way = -(gain * operator.adjoint(operator(x) - problem.y) + ridge * x), 0 * x
        for k in range(1, _STEPS + 1):
            if k > 1:
                left = left - (gain * self.normal(way)).addcmul(ridge, way)
            way = ((2 * k - 3) / (2 * k + 1) * way).add(left, alpha=(8 * k - 4) / (2 * k + 1))
            x = x + way
        return x.relu() if problem.nonneg else x
