"""How far a penalised problem is from its optimum, and the checks of a solver that asks."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.ops.krylov import conjugate_gradient
from torchrecon.solvers import defaults, noise
from torchrecon.solvers.momentum import next_momentum, points_uphill
from torchrecon.solvers.problem import Problem, Setting
from torchrecon.solvers.state import Status
from torchrecon.solvers.thresholding import ThresholdingSolver, ThresholdState
from torchrecon.terms import Penalty, WeightedL1

# x is at rest once a step moves it by this share of step · ‖Aᴴy‖₂.
_AT_REST = 1e-5
# A run that has not converged by now looks for the noise all the same.
_SEEKING = 100


def has_dual(penalty: Penalty) -> bool:
    """Whether its prox, its value and its dual norm belong to one norm."""
    if isinstance(penalty, WeightedL1) and not penalty.weights.all():
        return False
    names = "prox", "value", "dual_norm"
    return len({getattr(type(penalty), name) is getattr(Penalty, name) for name in names}) == 1


def duality_gap(
    problem: Problem, x: Tensor, residual: Tensor, gradient: Tensor, lam: Tensor, dual: Tensor
) -> tuple[Tensor, Tensor]:
    """The gap to the largest feasible multiple of a dual residual, and the objective.

    `gradient` is Aᴴ of `dual`, which may be the residual itself.
    """
    penalty = problem.penalty
    ndim = problem.ndim
    data_ndim = problem.data_ndim
    dual_norm = penalty.dual_norm((-gradient).relu() if problem.nonneg else gradient, ndim)
    share = torch.where(dual_norm > lam, lam / dual_norm, 1)
    size = lam * penalty.value(x, ndim)
    apart = batch.norm(residual - batch.per_problem(share, dual) * dual, data_ndim)
    gap = apart**2 / 2 + size + share * batch.dot(x, gradient, ndim)
    return gap.detach().clamp(min=0), (batch.norm(residual, data_ndim) ** 2 / 2 + size).detach()


@torch.no_grad()
def sharper_gap(
    problem: Problem, x: Tensor, residual: Tensor, gradient: Tensor, lam: Tensor
) -> Tensor:
    """By the residual that the optimum on the support of x would have.

    The plain gap is linear in the error of x, so rounding can keep it open. This is quadratic.
    """
    operator = problem.operator
    ndim = problem.ndim
    support = x != 0
    slope = support * (gradient + batch.per_problem(lam, x) * problem.penalty._slope(x, ndim))
    change = conjugate_gradient(lambda v: support * operator.normal(v), -slope, ndim, 60, 1e-4)
    dual = residual + operator(change)
    return duality_gap(problem, x, residual, operator.adjoint(dual), lam, dual)[0].nan_to_num(
        torch.inf
    )


def _is_sharpened(iteration: int) -> bool:
    """The sharper gap is costly, so late in a run it is tried four times in each doubling."""
    doublings = (iteration // 400).bit_length()
    return iteration < 100 or iteration % (50 * 2**doublings) == 0


@dataclass(frozen=True, kw_only=True)
class PenalizedState(ThresholdState):
    """Adds λ and, for momentum, FISTA's t."""

    lam: Tensor
    age: Tensor | None = None


P = TypeVar("P", bound=PenalizedState)


