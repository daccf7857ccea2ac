"""What the thresholding solvers share: a gradient step, transport if asked for, and a shrink."""

import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.block import Recipe, run_block
from torchrecon.ops.descent import descend, move
from torchrecon.solvers.base import Setting, Solver, each_problem
from torchrecon.solvers.state import State
from torchrecon.terms import Penalty

L1 = Penalty()


@dataclass(frozen=True, kw_only=True)
class ThresholdState(State):
    """Adds the last iterate and each problem's step, threshold, dt and momentum."""

    previous: Tensor
    previous_residual: Tensor
    step: Tensor
    threshold: Tensor
    dt: Tensor | None
    momentum: Tensor | None = None

    def extrapolated(self) -> tuple[Tensor, Tensor]:
        """z = x + momentum · (x − previous), and Az − y, which follows since A is linear."""
        if self.momentum is None:
            return self.x, self.residual
        z, residual = (
            now + batch.per_problem(self.momentum, now) * (now - before)
            for now, before in ((self.x, self.previous), (self.residual, self.previous_residual))
        )
        return z, residual


T = TypeVar("T", bound=ThresholdState)


@dataclass(frozen=True)
class Scales:
    """The sizes from which the defaults of each problem follow."""

    correlation: Tensor  # Aᴴy
    peak: Tensor  # g = ‖Aᴴy‖∞
    step: Tensor


