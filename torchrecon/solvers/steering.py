"""Steering a Bregman run between blocks: when to lower the threshold, and when to give up."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.solvers.state import Status
from torchrecon.solvers.thresholding import ThresholdingSolver, ThresholdState

# A default threshold may end up this many times lower than it started.
MOST_LOWERING = 33
# A residual within this factor of the noise's norm may be noise alone.
_NOISE_MARGIN = 1.15
# The misfit over the best so far: above the first, progress is slow; above the second, there is
# none.
_SLOW, _NO_PROGRESS = 0.6, 0.98
_LEAST_PATIENCE = 300
# Below this share of y, a white residual may be rounding.
_ROUNDING = 1e-5


@dataclass(frozen=True, kw_only=True)
class BregmanState(ThresholdState):
    """Adds the Bregman variable, and what the reviews remember."""

    excess: Tensor  # b − y
    feedback: Tensor | None = None  # a share of the Bregman update to make at every iteration
    noise_norm: Tensor
    unit: Tensor  # step · ‖Aᴴy‖∞
    least_threshold: Tensor
    best: Tensor  # the reviewed iterate with the least misfit
    best_misfit: Tensor
    best_iteration: Tensor  # when the misfit last made progress


def hidden_noise(solver: ThresholdingSolver[BregmanState], state: BregmanState) -> Tensor:
    """The deviation of noise that the signal hid in y and the residual now shows; else 0."""
    unexplained = (
        (state.code == Status.RUNNING)
        & (state.noise_norm == 0)
        & (state.misfit > _ROUNDING * state.scale)
    )
    if not unexplained.any():
        return torch.zeros_like(state.misfit)
    noise = solver._noise_level(state.residual.detach())
    is_white = state.misfit <= _NOISE_MARGIN * solver._noise_norm(noise, state.y)
    return torch.where(unexplained & is_white, noise, 0)


def review(
    operator: Operator, state: BregmanState, inner_steps: int, may_stop: bool
) -> BregmanState:
    """Halve the threshold of slow problems, and stop those that make no progress at their best."""
    running = state.code == Status.RUNNING
    if not running.any():
        return state
    misfit = state.misfit.detach()
    slow, stuck = misfit > _SLOW * state.best_misfit, misfit > _NO_PROGRESS * state.best_misfit
    improved = running & (misfit < state.best_misfit)
    state = replace(
        state,
        best=torch.where(batch.per_problem(improved, state.x), state.x, state.best),
        best_misfit=torch.where(improved, misfit, state.best_misfit),
        best_iteration=torch.where(stuck, state.best_iteration, state.steps),
    )
    at_noise = state.best_misfit <= _NOISE_MARGIN * state.noise_norm
    lowered = running & slow & ~at_noise & (state.threshold > 2 * state.least_threshold)
    if lowered.any():
        # Scaling b − y with the threshold keeps the subgradient that the run has built up.
        factor = torch.where(lowered, 0.5, 1).to(misfit)
        state = replace(
            state,
            threshold=factor * state.threshold,
            excess=batch.per_problem(factor, state.y) * state.excess,
        )
    # Long enough for a spike of a hundredth of the brightest to build up to the threshold.
    patience = (100 * inner_steps * batch.ratio(state.threshold.detach(), state.unit)).clamp(
        min=_LEAST_PATIENCE
    )
    stalled = ~lowered & (state.steps > 2 * state.best_iteration + patience)
    stopped = running & stuck & (at_noise | stalled)
    if not (may_stop and stopped.any()):
        return state
    code = torch.where(at_noise, Status.NOISE_LEVEL, Status.STALLED)
    best = replace(
        state,
        x=state.best,
        residual=operator(state.best) - state.y,
        misfit=state.best_misfit,
        code=code,
    )
    return best.where(stopped, state)
