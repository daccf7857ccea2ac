"""Linearized Bregman iteration (Yin, Osher, Goldfarb and Darbon, 2008)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops import batch, transport
from torchrecon.solvers.base import Setting, each_problem
from torchrecon.solvers.fista import FISTAState, next_momentum
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.terms import Penalty

# The default threshold over the brightest spike: high enough for the ℓ1 minimiser.
_LEVEL = 5.0


@dataclass(frozen=True, kw_only=True)
class LinearizedState(FISTAState):
    """Adds the sum v of gradient steps, and its last move there and in the data's space."""

    v: Tensor
    stride: Tensor
    data_stride: Tensor


class LinearizedBregman(ThresholdingSolver[LinearizedState]):
    """Minimise ‖x‖₁ + ‖x‖²/(2·threshold) subject to Ax = y, which for a high threshold is min ‖x‖₁.

    An iteration is v ← v − step · Aᴴ(Ax − y) and x = shrink(v, threshold). Shapes, `noise` and the
    test for convergence are those of `FPCBregman`.

    Args:
        step: 1/‖A‖² by default.
        threshold: By default five times the estimated size of the largest entry.
        momentum: Accelerate v, with restarts. Without it a small entry takes long to appear.

    Example:
        >>> A, x = torch.randn(60, 100), tr.problems.spikes((100,), 4)
        >>> bool(tr.metrics.relative_error(tr.LinearizedBregman(A)(A @ x), x) < 1e-3)
        True
    """

    threshold: Setting
    noise: Setting
    _default_max_iter = 20_000
    _also_learnable = ("momentum",)

    def __init__(
        self,
        operator: Operator,
        step: Setting = None,
        threshold: Setting = None,
        *,
        noise: Setting = None,
        momentum: bool = True,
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
        self._keep("threshold", threshold, or_zero=True)
        self._keep("noise", noise, or_zero=True)
        self.momentum = bool(momentum)

    def init(self, y: Tensor, x0: Tensor | None = None) -> LinearizedState:
        y = self._data(y)
        scales, threshold = self._scales(y), self.threshold
        if threshold is None:
            energy, _ = self.operator._spike_response(scales.correlation)
            threshold = _LEVEL * batch.ratio(scales.peak, energy)
        threshold = each_problem(threshold, scales.peak, "threshold")
        fields = self._threshold_fields(y, x0, scales, threshold)
        noise = self._noise_level(y) if self.noise is None else self.noise
        fields["floor"] = self._noise_norm(each_problem(noise, scales.peak, "noise"), y)
        x, zero = fields["x"], torch.zeros_like(threshold)
        # Nothing happens until v reaches the threshold, so it starts there.
        v = batch.per_problem(batch.ratio(threshold, scales.peak), x) * scales.correlation
        if x0 is not None:
            v = x + batch.per_problem(threshold, x) * x.sgn()
        return LinearizedState(
            **fields,
            momentum=zero,
            age=zero + 1,
            v=v,
            stride=torch.zeros_like(x),
            data_stride=torch.zeros_like(y),
        )

    def step(self, state: LinearizedState) -> LinearizedState:
        assert state.momentum is not None
        gradient = self.operator.adjoint(state.residual)
        stride = (
            batch.per_problem(state.momentum, gradient) * state.stride
            - batch.per_problem(state.step, gradient) * gradient
        )
        data_stride = (
            batch.per_problem(state.momentum, state.y) * state.data_stride - state.residual
        )
        if self.momentum:
            state = replace(
                state,
                **next_momentum(
                    state.age, batch.dot(state.residual, data_stride, self._data_ndim) > 0
                ),
            )
        assert state.momentum is not None
        v = (
            state.v
            + batch.per_problem(state.momentum, stride) * stride
            - batch.per_problem(state.step, gradient) * gradient
        )
        x = self._shrink(v, state.threshold)
        if state.dt is not None:
            moved = transport(
                x,
                gradient,
                batch.per_problem(state.dt, x),
                ndim=self.operator.ndim,
                limiter=self.limiter,
                circular=self.operator._circular,
            )
            x, v = moved, v + moved - x
        state = self._moved_to(state, x)
        return replace(state, v=v, stride=stride, data_stride=data_stride, gap=state.misfit)
