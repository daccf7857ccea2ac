"""Continuation for a solver of Ax = y: its noise, its threshold, and when to give up."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.solvers import noise
from torchrecon.solvers.problem import Problem, Setting
from torchrecon.solvers.state import Status
from torchrecon.solvers.thresholding import ThresholdingSolver, ThresholdState

# A default threshold may end up this many times lower than it started.
MOST_LOWERING = 33
# A residual within this factor of the noise's norm may be noise alone.
_NOISE_MARGIN = 1.15
# The misfit over the best so far: above the first progress is slow, and above the second none.
_SLOW = 0.6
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
# The first check, which is for the noise alone.
_FIRST_CHECK = 20
# Noise below this share of y shows in the run's own residual before it is fitted.
_FAINT_NOISE = 0.01


@dataclass(frozen=True, kw_only=True)
class ContinuationState(ThresholdState):
    """Adds what the checks remember."""

    least_threshold: Tensor
    best: Tensor  # the checked iterate with the least misfit
    best_misfit: Tensor
    best_step: Tensor  # when the misfit last made progress
    checks: Tensor  # how many there have been


@dataclass(frozen=True, kw_only=True)
class BregmanState(ContinuationState):
    """Adds the Bregman variable."""

    excess: Tensor  # b − y
    feedback: Tensor | None = None  # a share of the Bregman update to make at every iteration


B = TypeVar("B", bound=ContinuationState)


class ContinuationSolver(ThresholdingSolver[B]):
    """Minimises a norm subject to Ax = y, to within the noise. Its gap is its misfit."""

    threshold: Setting
    noise: Setting

    def _begin(self, problem: Problem, x0: Tensor | None) -> B:
        raise NotImplementedError

    def _continuation_fields(self, fields: dict[str, Any], may_lower: bool) -> dict[str, Any]:
        problem = fields["problem"]
        least = fields["threshold"]
        if may_lower:
            least = torch.maximum(
                least / MOST_LOWERING, 4 * fields["step"] * problem.chance_peak(problem.noise)
            )
        return fields | {
            # An estimate may be too high, and stopping early costs more than stopping late.
            "floor": problem.noise_norm * (0.9 if self.noise is None else 1.0),
            "least_threshold": least.detach(),
            "best": fields["x"],
            "best_misfit": fields["misfit"].detach(),
            "checks": torch.zeros_like(fields["steps"]),
            "best_step": fields["steps"],
        }

    @property
    def _period(self) -> int:
        return 100

    def _patience(self, state: B) -> Tensor | int:
        return _LEAST_PATIENCE

    def _adjusted(self, state: B, progress: Tensor) -> B:
        """With settings that suit the misfit's ratio to its best, where that is above the noise."""
        return state

    def _next_check(self, state: B, iteration: int) -> int:
        regular = iteration - iteration % self._period + self._period
        return _FIRST_CHECK if iteration < _FIRST_CHECK < regular and self._seeks_noise else regular

    @property
    def _seeks_noise(self) -> bool:
        return self.noise is None and self.tol > 0

    def _check(self, state: B) -> B:
        checked = self._continue(state) if state.iteration % self._period == 0 else state
        if not self._seeks_noise:
            return checked
        running = state.code == Status.RUNNING
        harmless = _FAINT_NOISE * state.scale / state.problem.measurements**0.5
        problem = noise.from_path(state.problem, running, harmless)
        is_slow = (state.misfit > _SLOW * state.best_misfit) & (state.checks > 0)
        problem = noise.from_residual(problem, state.residual, running & is_slow)
        return self._with_noise(replace(checked, problem=problem), state.problem)

    def _with_noise(self, state: B, before: Problem) -> B:
        """Start again from 0 where noise was found: the defaults were those for clean data."""
        problem = state.problem
        is_new = problem.is_noise_known & ~before.is_noise_known
        is_new &= problem.noise_norm > self.tol * state.scale
        if not is_new.any():
            return state
        return self._restarted(state).where(is_new, state)

    def _restarted(self, state: B) -> B:
        fresh = self._begin(state.problem, None)
        return replace(fresh, iteration=state.iteration, steps=state.steps, best_step=state.steps)

    def _with_its_best(self, state: B, stuck: Tensor) -> B:
        """With the best iterate so far, and the step of the last progress."""
        # A warm start may fit better than the first iterates, so at first they compete with x = 0.
        to_beat = state.best_misfit.where(state.checks > 0, state.scale)
        misfit = state.misfit.detach()
        improved = (state.code == Status.RUNNING) & (misfit < to_beat)
        return replace(
            state,
            best=torch.where(batch.per_problem(improved, state.x), state.x, state.best),
            best_misfit=torch.where(improved, misfit, state.best_misfit),
            best_step=torch.where(stuck, state.best_step, state.steps),
        )

    def _continue(self, state: B) -> B:
        """Adjust the problems that are slow, and stop at their best those that get nowhere."""
        progress = batch.ratio(state.misfit.detach(), state.best_misfit) * (state.checks > 0)
        running = state.code == Status.RUNNING
        stuck = progress > _NO_PROGRESS
        state = self._with_its_best(state, stuck)
        at_noise = state.best_misfit <= _NOISE_MARGIN * state.problem.noise_norm
        adjusted = self._adjusted(state, progress).where(running & ~at_noise, state)
        adjusted = replace(adjusted, checks=state.checks + 1)
        is_late = state.steps > 2 * state.best_step + self._patience(adjusted)
        stalled = is_late & (adjusted.threshold == state.threshold)
        stopped = running & stuck & (at_noise | stalled) & (self.tol > 0)
        code = torch.where(at_noise, Status.NOISE_LEVEL, Status.STALLED)
        return self._at_best(adjusted, code).where(stopped, adjusted) if stopped.any() else adjusted

    def _at_best(self, state: B, code: Tensor) -> B:
        residual = self.operator(state.best) - state.y
        misfit = batch.norm(residual.detach(), self._data_ndim)
        return replace(state, x=state.best, residual=residual, misfit=misfit, gap=misfit, code=code)

    def _salvaged(self, before: B) -> B:
        return self._at_best(before, torch.full_like(before.code, Status.STALLED))

    def _conclude(self, state: B, stopped: Tensor) -> B:
        """A sparse x that fits y shows that there is hardly any noise."""
        state = super()._conclude(state, stopped)
        problem = state.problem
        is_exact = stopped & (state.code == Status.CONVERGED) & ~problem.is_noise_known
        if not is_exact.any():
            return state
        is_exact &= problem.count_nonzero(state.x) < noise.SPARSE_SHARE * problem.measurements
        level = state.misfit.detach() / problem.measurements**0.5
        return replace(state, problem=problem.having_found(level, is_exact))


