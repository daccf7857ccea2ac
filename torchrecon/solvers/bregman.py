"""FPC Bregman and PDE-FPC Bregman (Mao, Dong and Osher, equations 4 and 21)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from torchrecon._checks import require_count
from torchrecon._records import replace
from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.solvers import defaults
from torchrecon.solvers.fused import fused_block
from torchrecon.solvers.loop import Block, Stretch
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.policies.continuation import (
    Continuation,
    ContinuationState,
    bregman_patience,
    with_no_checks,
)
from torchrecon.solvers.policies.noise_estimation import NoiseToStopAt
from torchrecon.solvers.problem import Noise, Problem, Setting
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.terms.proximal import PenaltyLike

# The fewest iterations between two checks of the progress, with transport and without.
_PERIOD_WITH_TRANSPORT = 50
_PERIOD_WITHOUT = 500


@dataclass(frozen=True, kw_only=True)
class BregmanState(ContinuationState):
    """Has the Bregman variable b, as its excess over y."""

    excess: Tensor
    feedback: Tensor | None = None  # a share of the Bregman update to make at every iteration


class FPCBregman(ThresholdingSolver[BregmanState]):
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

    threshold: Setting
    noise: Noise
    _default_max_iter = 50_000

    def __init__(
        self,
        operator: Operator,
        step: Setting = None,
        threshold: Setting = None,
        inner_steps: int = 10,
        noise: Noise = None,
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

    def step(self, state: BregmanState) -> BregmanState:
        z, residual = state.extrapolated()  # x itself, unless a net has learned a momentum
        p = self.operator.adjoint(residual - state.excess)  # Aᴴ(Az − b)
        x = self._update.descend(z, p, state)  # shrink(transport(z − step · p, p, dt), threshold)
        state = self._advanced(state, x)
        excess = state.excess
        if state.iteration % self.inner_steps == 0:
            excess = excess - state.residual  # b ← b + y − Ax
        if state.feedback is not None:
            excess = excess - batch.per_problem(state.feedback, excess) * state.residual
        return replace(state, excess=excess, gap=state.misfit)

    def _begin(self, problem: Problem, x0: Tensor | None) -> BregmanState:
        gain = defaults.ODD_BREGMAN_GAIN if self.inner_steps % 2 else defaults.BREGMAN_GAIN
        step = defaults.step(problem, self.step_size, gain)
        threshold = defaults.bregman_threshold(problem, self.threshold, step, self.transport)
        dt_gain = defaults.bregman_dt_gain(problem, step, threshold)
        state = with_no_checks(self._threshold_state(problem, x0, step, threshold, dt_gain))
        # x would stay 0 until this many Bregman updates had added up to the default threshold.
        idles = self.threshold is None and x0 is None and not self.transport
        return state.extended(BregmanState, excess=idles * defaults.LEVEL_WITHOUT * problem.y)

    @property
    def _policies(self) -> list[Policy[Any]]:
        least = _PERIOD_WITH_TRANSPORT if self.transport else _PERIOD_WITHOUT
        period = self.inner_steps * -(-least // self.inner_steps)  # whole inner loops
        policies = self._refinement
        if self.noise is None and self.tol:
            policies.append(NoiseToStopAt(period, self.tol, self._begin))
        continuation = Continuation(
            period,
            stops=self.tol > 0,
            patience=partial(bregman_patience, self.inner_steps),
            lowers_threshold=self.threshold is None,
            tunes_dt=self.transport and self.dt is None and self.threshold is None and self.limiter,
            start=self._begin if self._runs_on_defaults else None,
        )
        return [*policies, continuation]

    def _learnable(self) -> tuple[str, ...]:
        return (*super()._learnable(), "momentum", "feedback")

    def _fused_block(self, state: BregmanState, stretch: Stretch) -> Block[BregmanState] | None:
        is_own = type(self).step is FPCBregman.step
        return fused_block(self, state, stretch, inner_steps=self.inner_steps) if is_own else None


class PDEFPCBregman(FPCBregman):
    """`FPCBregman` with a transport step that moves mass towards the true spikes.

    With p = Aᴴ(Ax − b), each iteration is x ← shrink(transport(x − step · p, p, dt), threshold).
    The other arguments are those of `FPCBregman`.

    Args:
        dt: The transport's time step; by default it follows the data and the kernel's slope.
        limiter: Keep signs and ‖x‖₁ for any dt. False gives the paper's scheme.
        finish: At iterations 20, 50, 100, 200, … search for few cells whose least-squares fit
            leaves only noise, and stop with that fit. A scene with no such cells is left alone,
            with a warning. The searches cost at most about three times what the iterations do.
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
        noise: Noise = None,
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
