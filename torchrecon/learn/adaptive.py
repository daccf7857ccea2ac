"""Layers that precondition the gradient, and whose firm threshold follows the correction.

The preconditioner is that of ALISTA (Liu, Chen, Wang and Yin, 2019), with a damping for the noise.
A stored net holds factors on the constants here, so changing one would change its output.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrecon.learn.preconditioning import Inverse, inverse_of
from torchrecon.ops import batch, transport
from torchrecon.ops.descent import move
from torchrecon.solvers.noise import colours_misfits
from torchrecon.solvers.thresholding import ThresholdingSolver, ThresholdState

# d is this many times the noise's variance over the brightest spike's square, plus its least.
_DAMPING = 4000.0
# After a blur the corrections of neighbours add up, so a step starts at this share.
_BLURRED_STEP = 0.3
# The threshold over the correction's root mean square, and the firm threshold's slope beyond 1.
_THRESHOLD, _FIRMNESS = 0.8, 0.4
# Times the brightest spike: the transport's dt, and that with which a clump draws together.
_DT, _GATHERING = 8.0, 0.6


@dataclass(frozen=True, kw_only=True)
class AdaptiveState(ThresholdState):
    """Its `threshold` is a factor on the correction's size."""

    inverse: Inverse
    damping: Tensor  # for the noise
    least_damping: Tensor
    noise_threshold: Tensor
    firmness: Tensor
    gathering: Tensor
    refit: Tensor


def _is_firm(solver: ThresholdingSolver[Any]) -> bool:
    return solver.penalty is None or solver.penalty._is_a_norm


def learnable(solver: ThresholdingSolver[Any]) -> list[str]:
    names = ["step", "threshold", "noise_threshold", "damping", "least_damping", "momentum"]
    names += ["dt"] * solver.transport + ["firmness"] * _is_firm(solver)
    return names + ["gathering", "refit"] * (solver.transport and _is_firm(solver))


def first_layer(solver: ThresholdingSolver[Any], y: Tensor, x0: Tensor | None) -> AdaptiveState:
    problem = solver._problem(solver._finite_data(y)).with_noise(getattr(solver, "noise", None))
    fields = solver._first_fields(problem.y, problem.correlation, x0)
    one, energy = torch.ones_like(problem.peak), problem.spike_response[0]
    unit = batch.ratio(energy * one, problem.peak)  # 1 over the brightest spike
    inverse, least = inverse_of(problem)
    return AdaptiveState(
        **fields,
        problem=problem,
        previous=fields["x"],
        previous_residual=fields["residual"],
        step=torch.where(colours_misfits(problem), _BLURRED_STEP * one, one),
        threshold=_THRESHOLD * one,
        dt=_DT * unit if solver.transport else None,
        inverse=inverse,
        damping=_DAMPING * (problem.noise * unit) ** 2,
        least_damping=least * problem.norm**2 * one,
        noise_threshold=problem.noise * energy.rsqrt(),
        firmness=_FIRMNESS * one,
        gathering=_GATHERING * unit,
        refit=one,
    )


def _firm(v: Tensor, shrunk: Tensor, firmness: Tensor) -> Tensor:
    """min(|v|, (1 + firmness) · |shrunk|) with the sign of v, so that large entries stay whole."""
    steep = (1 + batch.per_problem(firmness, v)) * shrunk
    return torch.where(steep.abs() > v.abs(), v, steep)


def _sharpened(state: AdaptiveState, x: Tensor) -> Tensor:
    """Each clump drawn towards its top, and then a step of least squares on what is lit.

    That step is not preconditioned, so it sets amplitudes without amplifying the noise.
    """
    problem = state.problem
    operator, dt = problem.operator, batch.per_problem(state.gathering, x)
    x = transport(x, -x, dt, ndim=operator.ndim, circular=operator._circular)
    slope = operator.adjoint(operator(x) - state.y)
    image = operator(way := slope * x.abs())
    curvature = batch.dot(image, image, problem.data_ndim) + torch.finfo(x.dtype).tiny ** 0.5
    x = (
        x
        - batch.per_problem(state.refit * batch.dot(slope, way, problem.ndim) / curvature, x) * way
    )
    return x.relu() if problem.nonneg else x


def next_layer(
    solver: ThresholdingSolver[Any], state: AdaptiveState, extra: Tensor | None
) -> AdaptiveState:
    """`extra` is a learned matrix, whose product with the residual joins the correction."""
    z, residual = state.extrapolated()
    correction = state.inverse(residual, state.damping + state.least_damping)
    if extra is not None:
        correction = correction + residual @ extra.T
    size = batch.norm(correction, state.problem.ndim) * (state.step.numel() / z.numel()) ** 0.5
    v = move(z, correction, state.step, state.dt, solver.limiter, solver.operator._circular)
    # A net that never lit a cell would have no gradient.
    level, top = state.threshold * size, batch.norm(v, state.problem.ndim, torch.inf)
    level = torch.where(state.problem.count_nonzero(state.x) > 0, level, level.minimum(0.7 * top))
    x = solver._shrink(v, level + state.noise_threshold)
    if _is_firm(solver):
        x = _firm(v, x, state.firmness)
        x = _sharpened(state, x) if solver.transport else x
    return replace(solver.moved_to(state, x), previous=state.x, previous_residual=state.residual)
