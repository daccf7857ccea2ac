"""Layers that precondition the gradient, and whose firm threshold follows the correction.

The preconditioner is that of ALISTA (Liu, Chen, Wang and Yin, 2019), with a damping for the noise.
A stored net holds factors on the constants here, so changing one would change its output.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrecon.learn.preconditioning import Inverse, inverse_of
from torchrecon.learn.probing import column_energy, is_a_blur, with_shown_noise
from torchrecon.learn.reweighting import Refit
from torchrecon.ops import batch
from torchrecon.ops.descent import move
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.solvers.update import ThresholdState

# d is this many times the noise's variance over the brightest spike's square, plus its least.
_DAMPING = 4000.0
# After a blur the corrections of neighbours add up, so a step starts at this share.
_BLURRED_STEP = 0.3
# The threshold over the correction's root mean square, and the firm threshold's slope beyond 1.
_THRESHOLD, _FIRMNESS = 0.8, 0.4
# The transport's dt, times the brightest spike.
_DT = 1.5
# A refit's price: this χ², and this share of the brightest spike's square.
_PRICE, _LEAST_PRICE = 2.0, 5e-5
# A refit drops what is lit in error. So before one, step, threshold and d have these factors.
_BEFORE_A_REFIT = 0.75, 0.45, 2.0
# Its momentum from the third layer on. With more, or a longer dt, close spikes can run away.
_MOMENTUM = 0.7
# Moves stir up the noise. Over this part of a net they shrink to a share, as the threshold doubles.
_CALMING, _CALM = (0.6, 0.9), 0.3


@dataclass(frozen=True, kw_only=True)
class AdaptiveState(ThresholdState):
    """Its `threshold` is a factor on the correction's size."""

    inverse: Inverse
    damping: Tensor  # for the noise
    least_damping: Tensor
    noise_threshold: Tensor
    firmness: Tensor
    refit: Refit | None
    price: Tensor
    least_price: Tensor


def _is_firm(solver: ThresholdingSolver[Any]) -> bool:
    return solver.penalty is None or solver.penalty._is_a_norm


def refits(solver: ThresholdingSolver[Any]) -> bool:
    return solver.transport and _is_firm(solver)


def learnable(solver: ThresholdingSolver[Any]) -> list[str]:
    names = ["step", "threshold", "noise_threshold", "damping", "least_damping", "momentum"]
    names += ["dt"] * solver.transport + ["firmness"] * _is_firm(solver)
    return names + ["price", "least_price"] * refits(solver)


def first_layer(solver: ThresholdingSolver[Any], y: Tensor, x0: Tensor | None) -> AdaptiveState:
    problem = solver._problem(solver._finite_data(y)).with_noise(getattr(solver, "noise", None))
    one, energy = torch.ones_like(problem.peak), column_energy(problem)
    problem = with_shown_noise(problem)
    start = solver._first_state(problem.y, problem.correlation, x0)
    unit = batch.ratio(energy, problem.peak)  # 1 over the brightest spike
    inverse, least = inverse_of(problem)
    return start.extended(
        AdaptiveState,
        problem=problem,
        previous=start.x,
        previous_residual=start.residual,
        step=torch.where(is_a_blur(problem), _BLURRED_STEP * one, one),
        threshold=_THRESHOLD * one,
        dt=_DT * unit if solver.transport else None,
        inverse=inverse,
        damping=_DAMPING * (problem.noise * unit) ** 2,
        least_damping=least * torch.where(problem.norm > 0, problem.norm**2, one),
        noise_threshold=problem.noise * energy.rsqrt(),
        firmness=_FIRMNESS * one,
        refit=Refit.of(problem, unit, energy) if refits(solver) else None,
        least_price=_LEAST_PRICE * one,
        price=_PRICE * (problem.noise * unit) ** 2 / energy,
    )


def _firm(v: Tensor, shrunk: Tensor, firmness: Tensor) -> Tensor:
    """min(|v|, (1 + firmness) · |shrunk|) with the sign of v, so that large entries stay whole."""
    steep = (1 + batch.per_problem(firmness, v)) * shrunk
    return torch.where(steep.abs() > v.abs(), v, steep)


def _before_a_refit(state: AdaptiveState, refit: Refit, progress: float) -> AdaptiveState:
    (start, end), (step, threshold, damping) = _CALMING, _BEFORE_A_REFIT
    late = min(max((progress - start) / (end - start), 0.0), 1.0)
    share, usual = 1 - (1 - _CALM) * late, _MOMENTUM * (state.iteration >= 2)
    assert state.dt is not None
    assert state.momentum is not None
    momentum = (usual + state.momentum) / (1 + usual * state.momentum)  # which stays below 1
    # On data that is not sparse, neighbours of opposite signs would otherwise grow without end.
    excess = (refit.unit * batch.norm(state.x, state.problem.ndim, torch.inf)).clamp(min=1)
    return replace(
        state,
        step=step * share * state.step,
        dt=share * state.dt / excess,
        threshold=threshold * (1 + late) * state.threshold,
        damping=damping * state.damping,
        momentum=momentum / excess,
    )


def next_layer(
    solver: ThresholdingSolver[Any], state: AdaptiveState, extra: Tensor | None, progress: float
) -> AdaptiveState:
    """`progress` is the share of the layers that came before.

    `extra` is a learned matrix, whose product with the residual joins the correction.
    """
    own = _before_a_refit(state, state.refit, progress) if state.refit else state
    z, residual = own.extrapolated()
    correction = own.inverse(residual, own.damping + own.least_damping)
    if extra is not None:
        correction = correction + residual @ extra.T
    size = batch.norm(correction, own.problem.ndim) * (own.step.numel() / z.numel()) ** 0.5
    v = move(z, correction, own.step, own.dt, solver.limiter, own.problem.structure.is_circular)
    # A net that never lit a cell would have no gradient.
    level, top = own.threshold * size, batch.norm(v, own.problem.ndim, torch.inf)
    level = torch.where(own.problem.count_nonzero(own.x) > 0, level, level.minimum(0.7 * top))
    x = solver._update.shrink(v, level + own.noise_threshold)
    if _is_firm(solver):
        x = _firm(v, x, own.firmness)
    if own.refit:
        x = own.refit(x, own.price + own.least_price)
    moved = solver._advanced(state, x)
    # Where many alike cells are lit, the step overshoots. Later layers then take a shorter one.
    is_worse = (moved.misfit > state.misfit.maximum(state.scale)) & (state.iteration > 0)
    return replace(moved, step=torch.where(is_worse, state.step / 2, state.step))
