"""Linearized Bregman iteration (Yin, Osher, Goldfarb and Darbon, 2008)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.operators import Operator
from torchrecon.ops import batch, transport
from torchrecon.ops.krylov import conjugate_gradient
from torchrecon.solvers import defaults
from torchrecon.solvers.momentum import next_momentum
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.policies.continuation import Continuation, ContinuationState, with_no_checks
from torchrecon.solvers.policies.noise_estimation import NoiseToStopAt
from torchrecon.solvers.problem import Noise, Problem, Setting
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.terms.proximal import PenaltyLike

# The iterations between two checks of the progress.
_PERIOD = 100
# The misfit stands still for this long while a faint entry builds up to the threshold.
_PATIENCE = 5000


@dataclass(frozen=True, kw_only=True)
class LinearizedState(ContinuationState):
    """Adds the sum v of gradient steps, and its last move there and in the data's space."""

    momentum: Tensor
    age: Tensor
    v: Tensor
    stride: Tensor
    data_stride: Tensor


class LinearizedBregman(ThresholdingSolver[LinearizedState]):
    """Minimise ‖x‖₁ + ‖x‖²/(2·threshold) subject to Ax = y, which for a high threshold is min ‖x‖₁.

    An iteration is v ← v − step · Aᴴ(Ax − y) and x = shrink(v, threshold). Shapes, `noise`,
    `finish` and the test for convergence are those of `FPCBregman`.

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
    noise: Noise
    _default_max_iter = 20_000

    def __init__(
        self,
        operator: Operator,
        step: Setting = None,
        threshold: Setting = None,
        *,
        noise: Noise = None,
        momentum: bool = True,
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
        self._keep("threshold", threshold, or_zero=True)
        self._keep("noise", noise, or_zero=True)
        self.momentum = bool(momentum)

    def init(self, y: Tensor, x0: Tensor | None = None) -> LinearizedState:
        state = self._first_layer(y, x0)
        return state if x0 is None else replace(state, v=self._in_range(state))

    def _first_layer(self, y: Tensor, x0: Tensor | None) -> LinearizedState:
        return self._begin(self._problem(y).with_noise(self.noise), x0)

    @torch.no_grad()
    def _in_range(self, state: LinearizedState) -> Tensor:
        """The Aᴴw nearest to v on the support: no step would ever remove any other part of v."""
        operator = self.operator
        support = state.x != 0

        def gram(w: Tensor) -> Tensor:
            return operator(support * operator.adjoint(w))

        return operator.adjoint(
            conjugate_gradient(gram, operator(state.v), self._data_ndim, 100, 1e-6)
        )

    def _begin(self, problem: Problem, x0: Tensor | None) -> LinearizedState:
        step = defaults.step(problem, self.step_size, 1.0)
        threshold = defaults.linearized_threshold(problem, self.threshold)
        state = with_no_checks(self._threshold_state(problem, x0, step, threshold))
        x = state.x
        zero = torch.zeros_like(threshold)
        if x0 is None:  # nothing happens until v reaches the threshold, so it starts there
            v = batch.per_problem(batch.ratio(threshold, problem.peak), x) * problem.correlation
        else:
            v = x + batch.per_problem(threshold, x) * x.sgn()
        return state.extended(
            LinearizedState,
            momentum=zero,
            age=zero + 1,
            v=v,
            stride=torch.zeros_like(x),
            data_stride=torch.zeros_like(problem.y),
        )

    def step(self, state: LinearizedState) -> LinearizedState:
        gradient = self.operator.adjoint(state.residual)
        descent = batch.per_problem(state.step, gradient) * gradient
        stride = batch.per_problem(state.momentum, gradient) * state.stride - descent
        data_stride = (
            batch.per_problem(state.momentum, state.y) * state.data_stride - state.residual
        )
        if self.momentum:
            is_uphill = batch.dot(state.residual, data_stride, self._data_ndim) > 0
            age, momentum = next_momentum(state.age, is_uphill)
            state = replace(state, age=age, momentum=momentum)
        v = state.v + batch.per_problem(state.momentum, stride) * stride - descent
        x = self._update.shrink(v, state.threshold)
        if state.dt is not None:
            dt = batch.per_problem(state.dt, x)
            ndim = self.operator.ndim
            circular = state.problem.structure.is_circular
            moved = transport(x, gradient, dt, ndim=ndim, limiter=self.limiter, circular=circular)
            v = v + moved - x
            x = moved
        state = self.moved_to(state, x)
        return replace(state, v=v, stride=stride, data_stride=data_stride, gap=state.misfit)

    @property
    def _policies(self) -> list[Policy[Any]]:
        policies = self._refinement
        if self.noise is None and self.tol:
            policies.append(NoiseToStopAt(_PERIOD, self.tol, self._begin))
        return [*policies, Continuation(_PERIOD, stops=self.tol > 0, patience=lambda _: _PATIENCE)]

    def _learnable(self) -> tuple[str, ...]:
        return (*super()._learnable(), "momentum")
