"""For a solver of Ax = y: adjusting a run that is slow, and stopping one that gets nowhere."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.ops import batch
from torchrecon.solvers import noise
from torchrecon.solvers.policies.base import Policy, next_multiple
from torchrecon.solvers.problem import Problem
from torchrecon.solvers.state import Status, of_problems
from torchrecon.solvers.update import ThresholdState

# A default threshold may end up this many times lower than it started.
_MOST_LOWERING = 33
# A residual within this factor of the noise's norm may be noise alone.
_NOISE_MARGIN = 1.15
# The misfit over the best so far: above the first progress is slow, and above the second none.
SLOW = 0.6
_NO_PROGRESS = 0.98
# Under transport the misfit swings, and a lower threshold gathers a spike's mass more slowly. So
# there it is lowered only after this many checks without progress.
_IDLE_CHECKS = 3
# Once the mass has gathered in connected components, a default dt grows by this factor.
_QUICKENING = 2.5
# A misfit this many times the best means that dt is too large.
_RUNAWAY = 3
# The fewest iterations without progress after which a run has stalled.
_LEAST_PATIENCE = 300


@dataclass(frozen=True, kw_only=True)
class ContinuationState(ThresholdState):
    """Adds what the checks remember. Its gap is its misfit."""

    first_threshold: Tensor
    best: Tensor  # the checked iterate with the least misfit
    best_misfit: Tensor
    best_step: Tensor  # when the misfit last made progress
    checks: Tensor  # how many there have been


C = TypeVar("C", bound=ContinuationState)
# The first state of a solver, from a problem and a guess.
Start = Callable[[Problem, Tensor | None], Any]


def with_no_checks(state: ThresholdState) -> ContinuationState:
    """A first state, which is to stop at the noise level."""
    problem = state.problem
    return state.extended(
        ContinuationState,
        # An estimate may be too high, and stopping early costs more than stopping late.
        floor=problem.noise_norm * (1.0 if problem.is_noise_given else 0.9),
        first_threshold=state.threshold.detach(),
        best=state.x,
        best_misfit=state.misfit.detach(),
        best_step=state.steps,
        checks=state.steps,
    )


def restarted(state: C, start: Start) -> C:
    """From 0, with the defaults for all that is now known of the problem."""
    fresh = start(state.problem, None)
    fresh = replace(fresh, iteration=state.iteration, settings=state.settings)
    return replace(fresh, steps=state.steps, best_step=state.steps)


def _at_best(state: C, code: Tensor) -> C:
    residual = state.problem.operator(state.best) - state.y
    misfit = batch.norm(residual.detach(), state.problem.data_ndim)
    return replace(state, x=state.best, residual=residual, misfit=misfit, gap=misfit, code=code)


def _with_its_best(state: C, stuck: Tensor) -> C:
    """With the best iterate so far, and the step of the last progress."""
    # A warm start may fit better than the first iterates, so at first they compete with x = 0.
    to_beat = state.best_misfit.where(state.checks > 0, state.scale)
    misfit = state.misfit.detach()
    improved = misfit < to_beat
    return replace(
        state,
        best=torch.where(batch.per_problem(improved, state.x), state.x, state.best),
        best_misfit=torch.where(improved, misfit, state.best_misfit),
        best_step=torch.where(stuck, state.best_step, state.steps),
    )


def _has_transport(state: ThresholdState) -> Tensor:
    return torch.zeros_like(state.code, dtype=torch.bool) if state.dt is None else state.dt > 0


@dataclass(frozen=True)
class Continuation(Policy[ContinuationState]):
    """Checks the misfit's progress. A problem that makes none stops at its best iterate."""

    period: int
    stops: bool
    # The iterations to wait for progress, beyond twice those up to the last.
    patience: Callable[[ThresholdState], Tensor | int]
    lowers_threshold: bool = False
    tunes_dt: bool = False
    # Given this, a run that transport makes worse than x = 0 starts again without it. That happens
    # where neighbouring columns are not alike.
    start: Start | None = None

    def next_review(self, state: ContinuationState, iteration: int) -> int:
        return next_multiple(iteration, self.period)

    def review(self, state: C) -> C:
        checked = self._checked(state)
        if self.start is not None and self.stops:
            is_lost = (state.misfit > state.scale) & _has_transport(state)
            if is_lost.any():
                checked = _without_transport(state, self.start).where(is_lost, checked)
        has_just_started = state.steps == state.best_step
        return state.where(has_just_started, checked) if has_just_started.any() else checked

    def salvage(self, before: C) -> C:
        stalled = _at_best(before, torch.full_like(before.code, Status.STALLED))
        if self.start is None:
            return stalled
        return _without_transport(before, self.start).where(_has_transport(before), stalled)

    def faults(self, state: ContinuationState) -> list[str]:
        if state.problem.is_refined.all():
            return []
        ended = (state.code == Status.NOISE_LEVEL) | (state.code == Status.STALLED)
        ended &= ~state.problem.is_refined
        if not ended.any():
            return []
        is_signal = ended & ~noise.is_white(state.problem, state.residual.detach())
        if not is_signal.any():
            return []
        return [
            f"the residual{of_problems(is_signal)} is not white noise, so x does not explain y: "
            "check the operator, such as a kernel's width, and take any background off y"
        ]

    def _checked(self, state: C) -> C:
        progress = batch.ratio(state.misfit.detach(), state.best_misfit) * (state.checks > 0)
        stuck = progress > _NO_PROGRESS
        state = _with_its_best(state, stuck)
        at_noise = state.best_misfit <= _NOISE_MARGIN * state.problem.noise_norm
        adjusted = self._lowered(self._tuned(state, progress), progress).where(~at_noise, state)
        adjusted = replace(adjusted, checks=state.checks + 1)
        is_late = state.steps > 2 * state.best_step + self.patience(adjusted)
        stalled = is_late & (adjusted.threshold == state.threshold)
        stopped = stuck & (at_noise | stalled) & (state.code == Status.RUNNING)
        if not (self.stops and stopped.any()):
            return adjusted
        code = torch.where(at_noise, Status.NOISE_LEVEL, Status.STALLED)
        return _at_best(adjusted, code).where(stopped, adjusted)

    def _lowered(self, state: C, progress: Tensor) -> C:
        """With half the threshold where progress is slow."""
        if not self.lowers_threshold:
            return state
        problem = state.problem
        above_noise = 4 * state.step * problem.chance_peak(problem.noise)
        least = torch.maximum(state.first_threshold / _MOST_LOWERING, above_noise.detach())
        is_idle = state.steps >= state.best_step + _IDLE_CHECKS * self.period
        is_slow = progress > SLOW if state.dt is None else is_idle
        factor = torch.where(is_slow & (state.threshold > 2 * least), 0.5, 1).to(progress)
        assert state.excess is not None
        # Scaling b − y with the threshold keeps the subgradient that the run has built up.
        excess = batch.per_problem(factor, state.y) * state.excess
        return replace(state, threshold=factor * state.threshold, excess=excess)

    def _tuned(self, state: C, progress: Tensor) -> C:
        if not self.tunes_dt or state.dt is None:
            return state
        is_first = (state.checks == 0) & (state.problem.noise == 0)
        factor = torch.where(is_first, _QUICKENING, torch.where(progress > _RUNAWAY, 0.7, 1.0))
        return replace(state, dt=factor * state.dt)


def _without_transport(state: C, start: Start) -> C:
    fresh = restarted(state, start)
    return fresh if fresh.dt is None else replace(fresh, dt=0 * fresh.dt)


def bregman_patience(inner_steps: int, state: ThresholdState) -> Tensor:
    """Long enough for a spike of a hundredth of the brightest to build up to the threshold."""
    level = batch.ratio(state.threshold, state.step * state.problem.peak).detach()
    return (100 * inner_steps * level).clamp(min=_LEAST_PATIENCE)
