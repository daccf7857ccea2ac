"""The motion PDE alone (Mao, Dong and Osher, equation 19)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.operators import Operator
from torchrecon.ops import batch, transport
from torchrecon.solvers import defaults
from torchrecon.solvers.base import Solver
from torchrecon.solvers.problem import Problem, Setting
from torchrecon.solvers.state import State, Status

# A run has stalled when a review finds more than this share of the last one's residual.
_NO_PROGRESS = 0.9999


@dataclass(frozen=True, kw_only=True)
class MotionState(State):
    """Adds each problem's dt, and its misfit at the last review."""

    dt: Tensor
    reviewed: Tensor


class MotionFlow(Solver[MotionState]):
    """x ← transport(x, Aᵀ(Ax − y), dt): move mass so that the residual falls and ‖x‖₁ stays.

    It can neither grow the support nor change the mass, so the start matters, and it may stall in
    a local minimum. Without `x0` it starts from Aᵀy, scaled so that ‖Ax‖₁ = ‖y‖₁. y has the shape
    (*batch, *data shape). A problem has converged when ‖Ax − y‖₂ ≤ tol · ‖y‖₂.

    Args:
        dt: By default it follows the data, and a step that would raise the residual halves it
            instead.
        limiter: Keep signs and ‖x‖₁ for any dt. False gives the paper's scheme.
        nonneg: Drop the negative part of the start.

    Example:
        >>> problem = tr.problems.blurred_spikes(count=1)
        >>> history = tr.MotionFlow(problem.operator, max_iter=200).solve(problem.y).history
        >>> bool(history["residual"][-1] < 0.1 * history["residual"][0])
        True
    """

    dt: Setting

    def __init__(
        self,
        operator: Operator,
        dt: Setting = None,
        *,
        limiter: bool = True,
        nonneg: bool = False,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> None:
        super().__init__(operator, max_iter=max_iter, tol=tol)
        self._keep("dt", dt, or_zero=True)
        self.limiter = bool(limiter)
        self.nonneg = bool(nonneg)

    def init(self, y: Tensor, x0: Tensor | None = None) -> MotionState:
        y = self._data(y)
        problem = Problem.of(self.operator, y)
        correlation = problem.correlation
        if correlation.is_complex():
            raise ValueError(
                "MotionFlow moves signed mass, so it needs a real unknown, not a complex one"
            )
        if x0 is None:
            x0 = correlation.relu() if self.nonneg else correlation
            wanted, made = (batch.norm(each, self._data_ndim, 1) for each in (y, self.operator(x0)))
            x0 = batch.per_problem(batch.ratio(wanted, made), x0) * x0
        x0 = torch.as_tensor(x0).relu() if self.nonneg else x0
        state = self._first_state(y, correlation, x0)
        dt = defaults.dt(problem, self.dt, 1.0)
        return state.extended(MotionState, dt=dt, reviewed=state.misfit)

    def step(self, state: MotionState) -> MotionState:
        pressure = self.operator.adjoint(state.residual)
        dt = batch.per_problem(state.dt, state.x)
        x = transport(
            state.x,
            pressure,
            dt,
            ndim=self._ndim,
            limiter=self.limiter,
            circular=self.operator.known_structure().is_circular,
        )
        moved = self.moved_to(state, x)
        if self.dt is None:
            moved = moved.where(moved.misfit <= state.misfit, replace(state, dt=state.dt / 2))
        return replace(moved, gap=moved.misfit)

    def _learnable(self) -> tuple[str, ...]:
        return ("dt",)

    def review(self, state: MotionState) -> MotionState:
        stalled = (
            (state.code == Status.RUNNING)
            & (state.misfit > _NO_PROGRESS * state.reviewed)
            & (self.tol > 0)
        )
        return replace(
            state, code=state.code.masked_fill(stalled, Status.STALLED), reviewed=state.misfit
        )
