"""Iterative soft thresholding with Nesterov's momentum (Beck and Teboulle, 2009)."""

import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops.block import Recipe
from torchrecon.solvers.certificates import PenalizedSolver, PenalizedState
from torchrecon.solvers.problem import Setting
from torchrecon.terms.proximal import PenaltyLike


class FISTA(PenalizedSolver[PenalizedState]):
    """Minimise ½‖Ax − y‖² + λ‖x‖₁ by ISTA's step from z = x + (t − 1)/t′ · (x − previous x).

    Here t′ = (1 + √(1 + 4t²))/2. With `restart`, t returns to 1 whenever the momentum points uphill
    (O'Donoghue and Candès, 2015). Shapes, stopping and the other arguments are those of `ISTA`, but
    the step must not exceed 1/‖A‖².

    Example:
        >>> solver = tr.FISTA(tr.Convolution([1.0]), lam=1.0, step=0.5, max_iter=3, restart=False)
        >>> [round(state.x.item(), 4) for state in solver.iterate(torch.tensor([3.0]))]
        [1.0, 1.5, 1.8204]
    """

    _also_learnable = ("momentum",)
    _is_accelerated = True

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
        fields = self._penalized_fields(self._problem(y), x0)
        zero = torch.zeros_like(fields["gap"])
        return PenalizedState(**fields, momentum=zero, age=zero + 1)

    def step(self, state: PenalizedState) -> PenalizedState:
        z, residual = state.extrapolated()
        return self._accelerated(state, z, self.operator.adjoint(residual), self.restart)

    _fused_step = step

    def _recipe(self) -> Recipe:
        return Recipe(self.nonneg, self.limiter, restart=self.restart)
