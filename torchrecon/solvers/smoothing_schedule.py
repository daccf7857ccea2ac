"""The width h of a numerical gradient, and the step, δ and λ that come down with it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrecon.operators.columns import Columns
from torchrecon.operators.noise import MEDIAN_DEVIATION
from torchrecon.ops import batch
from torchrecon.ops.differences import median
from torchrecon.ops.dispatch import can_ask, is_traced
from torchrecon.solvers import poisson, robust
from torchrecon.solvers.certificates import PenalizedSolver, PenalizedState
from torchrecon.solvers.defaults import LEAST_LAM
from torchrecon.solvers.problem import Setting, each_problem
from torchrecon.solvers.state import Status
from torchrecon.terms import WeightedL1
from torchrecon.terms.losses import Absolute, Loss, Poisson, Probe, Squared

# A run has settled when its move is below this share of the penalty's gradient. h then narrows.
_SETTLED = 0.1
_NARROWING = 0.9
# It ends at the least h, with the move below this share.
_FINISHED = 0.003
# The share of the stable step that the robust losses take.
_SAFETY = 0.75
# Huber's δ in noise deviations: 95% efficient on Gaussian noise.
_HUBER = 1.345
# Counts are solved for at this iteration, and at each doubling of it.
_FIRST_SOLVE = 50
# A robust fit goes on, at this share of its first h, if its objective can fall by that share.
_WIDENED = 0.01
_IMPROVABLE = 1e-3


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


class SmoothingScheduleSolver(PenalizedSolver[NumericalState]):
    """For the squared loss all is as in `PenalizedSolver`. This adds what the others need."""

    h: Setting
    delta: Setting

    @property
    def _loss(self) -> Loss:
        raise NotImplementedError

    @property
    def _is_squared(self) -> bool:
        return isinstance(self._loss, Squared)

    @property
    def _has_count_gap(self) -> bool:
        is_linear = self.penalty is None or type(self.penalty) is WeightedL1
        return isinstance(self._loss, Poisson) and self.h is None and is_linear

    def _fitted_to_loss(self, state: NumericalState) -> NumericalState:
        """Choose h, δ, λ and the step, starting from the choices for the squared loss."""
        loss = self._loss
        mass, energy, least = state.columns.moments()
        entry = batch.ratio(energy, mass).expand_as(state.h)
        loss.check(state.y, least < -1e-4 * entry.max())
        size = loss.typical_prediction(state.y, self._data_ndim)
        size = torch.where(size > 0, size, 1)

        def setting(given: Setting, default: Tensor, name: str) -> Tensor:
            return each_problem(default if given is None else given, size, name)

        h = setting(self.h, size / entry * (0.1 if loss.is_curved else 1), "h")
        delta = setting(self.delta, size * loss.has_delta, "delta")
        state = replace(state, h=h, first_h=h, delta=delta, entry=entry)
        gradient = loss.gradient(state.probe(state.x, state.residual))
        if can_ask(gradient, None) and not gradient.isfinite().all():
            raise ValueError("loss is not finite within h of the start: lower h, or give an x0")
        peak = state.problem.penalty.dual_norm(gradient, self._ndim)
        lam = setting(self.lam, loss.lam(mass, energy, peak), "lam")
        first_lam = torch.maximum(lam, peak / 2) if loss.is_curved and self.h is None else lam
        if self.step_size is None:
            gain = (
                0.1 * size * batch.ratio(entry, peak)
                if loss.is_curved
                else _SAFETY * (h * entry + delta)
            )
            scaled = state.with_step(state.step * torch.where(gain > 0, gain, 1))
            state = scaled if self.dt is None else replace(scaled, dt=state.dt)
        scale = torch.full_like(size, _FINISHED / (self.tol or 1))
        if self.h is not None:
            scale = batch.norm(gradient.detach(), self._ndim)
        elif self._has_count_gap:
            scale = batch.norm(state.y.detach(), self._data_ndim, 1)
        state = replace(state, lam=lam, first_lam=first_lam, threshold=state.step * first_lam)
        return replace(state, gradient=gradient, scale=scale)

    def _following_curvature(
        self, state: NumericalState, z: Tensor, gradient: Tensor
    ) -> NumericalState:
        """Grow the step slowly, but not past 1/curvature between the last two points."""
        if not self._loss.is_curved or self.step_size is not None:
            return state
        moved = batch.norm((z - state.point).detach(), self._ndim)
        turned = batch.norm((gradient - state.gradient).detach(), self._ndim)
        safe = torch.where((moved > 0) & (turned > 0), 0.9 * moved / turned, state.step)
        return replace(
            state.with_step(torch.minimum(1.2 * state.step, safe)), point=z, gradient=gradient
        )

    def _narrowed(self, state: NumericalState, z: Tensor) -> NumericalState:
        """Lower h, δ and a raised λ for the problems that have settled after the step from z."""
        lam = state.threshold / state.step
        eps = torch.finfo(state.step.dtype).eps
        x = state.x.detach()
        ndim = self._ndim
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
        if self._loss.has_delta and self.delta is None:
            spread = median(batch.flatten(state.residual.detach().abs(), self._data_ndim))
            wanted = torch.maximum(spread * (_HUBER / MEDIAN_DEVIATION), least * state.entry)
            delta = wanted.clamp(factor * delta, delta)
        if self.step_size is None and not self._loss.is_curved:
            step = step * (h * state.entry + delta) / (state.h * state.entry + state.delta)
        lam = torch.maximum(state.lam, factor * lam)
        gap = torch.where(move > 0, move / prior_gradient, 0)
        gap = torch.where((h <= least) & (lam <= state.lam), gap, torch.inf)
        gap = whole if self.h is not None else state.gap if self._has_count_gap else gap
        return replace(state.with_step(step), h=h, delta=delta, threshold=step * lam, gap=gap)

    def _check(self, state: NumericalState) -> NumericalState:
        if self._is_squared:
            return super()._check(state)
        return self._faded(
            self._with_count_gap(state) if self._has_count_gap and self.tol else state
        )

    def _conclude(self, state: NumericalState, stopped: Tensor) -> NumericalState:
        if not isinstance(self._loss, Absolute) or self.h is not None or is_traced(state.x):
            return super()._conclude(state, stopped)
        at = state.problem, state.x, state.lam, state.delta
        x, least = robust.best_nearby(*at, self._shrink)
        is_early = stopped & (least < (1 - _IMPROVABLE) * robust.objective(*at))
        going = replace(self._placed(state, x), h=_WIDENED * state.first_h)
        if self.step_size is None:
            widths = (each.h * state.entry + state.delta for each in (going, state))
            going = going.with_step(state.step * batch.ratio(*widths))
        code = torch.full_like(state.code, Status.RUNNING)
        return replace(going, code=code, gap=state.gap + torch.inf).where(is_early, state)

    def _placed(self, state: NumericalState, x: Tensor) -> NumericalState:
        """At x, and at rest."""
        moved = replace(self.moved_to(state, x), iteration=state.iteration)
        return replace(moved, previous=x, previous_residual=moved.residual)

    def _with_count_gap(self, state: NumericalState) -> NumericalState:
        lam = batch.per_problem(state.lam, state.x) * getattr(self.penalty, "weights", 1)
        background = getattr(self._loss, "background", 0)
        whole = poisson.PoissonProblem.of(
            state.problem.operator, state.y, background, lam.expand_as(state.x)
        )
        state = replace(state, gap=whole.gap(state.x).to(state.gap))
        doublings, between = divmod(state.iteration, _FIRST_SOLVE)
        if between or doublings.bit_count() != 1 or is_traced(state.x):
            return state
        x = state.x.clone()
        goal = self.tol * state.scale
        for at in map(tuple, np.argwhere((state.gap > goal).numpy(force=True))):
            own = poisson.PoissonProblem(whole.operator, *(part[at] for part in whole[1:]))
            x[at] = poisson.solve(own, x[at], float(goal[at]) / 2)
        gap = whole.gap(x).to(state.gap)
        solved = replace(self._placed(state, x), gap=gap, threshold=state.step * state.lam)
        return solved.where(gap < state.gap, state)