class PenalizedSolver(ThresholdingSolver[P]):
    """Minimises ½‖Ax − y‖² + λ‖x‖₁. Its gap is the duality gap, and its scale the objective."""

    lam: Setting
    _is_accelerated = False

    @property
    def _seeks_noise(self) -> bool:
        return self.lam is None

    def _penalized_fields(self, problem: Problem, x0: Tensor | None) -> dict[str, Any]:
        problem = problem.with_noise(None) if self.lam is None else problem
        step = defaults.step(problem, self.step_size, 1.0)
        lam = defaults.lam(problem, self.lam)
        # Momentum amplifies transport, so a default dt starts lower, and fades.
        dt_gain = 0.3 if self._is_accelerated else 1.0
        return self._threshold_fields(problem, x0, step, step * lam, dt_gain) | {"lam": lam}

    def _accelerated(self, state: P, z: Tensor, gradient: Tensor, restart: bool = True) -> P:
        """FISTA's step from the extrapolated point z."""
        assert state.age is not None
        state = self._descend(state, z, gradient)
        is_uphill = points_uphill(z, state.x, state.previous, self._ndim) if restart else None
        age, momentum = next_momentum(state.age, is_uphill)  # type: ignore[arg-type]
        return replace(state, age=age, momentum=momentum)

    def _next_check(self, state: P, iteration: int) -> int:
        period = 100 if not self.tol else 1 if iteration == 0 else 10 if iteration < 100 else 50
        return iteration - iteration % period + period

    def _check(self, state: P) -> P:
        if self.tol:
            state = self._certified(state, state.problem.operator.adjoint(state.residual.detach()))
        return self._faded(self._with_noise(state, state.iteration >= _SEEKING))

    def _faded(self, state: P) -> P:
        fades = self._is_accelerated and self.dt is None and state.iteration % 100 == 0
        return replace(state, dt=0.7 * state.dt) if fades and state.dt is not None else state

    @torch.no_grad()
    def _movement(self, state: P, gradient: Tensor) -> Tensor:
        """How far a plain step would move x, over step · ‖Aᴴy‖₂."""
        moved = batch.norm(self._update(state, state.x, gradient) - state.x, self._ndim)
        return batch.ratio(moved / state.step, batch.norm(state.problem.correlation, self._ndim))

    def _certified(self, state: P, gradient: Tensor) -> P:
        """With its gap: the duality gap where there is one, and no less than a step's length."""
        if not self.tol:
            return state
        problem = state.problem
        x = state.x.detach()
        residual = state.residual.detach()
        gap, scale = duality_gap(problem, x, residual, gradient, state.lam, residual)
        has_gap = (state.lam > 0) & has_dual(problem.penalty)
        movement = self._movement(state, gradient)
        is_close = has_gap & (movement < _AT_REST) & (gap > self.tol * scale)
        if _is_sharpened(state.iteration) and is_close.any():
            sharper = sharper_gap(problem, x, residual, gradient, state.lam)
            gap = torch.where(is_close, gap.minimum(sharper), gap)
        gap = torch.where(has_gap, gap, 0)
        scale = torch.where(has_gap, scale, 1)
        gap = gap.maximum(movement * scale)
        state = replace(state, gap=gap, scale=scale)
        if state.dt is None:
            return state
        # Transport holds x beside the optimum, so a default dt gives way.
        is_held = (state.code == Status.RUNNING) & (movement < _AT_REST) & (gap > self.tol * scale)
        if self.dt is None:
            return replace(state, dt=torch.where(is_held, state.dt / 4, state.dt))
        is_stuck = is_held & (state.dt > 0) & (movement < _AT_REST / 30)
        return replace(state, code=state.code.masked_fill(is_stuck, Status.STALLED))

    def _with_noise(self, state: P, is_late: bool) -> P:
        """Raise a default λ to the noise that the run's residual or a trial path shows."""
        problem = state.problem
        running = state.code == Status.RUNNING
        if not self._seeks_noise or (problem.is_noise_known | ~running).all():
            return state
        is_done = running & (state.gap <= self.tol * state.scale)
        problem = noise.from_solution(problem, state.x, state.lam, is_done)
        harmless = batch.ratio(state.lam, problem.chance_peak(torch.ones_like(state.lam))).detach()
        problem = noise.from_path(problem, is_done | (running & is_late), harmless)
        problem = noise.from_residual(problem, state.residual, running & problem.is_noise_sought)
        lam = defaults.lam(problem, None)
        is_raised = problem.is_noise_known & ~state.problem.is_noise_known & (lam > state.lam)
        state = replace(state, problem=problem)
        raised = replace(state, lam=lam, threshold=state.step * lam, gap=state.gap + torch.inf)
        return raised.where(is_raised, state)
