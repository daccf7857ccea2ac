"""Iterative soft thresholding with Nesterov's momentum (Beck and Teboulle, 2009)."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.block import Recipe
from torchrecon.solvers.base import Setting
from torchrecon.solvers.ista import PenalizedSolver
from torchrecon.solvers.thresholding import ThresholdState
from torchrecon.terms import Penalty


@dataclass(frozen=True, kw_only=True)
class FISTAState(ThresholdState):
    """Adds the sequence t from which the momentum follows."""

    age: Tensor


def next_momentum(age: Tensor, restart: Tensor | None) -> dict[str, Any]:
    """t and the momentum for the next step; the problems that restart lose their momentum."""
    if restart is not None:
        age = torch.where(restart, 1, age)
    following = (1 + (1 + 4 * age**2).sqrt()) / 2
    return {"age": following, "momentum": (age - 1) / following}


def points_uphill(state: FISTAState, z: Tensor) -> Tensor:
    """Whether the last move went against the gradient step that was taken from z."""
    x = state.x.detach()
    return batch.dot(z.detach() - x, x - state.previous.detach(), x.ndim - state.age.ndim) > 0


F = TypeVar("F", bound=FISTAState)


class AcceleratedSolver(PenalizedSolver[F]):
    """Momentum amplifies transport, so a default dt starts lower and fades."""

    _dt_gain = 0.3
    _also_learnable = ("momentum",)

    def _review(self, state: F) -> F:
        return (
            state if state.dt is None or self.dt is not None else replace(state, dt=0.7 * state.dt)
        )


class FISTA(AcceleratedSolver[FISTAState]):
    """Minimise ½‖Ax − y‖² + λ‖x‖₁ by ISTA's step from z = x + (t − 1)/t′ · (x − previous x).

    Here t′ = (1 + √(1 + 4t²))/2. With `restart`, t returns to 1 whenever the momentum points uphill
    (O'Donoghue and Candès, 2015). Shapes, stopping and the other arguments are those of `ISTA`, but
    the step must not exceed 1/‖A‖².

    Example:
        >>> solver = tr.FISTA(tr.Convolution([1.0]), lam=1.0, step=0.5, max_iter=3, restart=False)
        >>> [round(state.x.item(), 4) for state in solver.iterate(torch.tensor([3.0]))]
        [1.0, 1.5, 1.8204]
    """

    def __init__(
        self,
        operator: Operator,
        lam: Setting = None,
        step: Setting = None,
        restart: bool = True,
        *,
        nonneg: bool = False,
        penalty: Penalty | None = None,
        transport: bool = False,
        dt: Setting = None,
        limiter: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> None:
        super().__init__(
            operator, step=step, nonneg=nonneg, penalty=penalty, max_iter=max_iter, tol=tol
        )
        self._set_transport(transport, dt, limiter)
        self._keep("lam", lam, or_zero=True)
        self.restart = bool(restart)

    def init(self, y: Tensor, x0: Tensor | None = None) -> FISTAState:
        fields = self._penalized_fields(y, x0)
        return FISTAState(
            **fields, momentum=torch.zeros_like(fields["gap"]), age=torch.ones_like(fields["gap"])
        )

    def step(self, state: FISTAState) -> FISTAState:
        z, residual = state.extrapolated()
        state = self._descend(state, z, self.operator.adjoint(residual))
        return replace(
            state, **next_momentum(state.age, points_uphill(state, z) if self.restart else None)
        )

    def _recipe(self) -> Recipe:
        return Recipe(self.nonneg, self.limiter, restart=self.restart)
