"""The width h of a numerical gradient, and the step, δ and λ that come down with it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.operators.columns import Columns
from torchrecon.operators.noise import MEDIAN_DEVIATION
from torchrecon.ops import batch
from torchrecon.ops.differences import median
from torchrecon.ops.dispatch import can_ask
from torchrecon.solvers.defaults import LEAST_LAM
from torchrecon.solvers.penalized import PenalizedState
from torchrecon.solvers.problem import Setting, each_problem
from torchrecon.terms.losses import Loss, Probe

# A run has settled when its move is below this share of the penalty's gradient. h then narrows.
_SETTLED = 0.1
_NARROWING = 0.9
# It ends at the least h, with the move below this share.
_FINISHED = 0.003
# The share of the stable step that the robust losses take.
_SAFETY = 0.75
# Huber's δ in noise deviations: 95% efficient on Gaussian noise.
_HUBER = 1.345


@dataclass(frozen=True, kw_only=True)
class NumericalState(PenalizedState):
    """Adds the columns, the width h and what the choice of the step remembers."""

    columns: Columns
    h: Tensor
    first_h: Tensor
    delta: Tensor
    entry: Tensor  # the size of a typical entry of A
    first_lam: Tensor
    point: Tensor  # where the last gradient was taken
    gradient: Tensor

    def probe(self, z: Tensor, residual: Tensor) -> Probe:
        return Probe(self.columns, z, residual, self.y, self.h, self.delta)

    def with_step(self, step: Tensor) -> "NumericalState":
        change = step / self.step
        dt = None if self.dt is None else self.dt * change
        return replace(self, step=step, threshold=self.threshold * change, dt=dt)


@dataclass(frozen=True)
class SmoothingSchedule:
    """For any loss but the squared one, which needs none. A setting of None is left to it."""

    loss: Loss
    lam: Setting
    h: Setting
    delta: Setting
    step: Setting
    dt: Setting
    tol: float
    has_duality_gap: bool  # whether a review sets the gap

    def started(self, state: NumericalState) -> NumericalState:
        """Choose h, δ, λ and the step, starting from the choices for the squared loss."""
        loss = self.loss
        mass, energy, least = state.columns.moments()
        entry = batch.ratio(energy, mass).expand_as(state.h)
        loss.check(state.y, least < -1e-4 * entry.max())
        size = loss.typical_prediction(state.y, state.problem.data_ndim)
        size = torch.where(size > 0, size, 1)

        def setting(given: Setting, default: Tensor, name: str) -> Tensor:
            return each_problem(default if given is None else given, size, name)

        h = setting(self.h, size / entry * (0.1 if loss.is_curved else 1), "h")
        delta = setting(self.delta, size * loss.has_delta, "delta")
        state = replace(state, h=h, first_h=h, delta=delta, entry=entry)
        gradient = loss.gradient(state.probe(state.x, state.residual))
        if can_ask(gradient, None) and not gradient.isfinite().all():
            raise ValueError("loss is not finite within h of the start: lower h, or give an x0")
        peak = state.problem.penalty.dual_norm(gradient, state.problem.ndim)
        lam = setting(self.lam, loss.lam(mass, energy, peak), "lam")
        first_lam = torch.maximum(lam, peak / 2) if loss.is_curved and self.h is None else lam
        if self.step is None:
            gain = (
                0.1 * size * batch.ratio(entry, peak)
                if loss.is_curved
                else _SAFETY * (h * entry + delta)
            )
            scaled = state.with_step(state.step * torch.where(gain > 0, gain, 1))
            state = scaled if self.dt is None else replace(scaled, dt=state.dt)
        scale = torch.full_like(size, _FINISHED / (self.tol or 1))
        if self.h is not None:
            scale = batch.norm(gradient.detach(), state.problem.ndim)
        elif self.has_duality_gap:
            scale = batch.norm(state.y.detach(), state.problem.data_ndim, 1)
        state = replace(state, lam=lam, first_lam=first_lam, threshold=state.step * first_lam)
        return replace(state, gradient=gradient, scale=scale)

    def following_curvature(
        self, state: NumericalState, z: Tensor, gradient: Tensor
    ) -> NumericalState:
        """Grow the step slowly, but not past 1/curvature between the last two points."""
        if not self.loss.is_curved or self.step is not None:
            return state
        moved = batch.norm((z - state.point).detach(), state.problem.ndim)
        turned = batch.norm((gradient - state.gradient).detach(), state.problem.ndim)
        safe = torch.where((moved > 0) & (turned > 0), 0.9 * moved / turned, state.step)
        return replace(
            state.with_step(torch.minimum(1.2 * state.step, safe)), point=z, gradient=gradient
        )

    def narrowed(self, state: NumericalState, z: Tensor) -> NumericalState:
        """Lower h, δ and a raised λ for the problems that have settled after the step from z."""
        lam = state.threshold / state.step
        eps = torch.finfo(state.step.dtype).eps
        x = state.x.detach()
        ndim = state.problem.ndim
        # What the move is measured against: the penalty's gradient on the support, and rounding.
        support = state.problem.count_nonzero(x)
        prior_gradient = (torch.maximum(lam, LEAST_LAM * state.first_lam) * support.sqrt()).detach()
        whole = batch.norm(x - z.detach(), ndim) / state.step.detach()
        move = (whole - 2 * eps * batch.norm(x, ndim) / state.step.detach()).relu()
        factor = torch.where(move <= _SETTLED * prior_gradient, _NARROWING, 1).to(lam)
        h = state.h
        delta = state.delta
        step = state.step
        least = _NARROWING * max(self.tol, 100 * eps) * state.first_h
        if self.h is None:
            h = torch.maximum(factor * h, least)
        if self.loss.has_delta and self.delta is None:
            spread = median(batch.flatten(state.residual.detach().abs(), state.problem.data_ndim))
            wanted = torch.maximum(spread * (_HUBER / MEDIAN_DEVIATION), least * state.entry)
            delta = wanted.clamp(factor * delta, delta)
        if self.step is None and not self.loss.is_curved:
            step = step * (h * state.entry + delta) / (state.h * state.entry + state.delta)
        lam = torch.maximum(state.lam, factor * lam)
        gap = torch.where(move > 0, move / prior_gradient, 0)
        gap = torch.where((h <= least) & (lam <= state.lam), gap, torch.inf)
        gap = whole if self.h is not None else state.gap if self.has_duality_gap else gap
        return replace(state.with_step(step), h=h, delta=delta, threshold=step * lam, gap=gap)
