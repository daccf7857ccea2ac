"""ISTA with a numerical gradient (Shah and Majumdar)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrecon._checks import require_choice, require_positive
from torchrecon.operators import Operator
from torchrecon.operators.base import NoAdjointError
from torchrecon.operators.columns import Columns
from torchrecon.operators.noise import MEDIAN_DEVIATION
from torchrecon.ops import batch
from torchrecon.ops.differences import median
from torchrecon.ops.dispatch import can_ask
from torchrecon.solvers.base import Setting, each_problem
from torchrecon.solvers.fista import AcceleratedSolver, FISTAState, next_momentum, points_uphill
from torchrecon.solvers.ista import LEAST_LAM
from torchrecon.solvers.thresholding import Scales
from torchrecon.terms import Penalty, losses
from torchrecon.terms.gradient import numerical_gradient, widen

_LOSSES = ("l2", "l1", "huber", "poisson")
# A run has settled when its gap is below this share of the penalty's pull. h then narrows.
_SETTLED, _NARROWING = 0.1, 0.9
# It ends at the least h, with the gap below this share.
_FINISHED = 0.003
# The share of the stable step that the robust losses take.
_SAFETY = 0.75
# Huber's δ in noise deviations: 95% efficient on Gaussian noise.
_HUBER = 1.345


@dataclass(frozen=True, kw_only=True)
class NumericalState(FISTAState):
    """Adds the columns, the width h and what the choice of the step remembers."""

    columns: Columns
    h: Tensor
    first_h: Tensor
    delta: Tensor
    entry: Tensor  # the size of a typical entry of A
    lam: Tensor
    first_lam: Tensor
    point: Tensor  # where the last gradient was taken
    gradient: Tensor


class NumericalGradISTA(AcceleratedSolver[NumericalState]):
    """Minimise F(x) + λ‖x‖₁, where F = Σ loss(Ax, y), with no adjoint and no autograd.

    Entry i of the gradient is (F(x + h·eᵢ) − F(x − h·eᵢ)) / 2h, from the column Aeᵢ. With the ℓ2
    loss this is `ISTA`, step for step. With another, h narrows whenever the run has settled, and a
    problem has converged once h is down to `tol` times its start and x has come to rest. y is
    (*batch, *data shape).

    Args:
        lam: λ; by default it follows the loss and the columns.
        loss: With r = Ax − y: "l2" (r²/2), "l1" (|r|), "huber" (r²/2δ within ±δ, |r| − δ/2 beyond),
            "poisson", or a function of (prediction, y) that returns one value a measurement. That
            function sees extra leading axes, and float64.
        h: Fixes the width, as in the paper. `tol` then bounds the move, as in `ISTA`.
        step: By default it follows h, or the curvature met along the way.
        delta: Huber's δ; by default it comes down to 1.345 deviations of the residual.
        momentum: Take FISTA's momentum, with restarts.
        memory: The bytes that probed columns may take. If they need more, each iteration probes
            them again in blocks. A dense `Matrix` is used as it is.
        nonneg: Keep x ≥ 0; the Poisson loss always does.

    Example:
        >>> A, x = torch.randn(60, 100) / 60**0.5, tr.problems.spikes((100,), 4)
        >>> y = A @ x
        >>> y[7] += 50
        >>> bool(tr.metrics.nmse(tr.NumericalGradISTA(A, loss="l1")(y), x) < 1e-5)
        True
    """

    h: Setting
    delta: Setting

    def __init__(
        self,
        operator: Operator,
        lam: Setting = None,
        loss: str | losses.Loss = "l2",
        h: Setting = None,
        *,
        step: Setting = None,
        delta: Setting = None,
        momentum: bool = False,
        memory: float = 2**30,
        nonneg: bool | None = None,
        penalty: Penalty | None = None,
        transport: bool = False,
        dt: Setting = None,
        limiter: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> None:
        if not callable(loss):
            require_choice(loss, "loss", _LOSSES)
        if delta is not None and loss != "huber":
            raise ValueError("delta belongs to loss='huber': leave it out")
        require_positive(memory, "memory")
        if loss == "poisson" and nonneg is False:
            raise ValueError("the Poisson loss needs x ≥ 0: leave out nonneg")
        nonneg = loss == "poisson" or bool(nonneg)
        super().__init__(
            operator, step=step, nonneg=nonneg, penalty=penalty, max_iter=max_iter, tol=tol
        )
        self._set_transport(transport, dt, limiter)
        self._keep("lam", lam, or_zero=True)
        self._keep("h", h)
        self._keep("delta", delta)
        self.loss, self.momentum, self.memory = loss, bool(momentum), memory
        if not momentum:
            self._dt_gain = 1.0

    def init(self, y: Tensor, x0: Tensor | None = None) -> NumericalState:
        y = self._data(y)
        columns = Columns(self.operator, self.operator._unknown(y), self.memory)
        try:
            scales = self._scales(y)
        except NoAdjointError:
            scales = self._scales(y, columns)
        fields = self._penalized_fields(y, x0, scales)
        zero, x = torch.zeros_like(scales.peak), fields["x"]
        lam = fields["threshold"] / fields["step"]
        state = NumericalState(
            **fields,
            momentum=zero,
            age=zero + 1,
            columns=columns,
            h=zero + 1,
            first_h=zero + 1,
            delta=zero,
            entry=zero + 1,
            lam=lam,
            first_lam=lam,
            point=x,
            gradient=torch.zeros_like(x),
        )
        return state if self.loss == "l2" else self._fit_to_loss(state, scales)

    def step(self, state: NumericalState) -> NumericalState:
        z, residual = state.extrapolated()
        gradient = self._gradient(state, z, residual)
        if self._is_curved and self.step_size is None:
            state = _follow_curvature(state, z, gradient, self._ndim)
        state = self._descend(state, z, gradient)
        if self.momentum:
            state = replace(state, **next_momentum(state.age, points_uphill(state, z)))
        return state if self.loss == "l2" else self._narrow(state)

    def _review(self, state: NumericalState) -> NumericalState:
        return super()._review(state) if self.momentum else state

    @property
    def _is_curved(self) -> bool:
        """Whether the loss's curvature is unknown beforehand."""
        return self.loss not in ("l2", "l1", "huber")

    def _gradient(self, state: NumericalState, z: Tensor, residual: Tensor) -> Tensor:
        if self.loss == "l2":  # every term with h in it cancels
            return state.columns.adjoint(residual)
        return numerical_gradient(
            self.loss, state.columns, z, residual, state.y, state.h, state.delta
        )

    def _fit_to_loss(self, state: NumericalState, scales: Scales) -> NumericalState:
        """Choose h, δ, λ and the step, starting from the choices for the ℓ2 loss."""
        mass, energy, least = state.columns.moments()
        entry, y, ndim = batch.ratio(energy, mass).expand_as(state.h), state.y, self._data_ndim
        if self.loss == "poisson" and (
            y.is_complex() or (y < 0).any() or least < -1e-4 * entry.max()
        ):
            raise ValueError(
                "the Poisson loss needs counts y ≥ 0 and an operator with no negative entry: use "
                "another loss"
            )
        size = batch.flatten(y.detach().abs(), ndim).mean(-1)
        if callable(self.loss):
            size = losses.typical_prediction(self.loss, widen(y), ndim).to(size)
        size = torch.where(size > 0, size, 1)
        h = each_problem(
            size / entry * (0.1 if self._is_curved else 1) if self.h is None else self.h, size, "h"
        )
        delta = each_problem(
            (size * (self.loss == "huber")) if self.delta is None else self.delta, size, "delta"
        )
        state = replace(state, h=h, first_h=h, delta=delta, entry=entry)
        gradient = self._gradient(state, state.x, state.residual)
        if can_ask(gradient, None) and not gradient.isfinite().all():
            raise ValueError("loss is not finite within h of the start: lower h, or give an x0")
        peak = self._dual_norm(gradient)
        # Residual signs that are pure chance pull on a column with its norm.
        lam = torch.minimum(energy.sqrt(), mass / 2)
        if self._is_curved:
            lam = LEAST_LAM * (mass if self.loss == "poisson" else peak)
        lam = each_problem(lam if self.lam is None else self.lam, size, "lam")
        gain = _SAFETY * (h * entry + delta)
        if self._is_curved:
            gain = 0.1 * size * batch.ratio(entry, peak)
        step = state.step * (torch.where(gain > 0, gain, 1) if self.step_size is None else 1)
        first_lam = torch.maximum(lam, peak / 2) if self._is_curved and self.h is None else lam
        return replace(
            state,
            step=step,
            threshold=step * first_lam,
            lam=lam,
            first_lam=first_lam,
            gradient=gradient,
            dt=state.dt
            if state.dt is None or self.dt is not None
            else state.dt * step / scales.step,
            scale=batch.norm(gradient.detach(), self._ndim)
            if self.h is not None
            else torch.ones_like(size),
        )

    def _narrow(self, state: NumericalState) -> NumericalState:
        """Lower h, δ and a raised λ for the problems that have settled."""
        lam, eps = state.threshold / state.step, torch.finfo(state.step.dtype).eps
        # What the gap is measured against: the penalty's pull on the support, and rounding.
        support = batch.flatten(state.x != 0, self._ndim).sum(-1)
        pull = torch.maximum(lam, LEAST_LAM * state.first_lam) * support.sqrt()
        gap = (state.gap - 2 * eps * batch.norm(state.x.detach(), self._ndim) / state.step).relu()
        factor = torch.where(gap <= _SETTLED * pull, _NARROWING, 1).to(lam)
        h, delta, step = state.h, state.delta, state.step
        least = _NARROWING * max(self.tol, 100 * eps) * state.first_h
        if self.h is None:
            h = torch.maximum(factor * h, least)
        if self.loss == "huber" and self.delta is None:
            spread = median(batch.flatten(state.residual.detach().abs(), self._data_ndim))
            wanted = torch.maximum(spread * (_HUBER / MEDIAN_DEVIATION), least * state.entry)
            delta = wanted.clamp(factor * delta, delta)
        if self.step_size is None and not self._is_curved:
            step = step * (h * state.entry + delta) / (state.h * state.entry + state.delta)
        lam = torch.maximum(state.lam, factor * lam)
        done = (h <= least) & (gap <= _FINISHED * pull) & (lam <= state.lam)
        gap = state.gap if self.h is not None else torch.where(done, 0, 1 + gap)
        return replace(_with_step(state, step), h=h, delta=delta, threshold=step * lam, gap=gap)


def _with_step(state: NumericalState, step: Tensor) -> NumericalState:
    change = step / state.step
    dt = None if state.dt is None else state.dt * change
    return replace(state, step=step, threshold=state.threshold * change, dt=dt)


def _follow_curvature(
    state: NumericalState, z: Tensor, gradient: Tensor, ndim: int
) -> NumericalState:
    """Grow the step slowly, but not past 1/curvature between the last two points."""
    moved, turned = (
        batch.norm((z - state.point).detach(), ndim),
        batch.norm((gradient - state.gradient).detach(), ndim),
    )
    safe = torch.where((moved > 0) & (turned > 0), 0.9 * moved / turned, state.step)
    return replace(
        _with_step(state, torch.minimum(1.2 * state.step, safe)), point=z, gradient=gradient
    )
