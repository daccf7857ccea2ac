"""What the solvers of ½‖Ax − y‖² + λ‖x‖₁ share: their state, and FISTA's momentum."""

from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.solvers import defaults
from torchrecon.solvers.momentum import next_momentum, points_uphill
from torchrecon.solvers.problem import Problem, Setting
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.solvers.update import T, ThresholdState

# Momentum amplifies transport, so with it a default dt starts at this share.
_DT_WITH_MOMENTUM = 0.3


@dataclass(frozen=True, kw_only=True)
class PenalizedState(ThresholdState):
    """Adds λ. Its gap is the duality gap, and its scale the objective."""

    lam: Tensor


P = TypeVar("P", bound=PenalizedState)


def first_penalized_state(
    solver: ThresholdingSolver[P],
    problem: Problem,
    x0: Tensor | None,
    given_lam: Setting,
    has_momentum: bool,
) -> PenalizedState:
    """With the step 1/‖A‖², and a λ from the noise, unless they were given."""
    problem = problem.with_noise(None) if given_lam is None else problem
    step = defaults.step(problem, solver.step_size, 1.0)
    lam = defaults.lam(problem, given_lam)
    dt_gain = _DT_WITH_MOMENTUM if has_momentum else 1.0
    state = solver._threshold_state(problem, x0, step, step * lam, dt_gain)
    return state.extended(PenalizedState, lam=lam)


def at_rest(state: T) -> T:
    """With FISTA's t at 1, and so no momentum yet."""
    zero = torch.zeros_like(state.gap)
    return replace(state, momentum=zero, age=zero + 1)


def with_next_momentum(state: T, z: Tensor, restart: bool = True) -> T:
    """After a step from z. With `restart`, a problem loses a momentum that pointed uphill."""
    assert state.age is not None
    is_uphill = points_uphill(z, state.x, state.previous, state.problem.ndim) if restart else None
    age, momentum = next_momentum(state.age, is_uphill)
    return replace(state, age=age, momentum=momentum)
