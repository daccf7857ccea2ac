"""The Lasso by the fastest means, with a certificate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrecon._checks import require_positive
from torchrecon.operators import Matrix, Operator
from torchrecon.ops import batch
from torchrecon.ops.block import Recipe
from torchrecon.ops.dispatch import is_traced
from torchrecon.solvers import defaults, working_set
from torchrecon.solvers.base import with_settings
from torchrecon.solvers.callback import Callback
from torchrecon.solvers.certificates import PenalizedSolver, duality_gap
from torchrecon.solvers.implicit import attach_gradient, refit
from torchrecon.solvers.problem import Problem, Setting
from torchrecon.solvers.state import Result, State
from torchrecon.solvers.working_set import LassoState
from torchrecon.terms import Penalty, WeightedL1
from torchrecon.terms.proximal import Proximal

# FISTA starts from a high λ, and each check lowers it by this factor.
_LOWERING = 0.2
# Rounding in Aᴴ(Ax − y) hides a gap of this many ε·‖y‖².
_ROUNDING = 8


class Lasso(PenalizedSolver[LassoState]):
    """Minimise ½‖Ax − y‖² + λ‖x‖₁, and stop on the duality gap, which `result.gap` reports.

    For a real `Matrix` on the CPU, an iteration solves exactly on a working set of columns. So it
    does, on all of them, for long traces of an exponential decay with `nonneg`.
    Otherwise it is a step of FISTA, from a λ that comes down to the one asked for, with an
    occasional exact solve. y has the shape (*batch, *data shape). A problem has converged when its
    gap is at most `tol` times its objective, or is down to the rounding of its precision.
    Gradients in y, λ and the operator are those of the exact solution, and keep no iterate.

    Args:
        lam: λ; by default as for `ISTA`.
        noise: A standard deviation σ, to take λ = σ‖a‖√(2 ln n) for n columns of norm ‖a‖.
        debias: Refit the result by least squares on its support.
        finish: End by the search over supports of `PDEFPCBregman`, whose result is no Lasso's.

    Example:
        >>> result = tr.Lasso(torch.eye(3), lam=1.0).solve(torch.tensor([3.0, 0.5, -2.0]))
        >>> result.x, result.gap
        (tensor([ 2.,  0., -1.]), tensor(0.))
    """

    noise: Setting
    _default_max_iter = 20_000
    _default_tol = 1e-6
    _also_learnable = ("momentum",)

    def __init__(
        self,
        operator: Operator,
        lam: Setting = None,
        *,
        noise: Setting = None,
        debias: bool = False,
        nonneg: bool = False,
        penalty: Penalty | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        finish: bool = False,
    ) -> None:
        super().__init__(
            operator,
            step=None,
            nonneg=nonneg,
            penalty=penalty,
            max_iter=max_iter,
            tol=tol,
            finish=finish,
        )
        if lam is not None and noise is not None:
            raise ValueError("noise only serves to choose lam: give one of the two")
        if isinstance(self.penalty, Proximal):
            raise ValueError("the duality gap needs a tr.Penalty: for another step, use FISTA")
        if isinstance(penalty, WeightedL1) and not penalty.weights.all():
            raise ValueError("the duality gap needs weights above 0: use a small weight, or FISTA")
        self._set_transport(False, None, True)
        self._keep("lam", lam)
        self._keep("noise", noise)
        self.debias = bool(debias)

    def init(self, y: Tensor, x0: Tensor | None = None) -> LassoState:
        problem = self._known(y)
        operator = self.operator
        is_small = isinstance(operator, Matrix) and min(operator.matrix.shape) < working_set.LARGEST
        is_small |= working_set.decay_of(problem) is not None
        return self._begin(problem, x0, is_small and working_set.is_possible(problem))

    def _first_layer(self, y: Tensor, x0: Tensor | None) -> LassoState:
        state = self._begin(self._known(y), x0, by_working_sets=False)
        return replace(state, threshold=state.step * state.lam)

    def _known(self, y: Tensor) -> Problem:
        return self._problem(y).with_noise(self.noise) if self.lam is None else self._problem(y)

    def _lam(self, problem: Problem) -> Tensor:
        is_told = self.noise is not None and self.lam is None
        return problem.chance_peak(problem.noise) if is_told else defaults.lam(problem, self.lam)

    def _begin(self, problem: Problem, x0: Tensor | None, by_working_sets: bool) -> LassoState:
        # Working sets take no step, and the norm would cost more than they do.
        step = defaults.step(problem, 1.0 if by_working_sets else None, 1.0)
        lam = self._lam(problem)
        first = lam if by_working_sets or x0 is not None else lam.maximum(_LOWERING * problem.peak)
        fields = self._threshold_fields(problem, x0, step, step * first)
        zero = torch.zeros_like(lam)
        gradient = -problem.correlation if x0 is None else self.operator.adjoint(fields["residual"])
        own: dict[str, Any] = {"lam": lam, "gradient": gradient, "by_working_sets": by_working_sets}
        return LassoState(**fields | own, momentum=zero, age=zero + 1)

    def step(self, state: LassoState) -> LassoState:
        if state.by_working_sets:
            solved = working_set.improve(state, self.tol, working_set.LARGEST)
            return replace(solved, iteration=state.iteration + 1)
        z, residual = state.extrapolated()
        return self._accelerated(state, z, self.operator.adjoint(residual))

    _fused_step = step

    def solve(
        self,
        y: Tensor,
        *,
        x0: Tensor | State | None = None,
        truth: Tensor | None = None,
        callbacks: Sequence[Callback | Callable[[State], object]] = (),
        operator: Any = None,
    ) -> Result:
        if (solver := self._for_call(x0, operator)) is not self:
            return solver.solve(y, x0=x0, truth=truth, callbacks=callbacks)
        y = self._data(y)
        with torch.no_grad():
            result = super().solve(y.detach(), x0=x0, truth=truth, callbacks=callbacks)
            state = result.state
            assert isinstance(state, LassoState)
            is_current = (state.by_working_sets or result.converged) and not self.finish
            gradient = state.gradient if is_current else self.operator.adjoint(state.residual)
            gap = duality_gap(
                state.problem, state.x, state.residual, gradient, state.lam, state.residual
            )[0]
            x = refit(state.problem, state.x) if self.debias else state.x
        lam = self.lam if isinstance(self.lam, Tensor) else None
        if is_traced(y, lam, *self.parameters(), *self.buffers()):
            problem = self._known(y)
            is_found = state.problem.is_noise_known & ~problem.is_noise_known
            lam = self._lam(problem.having_found(state.problem.noise, is_found))
            # A refit has no slope on its support.
            slope = batch.dot(x.sgn(), gradient, self._ndim)
            is_biased = -slope > lam * problem.count_nonzero(x) / 2 if self.finish else True
            x = attach_gradient(
                self.operator, problem.penalty, x, y, lam * is_biased * (not self.debias)
            )
        return replace(result, x=x, gap=gap)

    def path(
        self, y: Tensor, lams: Sequence[float] | Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The values of λ and the solution for each, along a new first axis.

        Each solve starts from the last. By default there are 20 values, from the λ that gives
        x = 0 down to a thousandth of it.

        Example:
            >>> tr.Lasso(torch.eye(2)).path(torch.tensor([3.0, 1.5]), [2.0, 1.0])[1]
            tensor([[1.0000, 0.0000],
                    [2.0000, 0.5000]])
        """
        y = self._data(y)
        require_positive(lams, "each of lams")
        peak = self._problem(y).peak
        if lams is None:
            shares = defaults.LEAST_LAM ** torch.linspace(0, 1, 20).to(peak)
            lams = shares.reshape(-1, *[1] * peak.ndim) * peak
        lams = torch.as_tensor(lams, dtype=peak.dtype, device=peak.device)
        solutions = []
        x = None
        for lam in lams:
            result = with_settings(self, lam=lam).solve(y, x0=x)
            solutions.append(result.x)
            x = result.state.x
        return lams, torch.stack(solutions)

    def _recipe(self) -> Recipe:
        return Recipe(self.nonneg, self.limiter, restart=True)

    def _next_check(self, state: LassoState, iteration: int) -> int:
        period = 1 if state.by_working_sets or iteration == 0 else 10 if iteration < 100 else 50
        return iteration - iteration % period + period

    def _certified(self, state: LassoState, gradient: Tensor) -> LassoState:
        x = state.x
        residual = state.residual
        size = batch.norm(state.y, self._data_ndim)
        gap, scale = duality_gap(state.problem, x, residual, gradient, state.lam, residual)
        rounding = _ROUNDING * torch.finfo(gap.dtype).eps * size**2
        return replace(state, gap=(gap - rounding).relu(), scale=scale)

    def _check(self, state: LassoState) -> LassoState:
        if state.by_working_sets:
            return self._with_noise(self._certified(state, state.gradient), state.iteration > 3)
        state = replace(state, gradient=self.operator.adjoint(state.residual))
        state = self._certified(state, state.gradient)
        for _ in range(working_set.rounds_due(state)):
            if not (is_open := state.gap > self.tol * state.scale).any():
                break
            solved = working_set.improve(state, self.tol, working_set.BETWEEN_STEPS)
            is_moved = is_open & batch.flatten(solved.x != state.x, self._ndim).any(-1)
            state = self._certified(solved, solved.gradient).where(is_moved, state)
        state = replace(
            state, threshold=(state.step * state.lam).maximum(_LOWERING * state.threshold)
        )
        return self._with_noise(state, state.iteration >= 100)