class ThresholdingSolver(Solver[T]):
    """x ← shrink(transport(z − step · p), threshold), for a point z and a gradient p."""

    step_size: Setting
    dt: Setting
    # The defaults: step = _step_gain / ‖A‖², and dt = _dt_gain / (a·κ).
    _step_gain = 1.0
    _dt_gain = 1.0
    _also_learnable: tuple[str, ...] = ()

    def __init__(
        self,
        operator: Operator,
        *,
        step: Setting,
        nonneg: bool,
        penalty: Penalty | None,
        max_iter: int | None,
        tol: float | None,
    ) -> None:
        super().__init__(operator, max_iter=max_iter, tol=tol)
        self._keep("step_size", step, label="step")
        if not (penalty is None or isinstance(penalty, Penalty)):
            raise TypeError(
                f"penalty must be a tr.Penalty such as tr.WeightedL1(weights), not {penalty!r}"
            )
        self.penalty = penalty
        self.nonneg, self.transport, self.limiter = bool(nonneg), False, True

    def _set_transport(self, transport: bool, dt: Setting, limiter: bool) -> None:
        if not transport and (dt is not None or not limiter):
            raise ValueError("dt and limiter belong to the transport step: add transport=True")
        self.transport, self.limiter = bool(transport), bool(limiter)
        self._keep("dt", dt, or_zero=True)

    @property
    def _ndim(self) -> int:
        return self.operator.ndim + (self.penalty.extra_axes if self.penalty else 0)

    def _learnable(self) -> tuple[str, ...]:
        return ("step", "threshold", *(["dt"] if self.transport else []), *self._also_learnable)

    def _dual_norm(self, v: Tensor) -> Tensor:
        return (self.penalty or L1).dual_norm(v, self._ndim)

    def _noise_level(self, y: Tensor) -> Tensor:
        level = self.operator._noise_level(y)
        return level if self._ndim == self.operator.ndim else level.mean(-1)

    def _noise_norm(self, noise: Tensor, y: Tensor) -> Tensor:
        """The norm of one problem's noise of this deviation."""
        vectors = 1 if self._ndim == self.operator.ndim else y.shape[-self._data_ndim]
        return noise.detach() * (vectors * self.operator._measurements(y)) ** 0.5

    def _noise_peak(self, noise: Tensor, like: Tensor) -> Tensor:
        """About the dual norm of Aᴴe for white noise e of this deviation: σ‖a‖√(2 ln n) for ℓ1."""
        energy, _ = self.operator._spike_response(like)
        unknowns = math.prod(like.shape[like.ndim - self.operator.ndim :])
        peak = noise * (2 * math.log(max(unknowns, 2)) * energy).sqrt()
        return peak * self._dual_norm(torch.ones_like(like)) if self.penalty else peak

    def _scales(self, y: Tensor, operator: Operator | None = None) -> Scales:
        operator = operator or self.operator
        correlation = operator.adjoint(y)
        if correlation.is_complex() and (self.nonneg or self.transport):
            raise ValueError(
                "the unknown is complex, so it has no sign: leave out nonneg and transport"
            )
        peak = self._dual_norm(correlation)
        step = self.step_size
        if step is None:
            step = self._step_gain * operator.norm(correlation).pow(-2).nan_to_num(posinf=1)
        return Scales(correlation, peak, each_problem(step, peak, "step"))

    def _threshold_fields(
        self, y: Tensor, x0: Tensor | None, scales: Scales, threshold: Tensor
    ) -> dict[str, Any]:
        fields = self._first_fields(y, scales.correlation, x0)
        dt = None
        if self.transport:
            dt = each_problem(
                self._default_dt(scales) if self.dt is None else self.dt, scales.peak, "dt"
            )
        return fields | {
            "previous": fields["x"],
            "previous_residual": fields["residual"],
            "step": scales.step,
            "threshold": threshold,
            "dt": dt,
        }

    def _default_dt(self, scales: Scales) -> Tensor:
        """c/(a·κ): a = g/‖k‖² estimates the brightest spike; κ is the kernel's squared slope."""
        energy, slope = self.operator._spike_response(scales.correlation)
        return self._dt_gain * batch.ratio(energy, slope * scales.peak)

    def _update(self, state: T, z: Tensor, gradient: Tensor) -> Tensor:
        step, dt, circular = state.step, state.dt, self.operator._circular
        if self.penalty is None:
            return descend(
                z,
                gradient,
                step,
                state.threshold,
                dt,
                nonneg=self.nonneg,
                limiter=self.limiter,
                circular=circular,
            )
        if self.penalty.extra_axes:  # mass moves within each vector
            step, dt = step[..., None], None if dt is None else dt[..., None]
        return self._shrink(move(z, gradient, step, dt, self.limiter, circular), state.threshold)

    def _shrink(self, v: Tensor, threshold: Tensor) -> Tensor:
        v = v.relu() if self.nonneg else v
        return (self.penalty or L1).prox(v, batch.per_problem(threshold, v), self._ndim)

    def _descend(self, state: T, z: Tensor, gradient: Tensor) -> T:
        """The state after the update from z, with the move's length over the step as its gap."""
        x = self._update(state, z, gradient)
        return replace(
            self._moved_to(state, x),
            previous=state.x,
            previous_residual=state.residual,
            gap=batch.norm((x - z).detach(), self._ndim) / state.step.detach(),
        )

    def _recipe(self) -> Recipe | None:
        """The fused iteration that equals `step`, if there is one."""
        return None

    def __init_subclass__(cls) -> None:
        # A subclass with a step of its own must not run its parent's fused iteration.
        if "step" in vars(cls) and "_recipe" not in vars(cls):
            cls._recipe = ThresholdingSolver._recipe  # type: ignore[method-assign]
        super().__init_subclass__()

    def _fused_block(
        self, state: T, running: Tensor, goal: Tensor, length: int, truth: Tensor | None
    ) -> tuple[T, Tensor, Tensor] | None:
        recipe, parts = self._recipe(), self.operator._separable(state.x)
        if recipe is None or parts is None or self.penalty:
            return None
        values = vars(state) | {"mask": parts[1], "truth": truth, "goal": goal}
        block = run_block(parts[0], values, running, state.iteration, length, recipe)
        if block is None:
            return None
        changes: dict[str, Any] = block.values | {
            "iteration": state.iteration + block.traces.shape[1]
        }
        return replace(state, **changes), block.steps, block.traces
