"""The discretised Newton flow (Kleinsteuber and Hawe, equations 23 to 26)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.ops.krylov import Map, Search
from torchrecon.solvers.nonlinear_cg import NonlinearCG
from torchrecon.solvers.state import State, plain_state
from torchrecon.solvers.tracking.state import TrackerState

# By order: the weights of the last four measurements in the next one.
_EXTRAPOLATION = (
    (1, 0, 0, 0),
    (2, -1, 0, 0),
    (5 / 2, -2, 1 / 2, 0),
    (67 / 30, -3 / 2, 3 / 10, -1 / 30),
)
# A prediction may leave the last frame's range by this share of it, and by the range's own trend.
_OVERSHOOT = 0.25


def extrapolate(state: TrackerState, order: int) -> Tensor:
    """The next measurement, by the highest order that the history allows."""
    weights = state.past.new_tensor(_EXTRAPOLATION)[
        (state.depth - 1).clamp(max=order)[..., None]
    ].squeeze(-2)
    return (batch.per_problem(weights, state.past) * state.past).sum(state.depth.ndim)


def remember(state: TrackerState, y: Tensor) -> Tensor:
    """The history with y as its newest entry."""
    axis = state.depth.ndim
    return torch.cat([y.unsqueeze(axis), state.past.narrow(axis, 0, 3)], axis)


class System(NamedTuple):
    """hessian(s⁺ − s) = target."""

    hessian: Map
    target: Tensor


def newton_system(solver: NonlinearCG, state: TrackerState, order: int, majorizer: bool) -> System:
    """(AᴴA + λDᴴQD)(s⁺ − s) = Aᴴ(ŷ − As) − λDᴴWz, where the majorizer takes W for Q."""
    operator = solver.operator
    prior = solver.prior
    z = prior.transform(state.x)
    base = prior._base(z, state.smoothing)
    weights = batch.per_problem(state.lam, z) * prior._weights(base)

    def hessian(v: Tensor) -> Tensor:
        return operator.normal(v) + prior.transform.adjoint(
            prior._curve(z, base, weights, prior.transform(v), majorizer)
        )

    correlation = operator.adjoint(extrapolate(state, order) - operator(state.x))
    return System(hessian, correlation - prior.transform.adjoint(weights * z))


@dataclass(frozen=True, kw_only=True)
class PredictionState(State):
    """A prediction after some steps of its linear solve."""

    hessian: Map
    search: Search
    # A factor on the step length, and an addition to β.
    step: Tensor
    momentum: Tensor


def begin_prediction(
    solver: NonlinearCG, state: TrackerState, order: int, majorizer: bool
) -> PredictionState:
    """The last frame, as the start of the next one."""
    hessian, target = newton_system(solver, state, order, majorizer)
    search = Search.start(target, solver.operator.ndim)
    zero = torch.zeros_like(state.misfit)
    return plain_state(state).extended(
        PredictionState,
        iteration=0,
        y=extrapolate(state, order),
        hessian=hessian,
        search=search._replace(x=state.x),
        step=zero + 1,
        momentum=zero,
    )


def confine(x: Tensor, state: TrackerState, ahead: int) -> Tensor:
    """Keep a far prediction near the range of the last frames: extrapolation alone has no bound."""
    if x.is_complex():
        parts = (
            confine(part(x), _with_frames(state, part), ahead) for part in (torch.real, torch.imag)
        )
        return torch.complex(*parts)
    ndim = x.ndim - state.depth.ndim
    low, high = batch.flatten(state.x, ndim).aminmax(dim=-1)
    was_low, was_high = batch.flatten(state.previous, ndim).aminmax(dim=-1)
    room = _OVERSHOOT * (high - low)
    low = low - room - ahead * (was_low - low).relu()
    high = high + room + ahead * (high - was_high).relu()
    return x.clamp(batch.per_problem(low, x), batch.per_problem(high, x))


def _with_frames(state: TrackerState, part: Map) -> TrackerState:
    return replace(state, x=part(state.x), previous=part(state.previous))