class BregmanSolver(ContinuationSolver[BregmanState]):
    """Lowers a default threshold, and tunes a default dt."""

    inner_steps: int

    @property
    def _period(self) -> int:
        """A whole number of inner loops."""
        return self.inner_steps * -(-(50 if self.transport else 500) // self.inner_steps)

    def _patience(self, state: BregmanState) -> Tensor:
        """Long enough for a spike of a hundredth of the brightest to build up to the threshold."""
        level = batch.ratio(state.threshold, state.step * state.problem.peak).detach()
        return (100 * self.inner_steps * level).clamp(min=_LEAST_PATIENCE)

    def _adjusted(self, state: BregmanState, progress: Tensor) -> BregmanState:
        is_idle = state.steps >= state.best_step + _IDLE_CHECKS * self._period
        is_slow = is_idle if self.transport else progress > _SLOW
        is_lowered = is_slow & (state.threshold > 2 * state.least_threshold)
        # Scaling b − y with the threshold keeps the subgradient that the run has built up.
        factor = torch.where(is_lowered, 0.5, 1).to(progress)
        excess = batch.per_problem(factor, state.y) * state.excess
        dt = state.dt
        if dt is not None and self.dt is None and self.threshold is None and self.limiter:
            is_first = (state.checks == 0) & (state.problem.noise == 0)
            dt = dt * torch.where(is_first, _QUICKENING, torch.where(progress > _RUNAWAY, 0.7, 1.0))
        return replace(state, threshold=factor * state.threshold, excess=excess, dt=dt)

    def _continue(self, state: BregmanState) -> BregmanState:
        is_lost = (state.misfit > state.scale) & (state.code == Status.RUNNING) & (self.tol > 0)
        continued = super()._continue(state)
        if not (self._runs_on_defaults and is_lost.any()):
            return continued
        return self._without_transport(state).where(is_lost & _has_transport(state), continued)

    def _salvaged(self, before: BregmanState) -> BregmanState:
        stalled = super()._salvaged(before)
        return self._without_transport(before).where(_has_transport(before), stalled)

    def _without_transport(self, state: BregmanState) -> BregmanState:
        """A new start. Transport does worse than x = 0 where neighbouring columns are not alike."""
        fresh = self._restarted(state)
        return fresh if fresh.dt is None else replace(fresh, dt=0 * fresh.dt)


def _has_transport(state: BregmanState) -> Tensor:
    return torch.zeros_like(state.code, dtype=torch.bool) if state.dt is None else state.dt > 0
