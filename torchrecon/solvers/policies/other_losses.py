"""When a run on counts or on a robust loss is solved, which its short steps cannot tell."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.ops import batch
from torchrecon.ops.dispatch import is_traced
from torchrecon.solvers import poisson, robust
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.policies.smoothing_schedule import NumericalState
from torchrecon.solvers.policies.stopping import often_at_first
from torchrecon.solvers.state import Status
from torchrecon.solvers.update import Update

# Counts are solved for at this iteration, and at each doubling of it.
_FIRST_SOLVE = 50
# A robust fit goes on, at this share of its first h, if its objective can fall by that share.
_WIDENED = 0.01
_IMPROVABLE = 1e-3


def _placed(state: NumericalState, x: Tensor) -> NumericalState:
    """At x, and at rest."""
    residual = state.problem.operator(x) - state.y
    misfit = batch.norm(residual.detach(), state.problem.data_ndim)
    moved = replace(state, x=x, residual=residual, misfit=misfit)
    return replace(moved, previous=x, previous_residual=residual)


@dataclass(frozen=True)
class PoissonGap(Policy[NumericalState]):
    """Sets the Poisson loss's duality gap, and now and then closes it by a solve of its own."""

    tol: float
    background: Tensor | float

    def next_review(self, state: NumericalState, iteration: int) -> int:
        return often_at_first(state, iteration)

    def review(self, state: NumericalState) -> NumericalState:
        problem = state.problem
        lam = batch.per_problem(state.lam, state.x) * getattr(problem.penalty, "weights", 1)
        whole = poisson.PoissonProblem.of(
            problem.operator, state.y, self.background, lam.expand_as(state.x)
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
        solved = replace(_placed(state, x), gap=gap, threshold=state.step * state.lam)
        return solved.where(gap < state.gap, state)


@dataclass(frozen=True)
class SecondOpinion(Policy[NumericalState]):
    """Lets an ℓ1 or Huber fit go on, at a wider h, if another method improves on its end."""

    update: Update
    is_step_given: bool

    def conclude(self, state: NumericalState, stopped: Tensor) -> NumericalState:
        if is_traced(state.x):
            return state
        at = state.problem, state.x, state.lam, state.delta
        x, least = robust.best_nearby(*at, self.update.shrink)
        is_early = stopped & (least < (1 - _IMPROVABLE) * robust.objective(*at))
        going = replace(_placed(state, x), h=_WIDENED * state.first_h)
        if not self.is_step_given:
            widths = (each.h * state.entry + state.delta for each in (going, state))
            going = going.with_step(state.step * batch.ratio(*widths))
        code = torch.full_like(state.code, Status.RUNNING)
        return replace(going, code=code, gap=state.gap + torch.inf).where(is_early, state)
