"""Iterative soft thresholding with Nesterov's momentum (Beck and Teboulle, 2009)."""

from typing import Any

from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.solvers.fused import fused_block
from torchrecon.solvers.loop import Block, Stretch
from torchrecon.solvers.penalized import (
    PenalizedState,
    at_rest,
    first_penalized_state,
    with_next_momentum,
)
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.policies.stopping import least_squares_policies
from torchrecon.solvers.problem import Setting
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.terms.proximal import PenaltyLike


class FISTA(ThresholdingSolver[PenalizedState]):
    """Minimise ½‖Ax − y‖² + λ‖x‖₁ by ISTA's step from z = x + (t − 1)/t′ · (x − previous x).

    Here t′ = (1 + √(1 + 4t²))/2. With `restart`, t returns to 1 whenever the momentum points uphill
    (O'Donoghue and Candès, 2015). Shapes, stopping and the other arguments are those of `ISTA`, but
    the step must not exceed 1/‖A‖².

    Example:
        >>> solver = tr.FISTA(tr.Convolution([1.0]), lam=1.0, step=0.5, max_iter=3, restart=False)
        >>> [round(state.x.item(), 4) for state in solver.iterate(torch.tensor([3.0]))]
        [1.0, 1.5, 1.8204]
    """

    lam: Setting

    def __init__(
        self,
        operator: Operator,
        lam: Setting = None,
        step: Setting = None,
        restart: bool = True,
        *,
        nonneg: bool = False,
        penalty: PenaltyLike = None,
        transport: bool = False,
        dt: Setting = None,
        limiter: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        finish: bool = False,
    ) -> None:
        super().__init__(
            operator,
            step=step,
            nonneg=nonneg,
            penalty=penalty,
            max_iter=max_iter,
            tol=tol,
            finish=finish,
        )
        self._set_transport(transport, dt, limiter)
        self._keep("lam", lam, or_zero=True)
        self.restart = bool(restart)

    def init(self, y: Tensor, x0: Tensor | None = None) -> PenalizedState:
        problem = self._problem(y)
        return at_rest(first_penalized_state(self, problem, x0, self.lam, has_momentum=True))

    def step(self, state: PenalizedState) -> PenalizedState:
        z, residual = state.extrapolated()
        gradient = self.operator.adjoint(residual)
        x = self._update.descend(z, gradient, state)  # shrink(z − step · gradient, step · λ)
        return with_next_momentum(self._advanced(state, x), z, self.restart)

    @property
    def _policies(self) -> list[Policy[Any]]:
        return least_squares_policies(self, self.lam, has_momentum=True)

    def _learnable(self) -> tuple[str, ...]:
        return (*super()._learnable(), "momentum")

    def _fused_block(self, state: PenalizedState, stretch: Stretch) -> Block[PenalizedState] | None:
        is_own = type(self).step is FISTA.step
        return fused_block(self, state, stretch, self.restart) if is_own else None
