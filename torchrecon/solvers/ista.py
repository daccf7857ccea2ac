"""Iterative soft thresholding."""

from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops.block import Recipe
from torchrecon.solvers.certificates import PenalizedSolver, PenalizedState
from torchrecon.solvers.problem import Setting
from torchrecon.terms.proximal import PenaltyLike


class ISTA(PenalizedSolver[PenalizedState]):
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
        return PenalizedState(**self._penalized_fields(self._problem(y), x0))

    def step(self, state: PenalizedState) -> PenalizedState:
        return self._descend(state, state.x, self.operator.adjoint(state.residual))

    _fused_step = step

    def _recipe(self) -> Recipe:
        return Recipe(self.nonneg, self.limiter)
