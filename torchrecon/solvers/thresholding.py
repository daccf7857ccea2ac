"""What the thresholding solvers share: a gradient step, transport if asked for, and a shrink."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.block import READ, Recipe, run_block
from torchrecon.ops.convolution import Spectral
from torchrecon.ops.descent import descend, move
from torchrecon.ops.spectral_block import run_spectral_block
from torchrecon.solvers import defaults, support_refinement
from torchrecon.solvers.base import Solver
from torchrecon.solvers.momentum import ahead
from torchrecon.solvers.problem import L1, Problem, Setting
from torchrecon.solvers.state import State, Status
from torchrecon.terms.proximal import PenaltyLike, Proximal, as_penalty


@dataclass(frozen=True, kw_only=True)
class ThresholdState(State):
    """Adds the last iterate and each problem's step, threshold, dt and momentum."""

    problem: Problem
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
        z = ahead(self.x, self.previous, self.momentum)
        return z, ahead(self.residual, self.previous_residual, self.momentum)


T = TypeVar("T", bound=ThresholdState)


class ThresholdingSolver(Solver[T]):
    """x ← shrink(transport(z − step · p), threshold), for a point z and a gradient p.

    Its reviews are tries at support refinement, and the checks that a subclass defines.
    """

    step_size: Setting
    dt: Setting
    _also_learnable: tuple[str, ...] = ()
    # The `step` that `_recipe` equals. A subclass with a step of its own is not fused.
    _fused_step: Any = None

    def __init__(
        self,
        operator: Operator,
        *,
        step: Setting,
        nonneg: bool,
        penalty: PenaltyLike,
        max_iter: int | None,
        tol: float | None,
        finish: bool,
    ) -> None:
        super().__init__(operator, max_iter=max_iter, tol=tol)
        self._keep("step_size", step, label="step")
        penalty = as_penalty(penalty)
        if finish and penalty:
            raise ValueError("the search over supports knows no penalty: leave out finish")
        self.penalty = penalty
        self.finish = bool(finish)
        self.nonneg = bool(nonneg)
        self.transport = False
        self.limiter = True

    def _set_transport(self, transport: bool, dt: Setting, limiter: bool) -> None:
        if not transport and (dt is not None or not limiter):
            raise ValueError("dt and limiter belong to the transport step: add transport=True")
        self.transport = bool(transport)
        self.limiter = bool(limiter)
        self._keep("dt", dt, or_zero=True)

    @property
    def _ndim(self) -> int:
        return self.operator.ndim + (self.penalty.extra_axes if self.penalty else 0)

    @property
    def _runs_on_defaults(self) -> bool:
        return self.step_size is None and (not self.transport or (self.dt is None and self.limiter))

    def _learnable(self) -> tuple[str, ...]:
        return ("step", "threshold", *(["dt"] if self.transport else []), *self._also_learnable)

    def _problem(self, y: Tensor, operator: Operator | None = None) -> Problem:
        problem = Problem.of(operator or self.operator, self._data(y), self.penalty, self.nonneg)
        if problem.correlation.is_complex() and (self.nonneg or self.transport or self.finish):
            raise ValueError(
                "the unknown is complex, so it has no sign: leave out nonneg, transport and finish"
            )
        return problem

    def _threshold_fields(
        self,
        problem: Problem,
        x0: Tensor | None,
        step: Tensor,
        threshold: Tensor,
        dt_gain: float | Tensor = 1.0,
    ) -> dict[str, Any]:
        fields = self._first_fields(problem.y, problem.correlation, x0)
        return fields | {
            "problem": problem,
            "previous": fields["x"],
            "previous_residual": fields["residual"],
            "step": step,
            "threshold": threshold,
            "dt": defaults.dt(problem, self.dt, dt_gain) if self.transport else None,
        }

    def _update(self, state: T, z: Tensor, gradient: Tensor) -> Tensor:
        step = state.step
        dt = state.dt
        circular = self.operator._circular
        if self.penalty is None:
            options = {"nonneg": self.nonneg, "limiter": self.limiter, "circular": circular}
            return descend(z, gradient, step, state.threshold, dt, **options)
        if self.penalty.extra_axes:  # mass moves within each vector
            step = step[..., None]
            dt = None if dt is None else dt[..., None]
        return self._shrink(move(z, gradient, step, dt, self.limiter, circular), state.threshold)

    def _shrink(self, v: Tensor, threshold: Tensor) -> Tensor:
        v = v.relu() if self.nonneg else v
        x = (self.penalty or L1).prox(v, batch.per_problem(threshold, v), self._ndim)
        if not (self.nonneg and isinstance(self.penalty, Proximal)):
            return x
        # A fresh module may give no positive value, and would then never get a gradient.
        is_dark = batch.per_problem(batch.flatten(x <= 0, self._ndim).all(-1), x)
        return x.relu() + is_dark * (x - x.detach())

    def _descend(self, state: T, z: Tensor, gradient: Tensor) -> T:
        """The state after the update from z."""
        moved = self.moved_to(state, self._update(state, z, gradient))
        return replace(moved, previous=state.x, previous_residual=state.residual)

    def _next_check(self, state: T, iteration: int) -> int:
        raise NotImplementedError

    def _check(self, state: T) -> T:
        raise NotImplementedError

    def next_review(self, state: T) -> int:
        check = self._next_check(state, state.iteration)
        return (
            min(check, support_refinement.next_try(state.iteration))
            if self.finish and self.tol
            else check
        )

    def review(self, state: T) -> T:
        now = state.iteration
        if self.finish and self.tol and support_refinement.next_try(now - 1) == now:
            state = support_refinement.finish(state, state.code == Status.RUNNING, self.tol)
        is_due = self._next_check(state, now - 1) == now and (state.code == Status.RUNNING).any()
        if not is_due:
            return state
        running = state.code == Status.RUNNING
        checked = self._check(state)
        checked = checked if running.all() else checked.where(running, state)
        stopped = running & (checked.code != Status.RUNNING)
        return self._conclude(checked, stopped) if stopped.any() else checked

    def _conclude(self, state: T, stopped: Tensor) -> T:
        """A last try at support refinement."""
        return (
            support_refinement.finish(state, stopped, self.tol)
            if self.finish and self.tol
            else state
        )

    def _recipe(self) -> Recipe:
        raise NotImplementedError

    def _fused_block(
        self, state: T, running: Tensor, goal: Tensor, length: int, truth: Tensor | None
    ) -> tuple[T, Tensor, Tensor] | None:
        is_fusable = type(self).step is type(self)._fused_step and not self.penalty
        if not is_fusable:
            return None
        values = {name: getattr(state, name, None) for name in READ}
        # A block can watch only the misfit, which is the gap of the solvers that have an excess.
        is_watched = values["excess"] is not None
        values |= {"truth": truth, "goal": goal if is_watched else None}
        block = None
        plan = (running, state.iteration, length, self._recipe())
        if parts := self.operator._separable(state.x):
            block = run_block(parts[0], values | {"mask": parts[1]}, *plan)
        elif isinstance(blur := self.operator._method(state.x), Spectral):
            block = run_spectral_block(blur, values, *plan)
        if block is None:
            return None
        changes: dict[str, Any] = (
            block.values | {"gap": block.values["misfit"]} if is_watched else block.values
        )
        state = replace(state, **changes, iteration=state.iteration + block.traces.shape[1])
        return state, block.steps, block.traces
