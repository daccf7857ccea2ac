"""The Lasso by the fastest means, with a certificate."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrecon._checks import require_positive
from torchrecon._records import replace
from torchrecon.operators import Matrix, Operator
from torchrecon.operators.check import foreign_parts
from torchrecon.ops import batch
from torchrecon.ops.dispatch import is_traced, stretch_of_a_run
from torchrecon.solvers import defaults
from torchrecon.solvers.base import with_settings
from torchrecon.solvers.callback import Callback
from torchrecon.solvers.certificates import duality_gap
from torchrecon.solvers.fused import fused_block
from torchrecon.solvers.implicit import attach_gradient, refit
from torchrecon.solvers.loop import Block, Stretch
from torchrecon.solvers.penalized import at_rest, with_next_momentum
from torchrecon.solvers.policies import working_set
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.policies.noise_estimation import NoiseForLam
from torchrecon.solvers.policies.working_set import ExactSolves, LassoState
from torchrecon.solvers.problem import Noise, Problem, Setting
from torchrecon.solvers.state import Result, State
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.terms import Penalty, WeightedL1
from torchrecon.terms.proximal import Proximal


class Lasso(ThresholdingSolver[LassoState]):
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

    lam: Setting
    noise: Noise
    _default_max_iter = 20_000
    _default_tol = 1e-6

    def __init__(
        self,
        operator: Operator,
        lam: Setting = None,
        *,
        noise: Noise = None,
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
        is_direct = by_working_sets or x0 is not None
        first = lam if is_direct else lam.maximum(working_set.LOWERING * problem.peak)
        state = at_rest(self._threshold_state(problem, x0, step, step * first))
        gradient = -problem.correlation if x0 is None else self.operator.adjoint(state.residual)
        return state.extended(
            LassoState, lam=lam, gradient=gradient, by_working_sets=by_working_sets
        )

    def step(self, state: LassoState) -> LassoState:
        if state.by_working_sets:
            solved = working_set.improve(state, self.tol, working_set.LARGEST)
            return replace(solved, iteration=state.iteration + 1)
        z, residual = state.extrapolated()
        x = self._update.descend(z, self.operator.adjoint(residual), state)
        return with_next_momentum(self._advanced(state, x), z)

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
        with stretch_of_a_run():
            return self._certified(result, y)

    def _certified(self, result: Result, y: Tensor) -> Result:
        """With its gap, any refit, and the gradients of the exact solution."""
        state = result.state
        assert isinstance(state, LassoState)
        with torch.no_grad():
            is_current = (state.by_working_sets or result.converged) and not self.finish
            gradient = state.gradient if is_current else self.operator.adjoint(state.residual)
            gap = duality_gap(
                state.problem, state.x, state.residual, gradient, state.lam, state.residual
            )[0]
            x = refit(state.problem, state.x) if self.debias else state.x
        lam = self.lam if isinstance(self.lam, Tensor) else None
        # A foreign operator may use tensors that it does not list.
        image = self.operator(x) if foreign_parts(self.operator) else None
        if is_traced(y, lam, image, *self.parameters(), *self.buffers()):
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

    @property
    def _policies(self) -> list[Policy[Any]]:
        policies = [*self._refinement, ExactSolves(self.tol)]
        if self.lam is None:
            policies.append(NoiseForLam(working_set.schedule, self.tol, working_set.is_late))
        return policies

    def _learnable(self) -> tuple[str, ...]:
        return (*super()._learnable(), "momentum")

    def _fused_block(self, state: LassoState, stretch: Stretch) -> Block[LassoState] | None:
        is_fista = type(self).step is Lasso.step and not state.by_working_sets
        return fused_block(self, state, stretch, restart=True) if is_fista else None
