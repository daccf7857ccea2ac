"""For a penalised problem: when it is solved, and how transport gives way to that."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.ops import batch
from torchrecon.solvers.certificates import duality_gap, has_dual, sharper_gap
from torchrecon.solvers.penalized import P, PenalizedState
from torchrecon.solvers.policies.base import Policy, next_multiple
from torchrecon.solvers.policies.noise_estimation import NoiseForLam, has_run_long
from torchrecon.solvers.problem import Setting
from torchrecon.solvers.state import Status
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.solvers.update import Update

# x is at rest once a step moves it by this share of step · ‖Aᴴy‖₂.
_AT_REST = 1e-5
_SELDOM = 100


def often_at_first(state: PenalizedState, iteration: int) -> int:
    """The schedule of a run that is tested against a tolerance."""
    return next_multiple(iteration, 1 if iteration == 0 else 10 if iteration < 100 else 50)


def seldom(state: PenalizedState, iteration: int) -> int:
    return next_multiple(iteration, _SELDOM)


def _is_sharpened(iteration: int) -> bool:
    """The sharper gap is costly, so late in a run it is tried four times in each doubling."""
    doublings = (iteration // 400).bit_length()
    return iteration < 100 or iteration % (50 * 2**doublings) == 0


@dataclass(frozen=True)
class DualityGap(Policy[PenalizedState]):
    """Sets the gap: the duality gap where there is one, and no less than a step's length."""

    tol: float
    update: Update
    is_dt_given: bool

    def next_review(self, state: PenalizedState, iteration: int) -> int:
        return often_at_first(state, iteration)

    def review(self, state: P) -> P:
        problem = state.problem
        x = state.x.detach()
        residual = state.residual.detach()
        gradient = problem.operator.adjoint(residual)
        gap, scale = duality_gap(problem, x, residual, gradient, state.lam, residual)
        has_gap = (state.lam > 0) & has_dual(problem.penalty)
        movement = self._movement(state, gradient)
        is_close = has_gap & (movement < _AT_REST) & (gap > self.tol * scale)
        if _is_sharpened(state.iteration) and is_close.any():
            sharper = sharper_gap(problem, x, residual, gradient, state.lam)
            gap = torch.where(is_close, gap.minimum(sharper), gap)
        gap = torch.where(has_gap, gap, 0)
        scale = torch.where(has_gap, scale, 1)
        gap = gap.maximum(movement * scale)
        state = replace(state, gap=gap, scale=scale)
        if state.dt is None:
            return state
        # Transport holds x beside the optimum, so a default dt gives way.
        is_held = (movement < _AT_REST) & (gap > self.tol * scale)
        if not self.is_dt_given:
            return replace(state, dt=torch.where(is_held, state.dt / 4, state.dt))
        is_stuck = is_held & (state.dt > 0) & (movement < _AT_REST / 30)
        return replace(state, code=state.code.masked_fill(is_stuck, Status.STALLED))

    @torch.no_grad()
    def _movement(self, state: PenalizedState, gradient: Tensor) -> Tensor:
        """How far a plain step would move x, over step · ‖Aᴴy‖₂."""
        problem = state.problem
        moved = batch.norm(self.update.descend(state.x, gradient, state) - state.x, problem.ndim)
        return batch.ratio(moved / state.step, batch.norm(problem.correlation, problem.ndim))


class FadingTransport(Policy[PenalizedState]):
    """Lowers a default dt, which momentum would amplify."""

    def next_review(self, state: PenalizedState, iteration: int) -> int:
        return seldom(state, iteration)

    def review(self, state: P) -> P:
        return state if state.dt is None else replace(state, dt=0.7 * state.dt)


def fading(solver: ThresholdingSolver[Any], has_momentum: bool) -> list[Policy[Any]]:
    """That policy, if the solver needs it."""
    return [FadingTransport()] if has_momentum and solver.transport and solver.dt is None else []


def least_squares_policies(
    solver: ThresholdingSolver[Any], given_lam: Setting, has_momentum: bool
) -> list[Policy[Any]]:
    """Those of a solver of ½‖Ax − y‖² + λ‖x‖₁."""
    policies = solver._refinement
    if solver.tol:
        policies.append(DualityGap(solver.tol, solver._update, solver.dt is not None))
    if given_lam is None:
        schedule = often_at_first if solver.tol else seldom
        policies.append(NoiseForLam(schedule, solver.tol, has_run_long))
    return policies + fading(solver, has_momentum)
