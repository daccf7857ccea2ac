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
# A bound on the noise is lowered if the residual allows no more than this share of it.
_REFUTED = 0.8


@dataclass(frozen=True, kw_only=True)
class SmoothedState(State):
    """Adds λ and the smoothing, as they are and as they will end."""

    problem: Problem
    noise: Tensor  # the deviation that is allowed for
    is_noise_a_bound: Tensor | None = None
    lam: Tensor
    least_lam: Tensor
    smoothing: Tensor
    least_smoothing: Tensor


D = TypeVar("D", bound=SmoothedState)


def _mean_square(problem: Problem) -> tuple[Tensor, int]:
    """That of x, as far as the data tells, and the samples that it is taken over."""
    count = min(problem.unknowns, math.prod(problem.y.shape[problem.peak.ndim :]))
    squares = batch.norm(problem.y, problem.data_ndim).detach() ** 2
    mean_square = batch.ratio(squares, problem.norm**2 * count)
    return torch.where(mean_square > 0, mean_square, 1), count


def _gain(problem: Problem, prior: SmoothedLp) -> Tensor:
    return 8 / prior.transform.norm(problem.correlation) ** 2


def _lam_of_clean_data(problem: Problem, prior: SmoothedLp, smoothing: Tensor) -> Tensor:
    curvature = _CURVATURE * problem.norm**2 * _gain(problem, prior) / prior.p
    return curvature * smoothing ** (1 - prior.p / 2)


def _last_levels(
    problem: Problem, noise: Tensor, prior: SmoothedLp, lam: Setting, smoothing: Setting
) -> tuple[Tensor, Tensor]:
    """The λ and the smoothing at which a run ends, as given or for this noise."""
    if smoothing is None:
        mean_square = _mean_square(problem)[0]
        noisy = _NOISY_SMOOTHING * batch.ratio(noise, problem.norm) * mean_square.sqrt()
        smoothing = torch.maximum(_SMOOTHING * mean_square, noisy)
    smoothing = each_problem(smoothing, problem.peak, "smoothing")
    if lam is None:
        energy = _gain(problem, prior) * problem.spike_response[0]
        noisy = _NOISY_GRADIENT * noise * energy.sqrt() * smoothing ** ((1 - prior.p) / 2) / prior.p
        lam = torch.maximum(_lam_of_clean_data(problem, prior, smoothing), noisy)
    return each_problem(lam, problem.peak, "lam"), smoothing


def with_first_levels(
    start: State,
    problem: Problem,
    noise: Tensor,
    prior: SmoothedLp,
    lam: Setting,
    smoothing: Setting,
) -> SmoothedState:
    """A first state with λ and the smoothing, as given or as high as its error suggests."""
    residual = start.residual
    ndim = problem.ndim
    data_ndim = problem.data_ndim
    least_lam, least = _last_levels(problem, noise, prior, lam, smoothing)
    mean_square, count = _mean_square(problem)
    # The best multiple of the gradient stands in for the error of the start.
    slope = problem.operator.adjoint(residual)
    multiple = batch.ratio(batch.norm(residual, data_ndim), batch.norm(slope, ndim)) ** 2
    error = multiple * batch.norm(slope, ndim, torch.inf) * problem.unknowns / count
    first = (_FIRST_SMOOTHING * error**2).detach().clamp(least, least.maximum(10 * mean_square))
    return start.extended(
        SmoothedState,
        problem=problem,
        noise=noise,
        lam=torch.maximum(least_lam, _lam_of_clean_data(problem, prior, first)),
        least_lam=least_lam,
        smoothing=first,
        least_smoothing=least,
    )


def narrowed(
    state: D, base: Tensor, prior: SmoothedLp, tol: float, lam: Setting, smoothing: Setting
) -> D:
    """Lower the smoothing and λ of the problems that have settled. `base` is |Dx|² + smoothing."""
    settled = state.gap <= (4 * tol * state.scale).clamp(min=_SETTLED)
    if can_ask(settled) and not settled.any():
        return state
    is_edge = base > batch.per_problem(2 * state.smoothing, base)
    edges = batch.flatten(is_edge, base.ndim - settled.ndim).sum(-1)
    if state.is_noise_a_bound is not None:
        state = _with_less_noise(state, settled & state.is_noise_a_bound, edges, prior, smoothing)
    unfinished = (state.smoothing > state.least_smoothing) | (state.lam > state.least_lam)
    # More edges than measurements cannot be located, so narrowing would invent them.
    stays = settled & (edges > state.problem.measurements) & (smoothing is None)
    least = torch.where(stays, state.smoothing, state.least_smoothing)
    least_lam = torch.where(stays & (lam is None), state.lam, state.least_lam)
    factor = torch.where(settled, _NARROWING, 1).to(least)
    return replace(
        state,
        gap=torch.where(unfinished, torch.inf, state.gap),
        least_smoothing=least,
        least_lam=least_lam,
        smoothing=torch.maximum(least, factor * state.smoothing),
        lam=torch.maximum(least_lam, factor ** (1 - prior.p / 2) * state.lam),
    )


def _with_less_noise(
    state: D, settled: Tensor, edges: Tensor, prior: SmoothedLp, smoothing: Setting
) -> D:
    """A fit with few edges cannot have hidden the noise, so its residual bounds that.

    The sharp edges of a clean scene reach the outer k-space, where they pass for noise.
    """
    problem = state.problem
    freedom = (problem.measurements - edges).clamp(min=0).to(state.misfit)
    bound = state.misfit.detach() * problem.measurements**0.5 / freedom
    is_lower = settled & (bound < _REFUTED * problem.noise)
    if can_ask(is_lower) and not is_lower.any():
        return state
    problem = problem.having_found(bound, is_lower)
    noise = bound.where(is_lower, state.noise)
    least_lam, least = _last_levels(problem, noise, prior, None, smoothing)
    return replace(
        state,
        problem=problem,
        noise=noise,
        least_lam=least_lam.where(is_lower, state.least_lam),
        least_smoothing=least.where(is_lower, state.least_smoothing),
    )
