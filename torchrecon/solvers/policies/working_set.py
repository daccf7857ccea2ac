"""Solving a Lasso exactly on the few columns that matter (as in Massias et al., Celer, 2018)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrecon._module import tensors_of
from torchrecon._records import replace
from torchrecon.operators.convolution import plan_of
from torchrecon.operators.gram import grams_of
from torchrecon.ops import batch
from torchrecon.ops.dispatch import backend
from torchrecon.ops.gram import small_lasso
from torchrecon.ops.recursive import Recursive
from torchrecon.solvers.certificates import duality_gap
from torchrecon.solvers.penalized import PenalizedState
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.policies.noise_estimation import has_run_long
from torchrecon.solvers.policies.stopping import often_at_first
from torchrecon.solvers.problem import Problem
from torchrecon.solvers.state import Status
from torchrecon.terms import Penalty, WeightedL1

# A working set holds the support and as many columns again, within these bounds.
_FEWEST_NEW = 150
LARGEST = 6000
# Between FISTA's blocks, a larger one costs more than it saves.
_BETWEEN_STEPS = 1500
# A cautious round's λ, over the strongest gradient that it leaves out.
_CAUTION = 0.2
_CAUTIOUS_ROUNDS = 5
# FISTA starts from a high λ, and each check lowers it by this factor.
LOWERING = 0.2
# Rounding in Aᴴ(Ax − y) hides a gap of this many ε·‖y‖².
_ROUNDING = 8


@dataclass(frozen=True, kw_only=True)
class LassoState(PenalizedState):
    """Adds the gradient at the last check."""

    gradient: Tensor
    by_working_sets: bool


def is_possible(problem: Problem) -> bool:
    operator = problem.operator
    is_one_operator = operator.for_problem(0, tuple(problem.peak.shape)) is operator
    is_l1 = type(problem.penalty) in (Penalty, WeightedL1)
    return (
        is_one_operator and is_l1 and backend(problem.correlation, *tensors_of(operator)) == "cpu"
    )


def decay_of(problem: Problem) -> Recursive | None:
    """The operator, if it is a decay of positive spikes: then all columns are solved at once."""
    plan = plan_of(problem.operator, problem.correlation)
    is_decay = isinstance(plan, Recursive) and plan.is_a_decay
    return plan if is_decay and problem.nonneg and type(problem.penalty) is Penalty else None  # type: ignore[return-value]


def schedule(state: LassoState, iteration: int) -> int:
    return iteration + 1 if state.by_working_sets else often_at_first(state, iteration)


def is_late(state: LassoState) -> bool:
    """A round on a working set does as much as many steps of FISTA."""
    return state.iteration > 3 if state.by_working_sets else has_run_long(state)


@dataclass(frozen=True)
class ExactSolves(Policy[LassoState]):
    """Sets the duality gap. Between FISTA's blocks it also solves on working sets, and lowers λ."""

    tol: float

    def next_review(self, state: LassoState, iteration: int) -> int:
        return schedule(state, iteration)

    def review(self, state: LassoState) -> LassoState:
        if state.by_working_sets:
            return _certified(state)
        state = _certified(replace(state, gradient=state.problem.operator.adjoint(state.residual)))
        for _ in range(_rounds_due(state)):
            if not (is_open := state.gap > self.tol * state.scale).any():
                break
            solved = improve(state, self.tol, _BETWEEN_STEPS)
            is_moved = is_open & batch.flatten(solved.x != state.x, state.problem.ndim).any(-1)
            state = _certified(solved).where(is_moved, state)
        threshold = (state.step * state.lam).maximum(LOWERING * state.threshold)
        return replace(state, threshold=threshold)


def _certified(state: LassoState) -> LassoState:
    residual = state.residual
    size = batch.norm(state.y, state.problem.data_ndim)
    gap, scale = duality_gap(state.problem, state.x, residual, state.gradient, state.lam, residual)
    rounding = _ROUNDING * torch.finfo(gap.dtype).eps * size**2
    return replace(state, gap=(gap - rounding).relu(), scale=scale)


def _rounds_due(state: LassoState) -> int:
    """Between FISTA's blocks: a few, ever more rarely."""
    hundreds, between = divmod(state.iteration, 100)
    return 3 * (not between and hundreds.bit_count() == 1 and is_possible(state.problem))


def improve(state: LassoState, tol: float, largest: int) -> LassoState:
    """The state after an exact solve on the support and the columns that most want to join it."""
    operator = state.problem.operator
    if decay := decay_of(state.problem):
        x = decay.lasso(state.x, state.gradient, state.lam)
    else:
        x = _solved(state, 0.1 * tol, largest)
    residual = operator(x) - state.y
    misfit = batch.norm(residual, operator.out_ndim)
    gradient = operator.adjoint(residual)
    moved = replace(state, x=x, residual=residual, misfit=misfit, gradient=gradient)
    return replace(moved, previous=x, previous_residual=residual)


def _solved(state: LassoState, slack: float, largest: int) -> Tensor:
    """A problem whose set would be too large is left as it is.

    In the first rounds, λ is raised if columns outside the set still have a large gradient: the
    set would otherwise fill up with entries that only stand in for those.
    """
    nonneg = state.problem.nonneg
    x = state.x
    gradient = state.gradient
    lam = batch.per_problem(state.lam, x) * getattr(state.problem.penalty, "weights", 1)
    lam = lam.expand_as(x)
    cautious = state.iteration < _CAUTIOUS_ROUNDS
    wanted = (state.code == Status.RUNNING) & (state.lam > 0)
    grams = grams_of(state.problem.operator, x)
    values, slopes, weights = (
        t.numpy(force=True).reshape(wanted.numel(), -1) for t in (x, gradient, lam)
    )
    values = values.copy()
    for problem in np.flatnonzero(wanted.numpy(force=True)):
        value = values[problem]
        slope = slopes[problem]
        weight = weights[problem].astype(np.float64)
        support = np.flatnonzero(value)
        violation = (-slope if nonneg else np.abs(slope)) / weight
        violation[support] = 0
        # Columns just short of joining come along, since the others' moves may bring them in.
        near = np.flatnonzero(violation > 0.7)
        room = min(max(_FEWEST_NEW, len(support)), largest - len(support))
        near = near[np.argsort(-violation[near])]
        columns = np.sort(np.concatenate([support, near[: max(room, 0)]]))
        if cautious and 0 < room < len(near):
            weight = weight * max(1, _CAUTION * violation[near[room]])
        gram = grams.of_columns(columns) if room > 0 and len(columns) else None
        if gram is not None:
            value[columns] = small_lasso(
                gram, value[columns], slope[columns], weight[columns], nonneg, slack
            )
    return torch.from_numpy(values).reshape(x.shape).to(x.device)
