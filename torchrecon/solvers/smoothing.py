"""λ and the smoothing of an ℓp prior: where they start, and how far they come down."""

import math
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask
from torchrecon.solvers.problem import Problem, Setting, each_problem
from torchrecon.solvers.state import State
from torchrecon.terms.lp import SmoothedLp

# On clean data: the smoothing over the mean square of x, and the prior's curvature on flat ground
# over ‖A‖².
_SMOOTHING = 3e-5
_CURVATURE = 0.1
# Under noise: the smoothing over σ · the size of x, and the prior's gradient over the noise's.
_NOISY_SMOOTHING = 0.03
_NOISY_GRADIENT = 1.4
# The first smoothing over the square of the largest error that the start is thought to have.
_FIRST_SMOOTHING = 0.005
# The smoothing falls by this factor whenever the gradient is below this share of the prior's.
_NARROWING = 0.5
_SETTLED = 0.3


@dataclass(frozen=True, kw_only=True)
class SmoothedState(State):
    """Adds λ and the smoothing, as they are and as they will end."""

    problem: Problem
    lam: Tensor
    least_lam: Tensor
    smoothing: Tensor
    least_smoothing: Tensor


D = TypeVar("D", bound=SmoothedState)


def with_first_levels(
    start: State, problem: Problem, prior: SmoothedLp, lam: Setting, smoothing: Setting
) -> SmoothedState:
    """A first state with λ and the smoothing, as given or as high as its error suggests."""
    residual = start.residual
    ndim = problem.ndim
    data_ndim = problem.data_ndim
    norm = problem.norm
    p = prior.p
    count = min(problem.unknowns, math.prod(problem.y.shape[problem.peak.ndim :]))
    mean_square = batch.ratio(batch.norm(problem.y, data_ndim).detach() ** 2, norm**2 * count)
    mean_square = torch.where(mean_square > 0, mean_square, 1)
    if smoothing is None:
        noisy = _NOISY_SMOOTHING * batch.ratio(problem.noise, norm) * mean_square.sqrt()
        smoothing = torch.maximum(_SMOOTHING * mean_square, noisy)
    least = each_problem(smoothing, problem.peak, "smoothing")
    # The best multiple of the gradient stands in for the error of the start.
    slope = problem.operator.adjoint(residual)
    multiple = batch.ratio(batch.norm(residual, data_ndim), batch.norm(slope, ndim)) ** 2
    error = multiple * batch.norm(slope, ndim, torch.inf) * problem.unknowns / count
    first = (_FIRST_SMOOTHING * error**2).detach().clamp(least, least.maximum(10 * mean_square))
    gain = 8 / prior.transform.norm(problem.correlation) ** 2
    curvature = _CURVATURE * norm**2 * gain / p
    if lam is None:
        noise_gradient = _NOISY_GRADIENT * problem.noise * (gain * problem.spike_response[0]).sqrt()
        lam = torch.maximum(
            curvature * least ** (1 - p / 2), noise_gradient * least ** ((1 - p) / 2) / p
        )
    least_lam = each_problem(lam, problem.peak, "lam")
    first_lam = torch.maximum(least_lam, curvature * first ** (1 - p / 2))
    return start.extended(
        SmoothedState,
        problem=problem,
        lam=first_lam,
        least_lam=least_lam,
        smoothing=first,
        least_smoothing=least,
    )


def narrowed(state: D, base: Tensor, p: float, tol: float, lam: Setting, smoothing: Setting) -> D:
    """Lower the smoothing and λ of the problems that have settled. `base` is |Dx|² + smoothing."""
    settled = state.gap <= (4 * tol * state.scale).clamp(min=_SETTLED)
    unfinished = (state.smoothing > state.least_smoothing) | (state.lam > state.least_lam)
    state = replace(state, gap=torch.where(unfinished, torch.inf, state.gap))
    if can_ask(settled) and not (settled & unfinished).any():
        return state
    is_edge = base > batch.per_problem(2 * state.smoothing, base)
    edges = batch.flatten(is_edge, base.ndim - settled.ndim).sum(-1)
    # More edges than measurements cannot be located, so narrowing would invent them.
    stays = settled & (edges > state.problem.measurements) & (smoothing is None)
    least = torch.where(stays, state.smoothing, state.least_smoothing)
    least_lam = torch.where(stays & (lam is None), state.lam, state.least_lam)
    factor = torch.where(settled, _NARROWING, 1).to(least)
    return replace(
        state,
        least_smoothing=least,
        least_lam=least_lam,
        smoothing=torch.maximum(least, factor * state.smoothing),
        lam=torch.maximum(least_lam, factor ** (1 - p / 2) * state.lam),
    )
