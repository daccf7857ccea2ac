"""How much noise split Bregman allows for, and the λ that follows.

The noise of the model may be too low for three reasons: it was given or found too low, it is
coloured, or the kernel is not exact. A trial fit shows all three, in the samples that it was not
given and in the spectrum of its residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.noise import NoiseModel
from torchrecon.noise.measurements import random_signs
from torchrecon.noise.residual import band_powers
from torchrecon.ops import batch
from torchrecon.solvers import risk
from torchrecon.solvers.data_split import DataSplit
from torchrecon.solvers.image_problem import ImageProblem, data_grid_ndim
from torchrecon.solvers.split_state import SplitState, smooth_start, unit_of
from torchrecon.solvers.state import State
from torchrecon.terms.data import DataTerm

# One iteration, which returns the state and K·scene − target.
Iteration = Callable[[SplitState], tuple[SplitState, Tensor]]

# The rule of thumb for λ, over σ²/range.
_LAM = 8.0
# The noise over the range of y: the least, and what is assumed where it cannot be found.
_LEAST_NOISE = 5e-4
_ASSUMED_NOISE = 0.01
# The trial's λ falls in so many rounds, from the rule's for the highest noise to a share of the
# rule's for the noise itself.
_ROUNDS, _ROUND_STEPS = 6, 4
_LAST_SHARE = 0.2
_NEAR_THE_RULE = 0.7
# That highest noise is this share of the range of y, but within these multiples of the noise.
_HIGHEST_NOISE = 0.04
_MULTIPLES = 2, 100
# One cell of 4 samples a side in so many is held out. Only its inner samples are scored, so that
# noise which they share with their neighbours does not help.
_CELL, _ONE_IN = 4, 7
# A held-out error is as good as the least if it is within this share of it, or within chance.
_RISE, _CHANCE = 0.025, 0.15
# The fit takes up part of the noise, so an excess in its residual stands for up to twice as much.
_HIDDEN = 2.0
# The iterations at each λ of the search, after twice as many at the first.
_SEARCH_STEPS = 4


class Trial(NamedTuple):
    state: SplitState
    noise: Tensor  # the deviation of the white noise to allow for
    least_factor: Tensor  # on the rule's λ for that noise; Stein's estimate is not trusted below


def with_rule_of_thumb(state: SplitState, noise: Tensor) -> SplitState:
    """With the ρ of the λ that suits a typical photograph under this noise."""
    rho = _LAM * noise**2 / unit_of(state.prior, state.span) / state.threshold
    return replace(state, rho=rho, data_step=None)


def trial_fit(first: State, image: ImageProblem, term: DataTerm, iterate: Iteration) -> Trial:
    """A short fit by total variation, and what it shows of the noise.

    Gradients treat as a constant the factor by which its noise exceeds the problem's own.
    """
    problem = image.problem
    ndim = problem.data_ndim
    is_kept, is_scored = _held_out(image)
    weights = 1 if term.weights is None else term.weights
    partial = term
    if image.is_blurred:
        partial = replace(term, weights=(is_kept * weights).to(problem.y.real))
    state = smooth_start(first, problem, partial)
    noise = first_noise(state)
    most = _MULTIPLES[1] * problem.noise.where(problem.is_noise_known, noise)
    highest = (_HIGHEST_NOISE * range_of_data(state)).minimum(most) / noise
    highest = highest.clamp(min=_MULTIPLES[0]) ** 2
    count = batch.flatten(is_scored, ndim).sum(-1).to(noise)
    tolerance = 1 + _RISE + _CHANCE * count.clamp(min=1).rsqrt()

    # The lowest λ that predicts the held-out samples as well as any does. λ is in the rule's units.
    scene, best_lam, least_error, left_over = state.scene, highest, torch.inf + highest, problem.y
    for number in range(_ROUNDS):
        lam = highest * (_LAST_SHARE / highest) ** (number / (_ROUNDS - 1))
        state = with_rule_of_thumb(state, lam.sqrt() * noise)
        for _ in range(_ROUND_STEPS - 1):
            state = iterate(state)[0]
        state, residual = with_residual(state, iterate)
        error = batch.norm(is_scored * weights * residual, ndim, 1)
        least_error = least_error.minimum(error)
        is_good = error <= tolerance * least_error
        scene = state.scene.where(batch.per_problem(is_good, scene), scene)
        best_lam = lam.where(is_good, best_lam)
        # Above the rule's λ, the residual holds signal too.
        left_over = residual.where(
            batch.per_problem(is_good | (lam > _NEAR_THE_RULE), residual), left_over
        )

    state = replace(state, scene=scene, v=state.prior.transform(scene), u=None, data_step=None)
    left_over = is_kept * left_over / batch.per_problem(noise, left_over)
    share = batch.flatten(is_kept * problem.taken, ndim).mean(-1)
    powers = batch.ratio(band_powers(left_over, ndim, data_grid_ndim(problem)), share[..., None])
    excess = powers.amax(-1).clamp(min=1)
    excess = (excess * excess.clamp(max=_HIDDEN)).maximum(best_lam).detach()
    data = DataSplit(term, problem.correlation) if image.is_blurred else state.data
    state = replace(state, data=data, u=data.first_u(data.error_of(scene)))
    if image.is_blurred and not problem.is_noise_given:
        rms = batch.ratio(batch.flatten(left_over.abs().square(), ndim).mean(-1), share).sqrt()
        state = replace(state, least_noise=(noise * rms).detach())
    # Coloured noise misleads Stein's estimate towards a λ of 0. So the less of the noise is left at
    # the highest frequencies, the nearer λ stays to the rule's.
    least = image.is_blurred * (1 - powers[..., -1].detach()) / excess
    return Trial(state, noise * excess.sqrt(), least)


def first_noise(state: SplitState) -> Tensor:
    """That of the problem, or the assumed one, and never so low that a solve would stall."""
    problem = state.problem
    noise = problem.noise.where(problem.is_noise_known, _ASSUMED_NOISE * problem.norm * state.span)
    return noise.maximum(_LEAST_NOISE * range_of_data(state))


def range_of_data(state: SplitState) -> Tensor:
    return state.data.norm * state.data.typical.sqrt() * state.span


def _held_out(image: ImageProblem) -> tuple[Tensor, Tensor]:
    """The samples that the trial is given, and those on which it is scored.

    Only a blurred image has cells held out. Elsewhere a low λ amplifies nothing, and how well a
    hole is filled says little of λ.
    """
    problem = image.problem
    taken = problem.taken
    if not image.is_blurred:
        nothing = torch.zeros_like(taken, dtype=torch.bool)
        return ~nothing, nothing
    number, is_inner = taken.new_zeros((), dtype=torch.int64), taken.new_ones((), dtype=torch.bool)
    # With these weights on its indices, no two held cells share a side.
    shape = taken.shape[-data_grid_ndim(problem) :]
    for length, weight in zip(shape, (2, 3, 1)[-len(shape) :], strict=True):
        index = torch.arange(length, device=taken.device)
        number = number[..., None] + weight * (index // _CELL)
        is_inner = is_inner[..., None] & (((index + 1) % _CELL >= 2) | (length <= _CELL))
    is_held = number % _ONE_IN == _ONE_IN // 2
    return ~is_held.expand(taken.shape), (taken > 0) & is_held & is_inner


@torch.no_grad()
def least_risky_factor(
    state: SplitState, iterate: Iteration, trial: Trial, model: NoiseModel | None
) -> Tensor:
    """On the state's λ."""
    ndim = state.problem.data_ndim
    probe = _like_noise(state, trial.noise, model)

    def descend(state: SplitState, rho: Tensor) -> Tensor:
        """‖r‖² and ⟨probe, r⟩ at each λ."""
        rows: list[Tensor] = []
        for factor in risk.FACTORS:
            state = replace(state, rho=factor * rho, data_step=None)
            for _ in range(_SEARCH_STEPS * (1 if rows else 2) - 1):
                state = iterate(state)[0]
            state, residual = with_residual(state, iterate)
            rows.append(torch.stack([batch.dot(v, residual, ndim) for v in (residual, probe)]))
            del residual
        return torch.stack(rows, -1)

    squares, along = descend(state, state.rho)
    nudged = descend(replace(state, data=state.data.nudged(risk.NUDGE * probe)), state.rho)[1]
    best = risk.best_factor(risk.risk(squares, along, nudged)).detach()
    return best.maximum(trial.least_factor)


def _like_noise(state: SplitState, noise: Tensor, model: NoiseModel | None) -> Tensor:
    """Shot noise goes by each sample's own value, as in the Poisson form of Stein's estimate."""
    problem = state.problem
    deviation = batch.per_problem(noise, problem.y)
    if model is not None:  # what is allowed for beyond the model is the same everywhere
        beyond = deviation**2 - batch.per_problem(problem.noise**2, problem.y)
        deviation = (model.variance(problem.y) + beyond).relu().sqrt()
    probe = deviation * problem.taken * random_signs(problem.y, problem.data_ndim)
    is_saturated = state.data.term.is_saturated
    return probe if is_saturated is None else probe * ~is_saturated


def with_residual(state: SplitState, iterate: Iteration) -> tuple[SplitState, Tensor]:
    """The state after one more iteration, and the part of its residual that counts."""
    state, error = iterate(state)
    return state, state.data.settled(error, state.u)
