"""The Lasso by the fastest means, with a certificate."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrecon._checks import require_positive
from torchrecon.operators import Matrix, Operator
from torchrecon.ops import batch
from torchrecon.ops.block import Recipe
from torchrecon.ops.dispatch import backend, is_traced
from torchrecon.solvers.base import Setting
from torchrecon.solvers.callback import Callback
from torchrecon.solvers.fista import FISTAState, next_momentum, points_uphill
from torchrecon.solvers.implicit import attach_gradient, solve_on_support
from torchrecon.solvers.ista import LEAST_LAM, PenalizedSolver
from torchrecon.solvers.state import Result, State, Status
from torchrecon.solvers.thresholding import L1, Scales
from torchrecon.solvers.working_set import LARGEST_SET, solve_on_working_set
from torchrecon.terms import Penalty, WeightedL1

# FISTA starts from a high λ, and each review lowers it by this factor.
_LOWERING = 0.2
# Rounding in Aᴴ(Ax − y) hides a gap of this many ε·‖y‖².
_ROUNDING = 8
# Between FISTA's blocks, a larger working set costs more than it saves.
_POLISHED_SET = 1500
_CAUTIOUS_ROUNDS = 5


@dataclass(frozen=True, kw_only=True)
class LassoState(FISTAState):
    """Adds λ, and the gradient at the last review."""

    lam: Tensor
    gradient: Tensor
    by_working_sets: bool


class Lasso(PenalizedSolver[LassoState]):
    """Minimise ½‖Ax − y‖² + λ‖x‖₁, and stop on the duality gap, which `result.gap` reports.

    For a real `Matrix` on the CPU, an iteration solves exactly on a working set of columns.
    Otherwise it is a step of FISTA, from a λ that comes down to the one asked for, with an
    occasional exact solve. y has the shape (*batch, *data shape). A problem has converged when its
    gap is at most `tol` times its objective, or is down to the rounding of its precision.
    Gradients in y, λ and the operator are those of the exact solution, and keep no iterate.

    Args:
        lam: λ; by default as for `ISTA`.
        noise: A standard deviation σ, to take λ = σ‖a‖√(2 ln n) for n columns of norm ‖a‖.
        debias: Refit the result by least squares on its support.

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
    ) -> None:
        super().__init__(
            operator, step=None, nonneg=nonneg, penalty=penalty, max_iter=max_iter, tol=tol
        )
        if lam is not None and noise is not None:
            raise ValueError("noise only serves to choose lam: give one of the two")
        if isinstance(penalty, WeightedL1) and not penalty.weights.all():
            raise ValueError("the duality gap needs weights above 0: use a small weight, or FISTA")
        self._set_transport(False, None, True)
        self._keep("lam", lam)
        self._keep("noise", noise)
        self.debias = bool(debias)

    def init(self, y: Tensor, x0: Tensor | None = None) -> LassoState:
        y = self._data(y)
        is_small_matrix = (
            isinstance(self.operator, Matrix) and min(self.operator.matrix.shape) < LARGEST_SET
        )
        return self._begin(
            y, x0, is_small_matrix and self._has_small_solves(self.operator._unknown(y))
        )

    def _first_layer(self, y: Tensor, x0: Tensor | None) -> LassoState:
        state = self._begin(self._data(y), x0, by_working_sets=False)
        return replace(state, threshold=state.step * state.lam)

    def _begin(self, y: Tensor, x0: Tensor | None, by_working_sets: bool) -> LassoState:
        if by_working_sets:  # no step is needed, and the norm would cost more than the solve
            correlation = self.operator.adjoint(y)
            peak = self._dual_norm(correlation)
            scales = Scales(correlation, peak, torch.ones_like(peak))
        else:
            scales = self._scales(y)
        lam = self._lam(y, scales.correlation, scales.peak, self.noise)
        first = (
            lam
            if by_working_sets or x0 is not None
            else torch.maximum(lam, _LOWERING * scales.peak)
        )
        fields = self._threshold_fields(y, x0, scales, scales.step * first)
        zero = torch.zeros_like(lam)
        # Only a review, which knows the duality gap, may stop the run.
        fields["scale"] = fields["floor"] = zero - 1
        gradient = -scales.correlation if x0 is None else self.operator.adjoint(fields["residual"])
        return LassoState(
            **fields,
            momentum=zero,
            age=zero + 1,
            lam=lam,
            gradient=gradient,
            by_working_sets=by_working_sets,
        )

    def step(self, state: LassoState) -> LassoState:
        if state.by_working_sets:
            return replace(self._solve_exactly(state, LARGEST_SET), iteration=state.iteration + 1)
        z, residual = state.extrapolated()
        state = self._descend(state, z, self.operator.adjoint(residual))
        return replace(state, **next_momentum(state.age, points_uphill(state, z)))

    def solve(
        self,
        y: Tensor,
        *,
        x0: Tensor | State | None = None,
        truth: Tensor | None = None,
        callbacks: Sequence[Callback | Callable[[State], object]] = (),
    ) -> Result:
        y = self._data(y)
        settings = (*self.parameters(), *self.buffers())
        with torch.no_grad():
            result = super().solve(y.detach(), x0=x0, truth=truth, callbacks=callbacks)
            state = result.state
            assert isinstance(state, LassoState)
            if not (state.by_working_sets or result.converged):
                state = replace(state, gradient=self.operator.adjoint(state.residual))
            x, gap = self._refit(state) if self.debias else state.x, self._duality_gap(state)[0]
        if is_traced(y, *settings, self.lam if isinstance(self.lam, Tensor) else None):
            correlation = self.operator.adjoint(y)
            lam = self._lam(y, correlation, self._dual_norm(correlation), self.noise)
            x = attach_gradient(self.operator, self.penalty or L1, x, y, lam * (not self.debias))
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
        peak = self._dual_norm(self.operator.adjoint(y))
        if lams is None:
            shares = LEAST_LAM ** torch.linspace(0, 1, 20).to(peak)
            lams = shares.reshape(-1, *[1] * peak.ndim) * peak
        lams, solutions, x = torch.as_tensor(lams, dtype=peak.dtype, device=peak.device), [], None
        for lam in lams:
            solver = copy(self)
            vars(solver)["lam"] = lam  # shadows a buffer or a parameter of that name
            result = solver.solve(y, x0=x)
            solutions.append(result.x)
            x = result.state.x
        return lams, torch.stack(solutions)

    def _has_small_solves(self, x: Tensor) -> bool:
        weights = self.operator._weights()
        is_one_operator = weights is None or weights.ndim == self.operator.out_ndim
        is_l1 = self.penalty is None or type(self.penalty) is WeightedL1
        return is_one_operator and is_l1 and backend(x, *self.operator._tensors()) == "cpu"

    def _solve_exactly(self, state: LassoState, largest: int) -> LassoState:
        lam = batch.per_problem(state.lam, state.x) * getattr(self.penalty, "weights", 1)
        wanted = (state.code == Status.RUNNING) & (state.lam > 0)
        slack = 0.1 * self.tol
        x = solve_on_working_set(
            self.operator,
            state.x,
            state.gradient,
            lam.expand_as(state.x),
            wanted,
            self.nonneg,
            slack,
            largest,
            state.iteration < _CAUTIOUS_ROUNDS,
        )
        residual = self.operator(x) - state.y
        return replace(
            state,
            x=x,
            previous=x,
            residual=residual,
            previous_residual=residual,
            misfit=batch.norm(residual, self._data_ndim),
            gradient=self.operator.adjoint(residual),
        )

    def _duality_gap(self, state: LassoState) -> tuple[Tensor, Tensor]:
        """The gap to the dual point s·(y − Ax), with the largest feasible s, and the objective."""
        pull = self._dual_norm((-state.gradient).relu() if self.nonneg else state.gradient)
        share = torch.where(pull > state.lam, state.lam / pull, 1)
        fit, size = state.misfit**2 / 2, state.lam * (self.penalty or L1).value(state.x, self._ndim)
        gap = (1 - share) ** 2 * fit + size + share * batch.dot(state.x, state.gradient, self._ndim)
        return gap.detach().clamp(min=0), (fit + size).detach()

    def _certify(self, state: LassoState) -> LassoState:
        gap, objective = self._duality_gap(state)
        rounding = (
            _ROUNDING * torch.finfo(gap.dtype).eps * batch.norm(state.y, self._data_ndim) ** 2
        )
        done = (state.code == Status.RUNNING) & (gap <= self.tol * objective + rounding)
        return (
            replace(state, code=state.code.masked_fill(done, Status.CONVERGED))
            if self.tol
            else state
        )

    def _recipe(self) -> Recipe:
        return Recipe(self.nonneg, self.limiter, restart=True)

    def _next_review(self, state: LassoState) -> int:
        if state.by_working_sets or state.iteration == 0:
            return state.iteration + 1
        period = 10 if state.iteration < 100 else 50
        return state.iteration - state.iteration % period + period

    def _review(self, state: LassoState) -> LassoState:
        if state.by_working_sets:
            return self._certify(state)
        state = self._certify(replace(state, gradient=self.operator.adjoint(state.residual)))
        hundreds, between = divmod(state.iteration, 100)
        if not between and hundreds.bit_count() == 1 and self._has_small_solves(state.x):
            for _ in range(3):
                running = state.code == Status.RUNNING
                if running.any():
                    solved = self._solve_exactly(state, _POLISHED_SET)
                    moved = batch.flatten(solved.x != state.x, self._ndim).any(-1)
                    state = self._certify(solved.where(moved, state))
        return replace(
            state, threshold=torch.maximum(state.step * state.lam, _LOWERING * state.threshold)
        )

    def _refit(self, state: LassoState) -> Tensor:
        """Least squares on the support. With `nonneg`, entries that turn negative leave it."""
        x, support = state.x, state.x != 0
        while True:
            slope = self.operator.adjoint(state.y - self.operator(x))
            x = x + solve_on_support(self.operator, support, slope, self._ndim)
            if not (self.nonneg and (x < 0).any()):
                return x
            x, support = x.relu(), x > 0
