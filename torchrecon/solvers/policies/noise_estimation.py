"""When a run looks for noise that does not show in y, and what it does once it has found some."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.ops import batch
from torchrecon.solvers import defaults, noise
from torchrecon.solvers.penalized import P, PenalizedState
from torchrecon.solvers.policies.base import Policy, Schedule, next_multiple
from torchrecon.solvers.policies.continuation import SLOW, C, ContinuationState, Start, restarted
from torchrecon.solvers.state import Status

# The first look, if no regular check comes sooner.
_FIRST_LOOK = 20
# Noise below this share of y shows in the run's own residual before it is fitted.
_FAINT_NOISE = 0.01


@dataclass(frozen=True)
class NoiseToStopAt(Policy[ContinuationState]):
    """For a solver of Ax = y. It starts again where it finds noise: the defaults were for none."""

    period: int
    tol: float
    start: Start

    def next_review(self, state: ContinuationState, iteration: int) -> int:
        regular = next_multiple(iteration, self.period)
        return min(regular, _FIRST_LOOK) if iteration < _FIRST_LOOK else regular

    def review(self, state: C) -> C:
        before = state.problem
        unknown = (state.code == Status.RUNNING) & ~before.is_noise_known
        if not unknown.any():
            return state
        harmless = _FAINT_NOISE * state.scale / before.measurements**0.5
        problem = noise.from_path(before, unknown, harmless)
        is_slow = (state.misfit > SLOW * state.best_misfit) & (state.checks > 0)
        problem = noise.from_residual(problem, state.residual, unknown & is_slow)
        state = replace(state, problem=problem)
        is_new = unknown & problem.is_noise_known & (problem.noise_norm > self.tol * state.scale)
        return restarted(state, self.start).where(is_new, state) if is_new.any() else state

    def conclude(self, state: C, stopped: Tensor) -> C:
        """A sparse x that fits y shows that there is hardly any noise."""
        problem = state.problem
        is_exact = stopped & ~problem.is_noise_known
        if not is_exact.any():
            return state
        is_exact &= state.code == Status.CONVERGED
        is_exact &= problem.count_nonzero(state.x) < noise.SPARSE_SHARE * problem.measurements
        level = state.misfit.detach() / problem.measurements**0.5
        return replace(state, problem=problem.having_found(level, is_exact))


def has_run_long(state: PenalizedState) -> bool:
    return state.iteration >= 100


@dataclass(frozen=True)
class NoiseForLam(Policy[PenalizedState]):
    """Raises a default λ to the noise that the run's residual or a trial path shows."""

    schedule: Schedule
    tol: float
    # Whether a run that has not converged should look for the noise all the same.
    is_late: Callable[[Any], bool]

    def next_review(self, state: PenalizedState, iteration: int) -> int:
        return self.schedule(state, iteration)

    def review(self, state: P) -> P:
        problem = state.problem
        unknown = (state.code == Status.RUNNING) & ~problem.is_noise_known
        if not unknown.any():
            return state
        is_done = unknown & (state.gap <= self.tol * state.scale)
        problem = noise.from_solution(problem, state.x, state.lam, is_done)
        harmless = batch.ratio(state.lam, problem.chance_peak(torch.ones_like(state.lam))).detach()
        wanted = unknown if self.is_late(state) else is_done
        problem = noise.from_path(problem, wanted, harmless)
        problem = noise.from_residual(problem, state.residual, unknown & problem.is_noise_sought)
        lam = defaults.lam(problem, None)
        is_raised = unknown & problem.is_noise_known & (lam > state.lam)
        state = replace(state, problem=problem)
        raised = replace(state, lam=lam, threshold=state.step * lam, gap=state.gap + torch.inf)
        return raised.where(is_raised, state)
