"""ISTA with a numerical gradient (Shah and Majumdar)."""

from typing import Any

import torch
from torch import Tensor

from torchrecon._checks import require_choice, require_positive
from torchrecon.operators import Operator
from torchrecon.operators.base import NoAdjointError
from torchrecon.operators.columns import Columns
from torchrecon.solvers.penalized import at_rest, first_penalized_state, with_next_momentum
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.policies.other_losses import PoissonGap, SecondOpinion
from torchrecon.solvers.policies.smoothing_schedule import NumericalState, SmoothingSchedule
from torchrecon.solvers.policies.stopping import fading, least_squares_policies
from torchrecon.solvers.problem import Setting
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.terms import WeightedL1, losses
from torchrecon.terms.proximal import PenaltyLike


class NumericalGradISTA(ThresholdingSolver[NumericalState]):
    """Minimise F(x) + λ‖x‖₁, where F = Σ loss(Ax, y), with no adjoint and no autograd.

    Entry i of the gradient is (F(x + h·eᵢ) − F(x − h·eᵢ)) / 2h, from the column Aeᵢ. With the ℓ2
    loss this is `ISTA`, step for step. With another, h narrows whenever the run has settled, and a
    problem has converged once h is down to `tol` times its start and x has come to rest. The
    Poisson loss is ended by a quasi-Newton solve instead, and has converged when its duality gap is
    at most `tol` times the sum of the counts. y is (*batch, *data shape).

    Args:
        lam: λ; by default it follows the loss and the columns.
        loss: With r = Ax − y: "l2" (r²/2), "l1" (|r|), "huber" (r²/2δ within ±δ, |r| − δ/2 beyond),
            "poisson", or a function of (prediction, y) that returns one value a measurement. That
            function sees extra leading axes, and float64.
        h: Fixes the width, as in the paper. `tol` then bounds the move over the first gradient.
        step: By default it follows h, or the curvature met along the way.
        delta: Huber's δ; by default it comes down to 1.345 deviations of the residual.
        momentum: Take FISTA's momentum, with restarts.
        memory: The bytes that probed columns may take. If they need more, each iteration probes
            them again in blocks. A dense `Matrix` is used as it is.
        nonneg: Keep x ≥ 0; the Poisson loss always does.
        background: Counts that the Poisson loss expects beside Ax: a number, or like y.

    Example:
        >>> A, x = torch.randn(60, 100) / 60**0.5, tr.problems.spikes((100,), 4)
        >>> y = A @ x
        >>> y[7] += 50
        >>> bool(tr.metrics.nmse(tr.NumericalGradISTA(A, loss="l1")(y), x) < 1e-5)
        True
    """

    lam: Setting
    h: Setting
    delta: Setting
    background: Setting

    def __init__(
        self,
        operator: Operator,
        lam: Setting = None,
        loss: str | losses.LossFunction = "l2",
        h: Setting = None,
        *,
        step: Setting = None,
        delta: Setting = None,
        momentum: bool = False,
        memory: float = 2**30,
        nonneg: bool | None = None,
        penalty: PenaltyLike = None,
        transport: bool = False,
        dt: Setting = None,
        limiter: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        finish: bool = False,
        background: Setting = None,
    ) -> None:
        if not callable(loss):
            require_choice(loss, "loss", tuple(losses.NAMED))
        owners = {"delta": "huber", "background": "poisson", "finish": "l2"}
        for (name, owner), value in zip(
            owners.items(), (delta, background, finish or None), strict=True
        ):
            if value is not None and loss != owner:
                raise ValueError(f"{name} belongs to loss={owner!r}: leave it out")
        require_positive(memory, "memory")
        if loss == "poisson" and nonneg is False:
            raise ValueError("the Poisson loss needs x ≥ 0: leave out nonneg")
        nonneg = loss == "poisson" or bool(nonneg)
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
        self._keep("h", h)
        self._keep("background", background, or_zero=True)
        self._keep("delta", delta)
        self.loss = loss
        self.momentum = bool(momentum)
        self.memory = memory

    def init(self, y: Tensor, x0: Tensor | None = None) -> NumericalState:
        y = self._data(y)
        columns = Columns(self.operator, self.operator.zero_unknown(y), self.memory)
        try:
            problem = self._problem(y)
        except NoAdjointError:
            problem = self._problem(y, columns)
        start = at_rest(first_penalized_state(self, problem, x0, self.lam, self.momentum))
        zero = torch.zeros_like(problem.peak)
        state = start.extended(
            NumericalState,
            columns=columns,
            h=zero + 1,
            first_h=zero + 1,
            delta=zero,
            entry=zero + 1,
            first_lam=start.lam,
            point=start.x,
            gradient=torch.zeros_like(start.x),
        )
        return schedule.started(state) if (schedule := self._schedule) else state

    def step(self, state: NumericalState) -> NumericalState:
        schedule = self._schedule
        z, residual = state.extrapolated()
        gradient = self._loss.gradient(state.probe(z, residual))  # (F(z + h·eᵢ) − F(z − h·eᵢ))/2h
        if schedule:
            state = schedule.following_curvature(state, z, gradient)
        x = self._update.descend(z, gradient, state)  # shrink(z − step · gradient, step · λ)
        state = self._advanced(state, x)
        if self.momentum:
            state = with_next_momentum(state, z)
        return schedule.narrowed(state, z) if schedule else state

    @property
    def _loss(self) -> losses.Loss:
        if callable(self.loss):
            return losses.Function(self.loss)
        if self.background is None:
            return losses.NAMED[self.loss]()
        return losses.Poisson(self.background)

    @property
    def _schedule(self) -> SmoothingSchedule | None:
        if self.loss == "l2":
            return None
        is_linear = self.penalty is None or type(self.penalty) is WeightedL1
        return SmoothingSchedule(
            self._loss,
            self.lam,
            self.h,
            self.delta,
            self.step_size,
            self.dt,
            self.tol,
            has_duality_gap=self.loss == "poisson" and self.h is None and is_linear,
        )

    @property
    def _policies(self) -> list[Policy[Any]]:
        if (schedule := self._schedule) is None:
            return least_squares_policies(self, self.lam, self.momentum)
        policies: list[Policy[Any]] = []
        if schedule.has_duality_gap and self.tol:
            background = 0.0 if self.background is None else self.background
            policies.append(PoissonGap(self.tol, background))
        if isinstance(schedule.loss, losses.Absolute) and self.h is None:
            policies.append(SecondOpinion(self._update, self.step_size is not None))
        return policies + fading(self, self.momentum)

    def _learnable(self) -> tuple[str, ...]:
        return (*super()._learnable(), "momentum")
