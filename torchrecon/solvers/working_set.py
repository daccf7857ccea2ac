"""Solving a Lasso exactly on the few columns that matter (as in Massias et al., Celer, 2018)."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.ops.dispatch import backend
from torchrecon.ops.gram import small_lasso
from torchrecon.ops.recursive import Recursive
from torchrecon.solvers.certificates import PenalizedState
from torchrecon.solvers.problem import L1, Problem
from torchrecon.solvers.state import Status
from torchrecon.terms import WeightedL1

# A working set holds the support and as many columns again, within these bounds.
_FEWEST_NEW = 150
LARGEST = 6000
# Between FISTA's blocks, a larger one costs more than it saves.
BETWEEN_STEPS = 1500
# A cautious round's λ, over the strongest gradient that it leaves out.
_CAUTION = 0.2
_CAUTIOUS_ROUNDS = 5


@dataclass(frozen=True, kw_only=True)
class LassoState(PenalizedState):
    """Adds the gradient at the last check."""

    gradient: Tensor
    by_working_sets: bool


def is_possible(problem: Problem) -> bool:
    operator = problem.operator
    is_one_operator = operator._of_problem(0, tuple(problem.peak.shape)) is operator
    is_l1 = problem.penalty is L1 or type(problem.penalty) is WeightedL1
    return is_one_operator and is_l1 and backend(problem.correlation, *operator._tensors()) == "cpu"


def decay_of(problem: Problem) -> Recursive | None:
    """The operator, if it is a decay of positive spikes: then all columns are solved at once."""
    plan = problem.operator._method(problem.correlation)
    is_decay = isinstance(plan, Recursive) and plan.is_a_decay
    return plan if is_decay and problem.nonneg and problem.penalty is L1 else None  # type: ignore[return-value]


def rounds_due(state: LassoState) -> int:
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
    operator = state.problem.operator
    nonneg = state.problem.nonneg
    x = state.x
    gradient = state.gradient
    lam = batch.per_problem(state.lam, x) * getattr(state.problem.penalty, "weights", 1)
    lam = lam.expand_as(x)
    cautious = state.iteration < _CAUTIOUS_ROUNDS
    wanted = (state.code == Status.RUNNING) & (state.lam > 0)
    shape = tuple(x.shape[wanted.ndim :])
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
        gram = operator._gram(columns, shape, x) if room > 0 and len(columns) else None
        if gram is not None:
            value[columns] = small_lasso(
                gram, value[columns], slope[columns], weight[columns], nonneg, slack
            )
    return torch.from_numpy(values).reshape(x.shape).to(x.device)
