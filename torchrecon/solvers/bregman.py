"""FPC Bregman and PDE-FPC Bregman (Mao, Dong and Osher, equations 4 and 21)."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrecon._checks import require_count
from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.block import Recipe
from torchrecon.solvers import defaults, opening, support_refinement
from torchrecon.solvers.continuation import BregmanSolver, BregmanState
from torchrecon.solvers.problem import Problem, Setting
from torchrecon.solvers.state import Result
from torchrecon.terms.proximal import PenaltyLike


class FPCBregman(BregmanSolver):
    """Minimise ‖x‖₁ subject to Ax = y, or to ‖Ax − y‖₂ ≤ noise · √(measurements).

    From b = y, each iteration is x ← shrink(x − step · Aᴴ(Ax − b), threshold), and after every
    `inner_steps` of them b ← b + y − Ax. y has the shape (*batch, *data shape). A problem has
    converged when ‖Ax − y‖₂ ≤ tol · ‖y‖₂. It also stops at the noise level, or when its residual
    stalls.

    Args:
        step: δ, by default 1.8/‖A‖², or 1.2/‖A‖² for an odd number of inner steps.
        threshold: μ. The default follows the data, and is halved whenever progress slows.
        inner_steps: 1 gives Bregmanized operator splitting.
        noise: The noise's standard deviation. By default it is found; 0 means none.
        nonneg: Keep x ≥ 0.
        penalty: Another norm in place of ‖x‖₁.
        finish: End by the search over supports of `PDEFPCBregman`.

    Example:
        >>> problem = tr.problems.blurred_spikes(sigma=2)
        >>> x = tr.FPCBregman(problem.operator)(problem.y)
        >>> bool(tr.metrics.relative_error(x, problem.x) < 1e-3)
        True
    """

    _default_max_iter = 50_000
    _also_learnable = ("momentum", "feedback")

    def __init__(
        self,
        operator: Operator,
        step: Setting = None,
        threshold: Setting = None,
        inner_steps: int = 10,
        noise: Setting = None,
        *,
        nonneg: bool = False,
        penalty: PenaltyLike = None,
        max_iter: int | None = None,
        tol: float | None = None,
        finish: bool = False,
    ) -> None:
        super().__init__(
            operator,
            step=step,
            nonneg=nonneg,
            penalty=penalty,
            max_iter=max_iter,
            tol=tol,
            finish=finish,
        )
        self._keep("threshold", threshold, or_zero=True)
        self._keep("noise", noise, or_zero=True)
        self.inner_steps = require_count(inner_steps, "inner_steps")

    def init(self, y: Tensor, x0: Tensor | None = None) -> BregmanState:
        return self._begin(self._problem(y).with_noise(self.noise), x0)

    def _begin(self, problem: Problem, x0: Tensor | None) -> BregmanState:
        gain = defaults.ODD_BREGMAN_GAIN if self.inner_steps % 2 else defaults.BREGMAN_GAIN
        step = defaults.step(problem, self.step_size, gain)
        threshold = defaults.bregman_threshold(problem, self.threshold, step, self.transport)
        dt_gain = defaults.bregman_dt_gain(problem, step, threshold)
        fields = self._threshold_fields(problem, x0, step, threshold, dt_gain)
        # x would stay 0 until this many Bregman updates had added up to the default threshold.
        idles = self.threshold is None and x0 is None and not self.transport
        excess = idles * defaults.LEVEL_WITHOUT * problem.y
        return BregmanState(
            **self._continuation_fields(fields, self.threshold is None), excess=excess
        )

    def step(self, state: BregmanState) -> BregmanState:
        z, residual = state.extrapolated()
        state = self._descend(state, z, self.operator.adjoint(residual - state.excess))
        excess = state.excess
        if state.iteration % self.inner_steps == 0:
            excess = excess - state.residual
        if state.feedback is not None:
            excess = excess - batch.per_problem(state.feedback, excess) * state.residual
        return replace(state, excess=excess, gap=state.misfit)

    _fused_step = step

    def _recipe(self) -> Recipe:
        return Recipe(self.nonneg, self.limiter, inner_steps=self.inner_steps)


class PDEFPCBregman(FPCBregman):
    """`FPCBregman` with a transport step that moves mass towards the true spikes.

    With p = Aᴴ(Ax − b), each iteration is x ← shrink(transport(x − step · p, p, dt), threshold).
    The other arguments are those of `FPCBregman`.

    Args:
        dt: The transport's time step; by default it follows the data and the kernel's slope.
        limiter: Keep signs and ‖x‖₁ for any dt. False gives the paper's scheme.
        finish: At iterations 20, 50, 100, 200, … search for few cells whose least-squares fit
            leaves only noise, and stop with that fit. A scene with no such cells is left alone.
            This is the default unless a threshold or a penalty is given, or `tol` is 0.

    Example:
        >>> problem = tr.problems.blurred_spikes()
        >>> result = tr.PDEFPCBregman(problem.operator).solve(problem.y, truth=problem.x)
        >>> result.status, bool(result.history["error"][-1] < 1e-3)
        ('converged', True)
    """

    _default_max_iter = 10_000

    def __init__(
        self,
        operator: Operator,
        step: Setting = None,
        threshold: Setting = None,
        inner_steps: int = 10,
        noise: Setting = None,
        dt: Setting = None,
        limiter: bool = True,
        *,
        nonneg: bool = False,
        penalty: PenaltyLike = None,
        max_iter: int | None = None,
        tol: float | None = None,
        finish: bool | None = None,
    ) -> None:
        if finish is None:
            finish = threshold is None and penalty is None
        super().__init__(
            operator,
            step,
            threshold,
            inner_steps,
            noise,
            nonneg=nonneg,
            penalty=penalty,
            max_iter=max_iter,
            tol=tol,
            finish=finish,
        )
        self._set_transport(True, dt, limiter)

    def _opening(self, y: Tensor, length: int) -> dict[str, Any] | None:
        is_default = self._runs_on_defaults and self.threshold is None and self.noise is None
        is_default &= type(self) is PDEFPCBregman and self.inner_steps % 2 == 0
        if (
            is_default
            and self.finish
            and self.tol
            and self.max_iter >= support_refinement.next_try(0)
        ):
            return opening.opening(self.operator, y, self._recipe(), self.tol, length)
        return None

    def _x_at_once(self, y: Tensor) -> Tensor | None:
        run = self._opening(y, opening.EARLY)
        return torch.from_numpy(run["x"]) if run else None

    def _result_at_once(self, y: Tensor) -> Result | None:
        run = self._opening(y, support_refinement.next_try(0))
        return opening.result_of(run, self.operator, y, self.nonneg) if run else None
