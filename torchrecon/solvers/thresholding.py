"""What the thresholding solvers share: a gradient step, transport if asked for, and a shrink."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.block import Recipe, run_block
from torchrecon.ops.descent import descend
from torchrecon.solvers.base import Setting, Solver, each_problem
from torchrecon.solvers.state import State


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

    def __init__(
        self,
        operator: Operator,
        *,
        step: Setting,
        nonneg: bool,
        max_iter: int | None,
        tol: float | None,
    ) -> None:
        super().__init__(operator, max_iter=max_iter, tol=tol)
        self._keep("step_size", step, label="step")
        self.nonneg, self.transport, self.limiter = bool(nonneg), False, True

    def _set_transport(self, transport: bool, dt: Setting, limiter: bool) -> None:
        if not transport and (dt is not None or not limiter):
            raise ValueError("dt and limiter belong to the transport step: add transport=True")
        self.transport, self.limiter = bool(transport), bool(limiter)
        self._keep("dt", dt, or_zero=True)

    def _scales(self, y: Tensor) -> Scales:
        correlation = self.operator.adjoint(y)
        if correlation.is_complex() and (self.nonneg or self.transport):
            raise ValueError(
                "the unknown is complex, so it has no sign: leave out nonneg and transport"
            )
        peak = batch.norm(correlation, self._ndim, torch.inf)
        step = self.step_size
        if step is None:
            step = self._step_gain * self.operator.norm(correlation).pow(-2).nan_to_num(posinf=1)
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
        """c/(a·κ): a = g/‖k‖² estimates the brightest spike, and κ is the kernel's squared slope."""
        energy, slope = self.operator._spike_response(scales.correlation)
        return self._dt_gain * batch.ratio(energy, slope * scales.peak)

    def _descend(self, state: T, z: Tensor, gradient: Tensor) -> T:
        """The state after the update from z, with the length of the move over the step as its gap."""
        x = descend(
            z,
            gradient,
            state.step,
            state.threshold,
            state.dt,
            nonneg=self.nonneg,
            limiter=self.limiter,
            circular=self.operator._circular,
        )
        residual = self.operator(x) - state.y
        return replace(
            state,
            x=x,
            previous=state.x,
            residual=residual,
            previous_residual=state.residual,
            iteration=state.iteration + 1,
            misfit=batch.norm(residual.detach(), self._data_ndim),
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
        if recipe is None or parts is None:
            return None
        values = vars(state) | {"mask": parts[1], "truth": truth, "goal": goal}
        block = run_block(parts[0], values, running, state.iteration, length, recipe)
        if block is None:
            return None
        changes: dict[str, Any] = block.values | {
            "iteration": state.iteration + block.traces.shape[1]
        }
        return replace(state, **changes), block.steps, block.traces
