"""The settings that the thresholding solvers share."""

from typing import Any

from torch import Tensor

from torchrecon._records import replace
from torchrecon.operators import Operator
from torchrecon.solvers import defaults
from torchrecon.solvers.base import Solver
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.policies.support_refinement import SupportRefinement
from torchrecon.solvers.problem import Problem, Setting
from torchrecon.solvers.update import T, ThresholdState, Update
from torchrecon.terms.proximal import PenaltyLike, as_penalty


class ThresholdingSolver(Solver[T]):
    """A solver whose step is x ← shrink(transport(z − step · p, p, dt), threshold).

    Here z is x with any momentum, and p is a gradient at z.
    """

    step_size: Setting
    dt: Setting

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
        penalty = as_penalty(penalty)
        if finish and penalty:
            raise ValueError("the search over supports knows no penalty: leave out finish")
        self._keep("step_size", step, label="step")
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

    @property
    def _update(self) -> Update:
        return Update(self.penalty, self.nonneg, self.limiter)

    @property
    def _refinement(self) -> list[Policy[Any]]:
        """That policy, if the run is to end by it."""
        return [SupportRefinement(self.tol)] if self.finish and self.tol else []

    def _objective(self, state: T) -> Tensor | None:
        penalty = state.problem.penalty
        lam = getattr(state, "lam", None)
        if lam is None or not penalty._is_a_norm or getattr(self, "loss", "l2") != "l2":
            return None
        return state.misfit**2 / 2 + lam * penalty.value(state.x, self._ndim)

    def _learnable(self) -> tuple[str, ...]:
        return ("step", "threshold", "dt") if self.transport else ("step", "threshold")

    def _problem(self, y: Tensor, operator: Operator | None = None) -> Problem:
        problem = Problem.of(operator or self.operator, self._data(y), self.penalty, self.nonneg)
        if problem.correlation.is_complex() and (self.nonneg or self.transport or self.finish):
            raise ValueError(
                "the unknown is complex, so it has no sign: leave out nonneg, transport and finish"
            )
        return problem

    def _threshold_state(
        self,
        problem: Problem,
        x0: Tensor | None,
        step: Tensor,
        threshold: Tensor,
        dt_gain: float | Tensor = 1.0,
    ) -> ThresholdState:
        start = self._first_state(problem.y, problem.correlation, x0)
        return start.extended(
            ThresholdState,
            problem=problem,
            previous=start.x,
            previous_residual=start.residual,
            step=step,
            threshold=threshold,
            dt=defaults.dt(problem, self.dt, dt_gain) if self.transport else None,
        )

    def _advanced(self, state: T, x: Tensor) -> T:
        """The state one iteration on, at x."""
        return replace(self.moved_to(state, x), previous=state.x, previous_residual=state.residual)
