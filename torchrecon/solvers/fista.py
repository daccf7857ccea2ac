"""Iterative soft thresholding with Nesterov's momentum (Beck and Teboulle, 2009)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.block import Recipe
from torchrecon.solvers.base import Setting
from torchrecon.solvers.ista import PenalizedSolver
from torchrecon.solvers.thresholding import ThresholdState


@dataclass(frozen=True, kw_only=True)
class FISTAState(ThresholdState):
    """Adds the sequence t from which the momentum follows."""

    age: Tensor


def next_momentum(
    age: Tensor, z: Tensor, x: Tensor, previous: Tensor, restart: bool
) -> dict[str, Tensor]:
    """t and the momentum for the next step. A restart drops the momentum once it points uphill."""
    if restart:
        uphill = batch.dot((z - x).detach(), (x - previous).detach(), x.ndim - age.ndim) > 0
        age = torch.where(uphill, 1, age)
    following = (1 + (1 + 4 * age**2).sqrt()) / 2
    return {"age": following, "momentum": (age - 1) / following}


class FISTA(PenalizedSolver[FISTAState]):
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
        transport: bool = False,
        dt: Setting = None,
        limiter: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> None:
        super().__init__(operator, step=step, nonneg=nonneg, max_iter=max_iter, tol=tol)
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
        return replace(state, **next_momentum(state.age, z, state.x, state.previous, self.restart))  # type: ignore[arg-type]

    def _recipe(self) -> Recipe:
        return Recipe(self.nonneg, self.limiter, restart=self.restart)
