"""Iterative soft thresholding."""

from typing import Any

from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.solvers.fused import fused_block
from torchrecon.solvers.loop import Block, Stretch
from torchrecon.solvers.penalized import PenalizedState, first_penalized_state
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.policies.stopping import least_squares_policies
from torchrecon.solvers.problem import Setting
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.terms.proximal import PenaltyLike


class ISTA(ThresholdingSolver[PenalizedState]):
    """Minimise ½‖Ax − y‖² + λ‖x‖₁ by x ← shrink(x − step · Aᴴ(Ax − y), step · λ).

    y has the shape (*batch, *data shape). A problem has converged when its duality gap is at most
    `tol` times its objective, and a step moves x by at most tol · step · ‖Aᴴy‖₂. For λ = 0 or a
    penalty with no dual norm, only the latter is tested.

    Args:
        lam: λ. By default the largest correlation that the noise would reach, and at least
            ‖Aᴴy‖∞/1000. Noise that does not show in y is found during the run.
        step: 1/‖A‖² by default; stable below twice that.
        nonneg: Keep x ≥ 0.
        penalty: Another norm in place of ‖x‖₁.
        transport: Add the transport step of `PDEFPCBregman`, with its `dt` and `limiter`.
        finish: End by its search over supports, where few spikes explain y.

    Example:
        >>> tr.ISTA(tr.Convolution([1.0]), lam=1.0)(torch.tensor([3.0, 0.5, 1.0]))
        tensor([2., 0., 0.])
    """

    lam: Setting

    def __init__(
        self,
        operator: Operator,
        lam: Setting = None,
        step: Setting = None,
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

    def init(self, y: Tensor, x0: Tensor | None = None) -> PenalizedState:
        return first_penalized_state(self, self._problem(y), x0, self.lam, has_momentum=False)

    def step(self, state: PenalizedState) -> PenalizedState:
        gradient = self.operator.adjoint(state.residual)
        x = self._update.descend(state.x, gradient, state)  # shrink(x − step · gradient, step · λ)
        return self._advanced(state, x)

    @property
    def _policies(self) -> list[Policy[Any]]:
        return least_squares_policies(self, self.lam, has_momentum=False)

    def _fused_block(self, state: PenalizedState, stretch: Stretch) -> Block[PenalizedState] | None:
        return fused_block(self, state, stretch) if type(self).step is ISTA.step else None
