"""FPC Bregman and PDE-FPC Bregman (Mao, Dong and Osher, equations 4 and 21)."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrecon._checks import require_count
from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.block import Recipe
from torchrecon.solvers import steering
from torchrecon.solvers.base import Setting, each_problem
from torchrecon.solvers.steering import BregmanState
from torchrecon.solvers.support import finish_on_support
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.terms import Penalty

# The default threshold over step · ‖Aᴴy‖∞, on clean data.
_LEVEL_WITH_TRANSPORT, _LEVEL_WITHOUT = 0.1, 5.0
# After this many iterations the support mostly holds every spike.
_FIRST_FIT = 20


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
        noise: The noise's standard deviation. By default a convolution estimates it; 0 means none.
        nonneg: Keep x ≥ 0.
        penalty: Another norm in place of ‖x‖₁.

    Example:
        >>> problem = tr.problems.blurred_spikes(sigma=2)
        >>> x = tr.FPCBregman(problem.operator)(problem.y)
        >>> bool(tr.metrics.relative_error(x, problem.x) < 1e-3)
        True
    """

    threshold: Setting
    noise: Setting
    _step_gain = 1.8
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
        penalty: Penalty | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> None:
        super().__init__(
            operator, step=step, nonneg=nonneg, penalty=penalty, max_iter=max_iter, tol=tol
        )
        self._keep("threshold", threshold, or_zero=True)
        self._keep("noise", noise, or_zero=True)
        self.inner_steps = require_count(inner_steps, "inner_steps")
        if self.inner_steps % 2:  # an odd number of overshoots adds up, instead of cancelling
            self._step_gain = 1.2

    def init(self, y: Tensor, x0: Tensor | None = None) -> BregmanState:
        y = self._data(y)
        return self._begin(y, x0, self._noise_level(y) if self.noise is None else self.noise)

    def _begin(self, y: Tensor, x0: Tensor | None, noise: float | Tensor) -> BregmanState:
        scales = self._scales(y)
        noise = each_problem(noise, scales.peak, "noise")
        noise_peak = self._noise_peak(noise, scales.correlation)
        unit = scales.step * scales.peak
        if self.threshold is not None:
            threshold = least = each_problem(self.threshold, unit, "threshold")
        else:
            threshold = unit * self._default_level(batch.ratio(noise_peak, scales.peak))
            least = torch.maximum(threshold / steering.MOST_LOWERING, 4 * scales.step * noise_peak)
        fields = self._threshold_fields(y, x0, scales, threshold)
        if self.transport and self.dt is None:
            # Transport also moves the threshold's own worth of mass, so a higher one needs less dt.
            fields["dt"] = fields["dt"] * batch.ratio(
                _LEVEL_WITH_TRANSPORT * unit, torch.maximum(threshold, _LEVEL_WITH_TRANSPORT * unit)
            )
        noise_norm = self._noise_norm(noise, y)
        # An estimate may be too high, and stopping early costs more than stopping late.
        fields["floor"] = noise_norm * (0.9 if self.noise is None else 1.0)
        # x would stay 0 until this many Bregman updates had added up to the default threshold.
        idle = _LEVEL_WITHOUT if self.threshold is None and x0 is None and not self.transport else 0
        return BregmanState(
            **fields,
            excess=idle * y,
            noise_norm=noise_norm,
            unit=unit.detach(),
            least_threshold=least.detach(),
            best=fields["x"],
            best_misfit=torch.full_like(unit, torch.inf),
            best_iteration=fields["steps"],
        )

    def step(self, state: BregmanState) -> BregmanState:
        z, residual = state.extrapolated()
        state = self._descend(state, z, self.operator.adjoint(residual - state.excess))
        if state.iteration % self.inner_steps == 0:
            state = replace(state, excess=state.excess - state.residual)
        if state.feedback is not None:
            state = replace(
                state,
                excess=state.excess - batch.per_problem(state.feedback, state.y) * state.residual,
            )
        return replace(state, gap=state.misfit)

    def _default_level(self, noise_share: Tensor) -> Tensor:
        if not self.transport:
            return torch.full_like(noise_share, _LEVEL_WITHOUT)
        # Under noise, a higher threshold makes x sparse before the residual is down to the noise.
        return (16 * noise_share).clamp(_LEVEL_WITH_TRANSPORT**2, 4).sqrt()

    def _recipe(self) -> Recipe:
        return Recipe(self.nonneg, self.limiter, inner_steps=self.inner_steps)

    @property
    def _period(self) -> int:
        """The iterations between reviews: a whole number of inner loops."""
        return self.inner_steps * -(-(50 if self.transport else 500) // self.inner_steps)

    @property
    def _tries_exact_fit(self) -> bool:
        return self.tol > 0 and self.transport and self.threshold is None and not self.penalty

    def _next_review(self, state: BregmanState) -> int:
        iteration = state.iteration
        if self._tries_exact_fit and iteration < _FIRST_FIT:
            return _FIRST_FIT
        return iteration - iteration % self._period + self._period

    def _review(self, state: BregmanState) -> BregmanState:
        reviews, between = divmod(state.iteration, self._period)
        if self._tries_exact_fit and reviews.bit_count() <= 1:  # ever more rarely
            state = finish_on_support(self.operator, state, state.noise_norm == 0, self.tol)
        if between:
            return state
        if self.noise is None and (noise := steering.hidden_noise(self, state)).any():
            if self.threshold is None:  # it was chosen for clean data: start again from x
                fresh = replace(
                    self._begin(state.y, state.x, noise),
                    iteration=state.iteration,
                    steps=state.steps,
                    best_iteration=state.steps,
                )
            else:
                fresh = replace(state, noise_norm=self._noise_norm(noise, state.y))
            return fresh.where(noise > 0, self._steer(state))
        return self._steer(state)

    def _steer(self, state: BregmanState) -> BregmanState:
        return steering.review(self.operator, state, self.inner_steps, may_stop=self.tol > 0)


class PDEFPCBregman(FPCBregman):
    """`FPCBregman` with a transport step that moves mass towards the true spikes.

    With p = Aᴴ(Ax − b), each iteration is x ← shrink(transport(x − step · p, p, dt), threshold).
    With the default threshold and clean data it also tries an exact fit on the support found so
    far, and stops if that is sparse and within `tol`. The other arguments are those of
    `FPCBregman`.

    Args:
        dt: The transport's time step; by default it follows the data and the kernel's slope.
        limiter: Keep signs and ‖x‖₁ for any dt. False gives the paper's scheme.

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
        penalty: Penalty | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> None:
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
        )
        self._set_transport(True, dt, limiter)
