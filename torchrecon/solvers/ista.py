"""Iterative soft thresholding."""

from typing import Any

import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.block import Recipe
from torchrecon.solvers.base import Setting, each_problem
from torchrecon.solvers.thresholding import Scales, T, ThresholdingSolver, ThresholdState
from torchrecon.terms import Penalty

# Without measurable noise, λ is this share of the λ above which x = 0.
LEAST_LAM = 1e-3


class PenalizedSolver(ThresholdingSolver[T]):
    """A thresholding solver for ½‖Ax − y‖² + λ‖x‖₁."""

    lam: Setting

    def _lam(self, y: Tensor, correlation: Tensor, peak: Tensor, noise: Setting = None) -> Tensor:
        if self.lam is not None:
            return each_problem(self.lam, peak, "lam")
        if noise is not None:
            return self._noise_peak(each_problem(noise, peak, "noise"), correlation)
        return torch.maximum(self._noise_peak(self._noise_level(y), correlation), LEAST_LAM * peak)

    def _penalized_fields(
        self, y: Tensor, x0: Tensor | None, scales: Scales | None = None
    ) -> dict[str, Any]:
        y = self._data(y)
        scales = scales or self._scales(y)
        threshold = scales.step * self._lam(y, scales.correlation, scales.peak)
        fields = self._threshold_fields(y, x0, scales, threshold)
        return fields | {"scale": batch.norm(scales.correlation.detach(), self._ndim)}


class ISTA(PenalizedSolver[ThresholdState]):
    """Minimise ½‖Ax − y‖² + λ‖x‖₁ by x ← shrink(x − step · Aᴴ(Ax − y), step · λ).

    y has the shape (*batch, *data shape). A problem has converged when a step moves x by at most
    tol · step · ‖Aᴴy‖₂, which bounds how far x is from the optimality conditions.

    Args:
        lam: λ. By default the largest correlation that the noise in y would reach, and at least
            ‖Aᴴy‖∞/1000.
        step: 1/‖A‖² by default; stable below twice that.
        nonneg: Keep x ≥ 0.
        penalty: Another norm in place of ‖x‖₁.
        transport: Add the transport step of `PDEFPCBregman`, with its `dt` and `limiter`.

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

    def init(self, y: Tensor, x0: Tensor | None = None) -> ThresholdState:
        return ThresholdState(**self._penalized_fields(y, x0))

    def step(self, state: ThresholdState) -> ThresholdState:
        return self._descend(state, state.x, self.operator.adjoint(state.residual))

    def _recipe(self) -> Recipe:
        return Recipe(self.nonneg, self.limiter)
