"""Nonlinear conjugate gradients for a smoothed ℓp prior."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.operators import FiniteDifference, Operator
from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask
from torchrecon.ops.krylov import minimal_residual
from torchrecon.ops.linear import implicit_change
from torchrecon.solvers import smoothing as schedule
from torchrecon.solvers.base import Solver
from torchrecon.solvers.image_noise import warn_if_noise_is_unknown, with_image_noise
from torchrecon.solvers.problem import Problem, Setting
from torchrecon.solvers.state import State, Status
from torchrecon.terms.lp import SmoothedLp, power, squared

_ARMIJO = 1e-4
_LONGEST = 4
# The most steps of the linear solve for a gradient.
_LINEAR_STEPS = 1000


@dataclass(frozen=True, kw_only=True)
class DescentState(schedule.SmoothedState):
    """Adds the search direction."""

    z: Tensor  # Dx
    gradient: Tensor
    direction: Tensor
    anchor: Tensor  # the cost also has anchor_weight · ‖x − anchor‖² / 2
    anchor_weight: Tensor | None = None
    recent: Tensor  # and temporal_weight · ‖x − recent‖₁, smoothed as the prior is
    temporal_weight: Tensor | None = None
    # A factor on the step length, and an addition to β.
    step: Tensor
    momentum: Tensor


class NonlinearCG(Solver[DescentState]):
    """Minimise ½‖Ax − y‖² + λ Σ (|Dx|² + smoothing)^(p/2): an image from few measurements.

    It takes Hestenes–Stiefel directions and backtracks. The smoothing and λ start as high as the
    start's error suggests, and come down. y has the shape (*batch, *data shape). A problem has
    converged when no entry of the gradient exceeds tol · λ · smoothing^((p − 1)/2).

    Args:
        lam, smoothing: By default they follow the data, and stay higher for an image that is noisy
            or has more edges than the measurements can locate.
        transform: D; finite differences by default.
        noise: The noise's standard deviation, from which both defaults follow. It is found if y
            is an image, unless `tol` is 0; otherwise a warning asks for it, and 0 means none.

    Example:
        >>> A, x = tr.RudinShapiro((64, 64), 0.2), tr.problems.moving_disc(1)[0]
        >>> bool(tr.metrics.psnr(tr.NonlinearCG(A)(A(x)), x) > 55)
        True
    """

    lam: Setting
    smoothing: Setting
    noise: Setting
    _default_max_iter = 3000
    _default_tol = 0.03

    def __init__(
        self,
        operator: Operator,
        lam: Setting = None,
        p: float = 0.7,
        smoothing: Setting = None,
        *,
        transform: Operator | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        noise: Setting = None,
    ) -> None:
        super().__init__(operator, max_iter=max_iter, tol=tol)
        self._keep("lam", lam)
        self._keep("noise", noise, or_zero=True)
        self._keep("smoothing", smoothing)
        self.prior = SmoothedLp(FiniteDifference(self._ndim) if transform is None else transform, p)
        if self.prior.transform.ndim > self._ndim:
            raise ValueError(
                f"transform acts on {self.prior.transform.ndim} axes, but the unknown has "
                f"{self._ndim}"
            )

    def init(self, y: Tensor, x0: Tensor | None = None) -> DescentState:
        return self._begin(y, x0, estimates_noise=self.tol > 0)

    def _first_layer(self, y: Tensor, x0: Tensor | None) -> DescentState:
        return self._begin(self._finite_data(y), x0, estimates_noise=False)

    def _begin(self, y: Tensor, x0: Tensor | None, estimates_noise: bool) -> DescentState:
        problem = Problem.of(self.operator, self._data(y))
        if self.noise is not None or (estimates_noise and self.lam is None):
            problem = problem.with_noise(self.noise)
            if can_ask(problem.noise, None) and not problem.is_noise_known.all():
                problem = with_image_noise(problem)
                warn_if_noise_is_unknown(problem, "none is assumed")
        start = self._first_state(problem.y, problem.correlation, x0)
        x = start.x
        zero = torch.zeros_like(problem.peak)
        smoothed = schedule.with_first_levels(start, problem, self.prior, self.lam, self.smoothing)
        return smoothed.extended(
            DescentState,
            scale=zero + 1,
            z=self.prior.transform(x),
            gradient=torch.zeros_like(x),
            direction=torch.zeros_like(x),
            anchor=x,
            recent=x,
            step=zero + 1,
            momentum=zero,
        )

    def step(self, state: DescentState) -> DescentState:
        prior = self.prior
        ndim = self._ndim
        base = prior._base(state.z, state.smoothing)
        weights = batch.per_problem(state.lam, base) * prior._weights(base)
        gradient = self.operator.adjoint(state.residual) + prior.transform.adjoint(
            weights * state.z
        )
        if state.anchor_weight is not None:
            strain = state.x - state.anchor
            gradient = gradient + batch.per_problem(state.anchor_weight, strain) * strain
        temporal = None  # the weights of that term's majorizer
        if state.temporal_weight is not None:
            change = state.x - state.recent
            temporal = prior._base(change, state.smoothing).rsqrt()
            temporal = batch.per_problem(state.temporal_weight, change) * temporal
            gradient = gradient + temporal * change
        turn = gradient - state.gradient
        beta = batch.ratio(batch.dot(gradient, turn, ndim), batch.dot(state.direction, turn, ndim))
        direction = (
            batch.per_problem(beta.clamp(0, 2) + state.momentum, turn) * state.direction - gradient
        )
        uphill = batch.per_problem(batch.dot(gradient, direction, ndim) >= 0, turn)
        direction = torch.where(uphill, -gradient, direction)
        image = self.operator(direction)
        dz = prior.transform(direction)
        curvature = batch.dot(image, image, self._data_ndim)
        if state.anchor_weight is not None:
            curvature = curvature + state.anchor_weight * batch.dot(direction, direction, ndim)
        if temporal is not None:
            curvature = curvature + batch.dot(temporal * direction, direction, ndim)
        slope = batch.dot(gradient, direction, ndim)
        length = state.step * self._backtrack(state, base, weights, slope, curvature, dz)
        residual = state.residual.addcmul(batch.per_problem(length, image), image)
        prior_gradient = state.lam * state.smoothing ** ((prior.p - 1) / 2)
        state = replace(
            state,
            x=state.x.addcmul(batch.per_problem(length, direction), direction),
            z=state.z.addcmul(batch.per_problem(length, dz), dz),
            residual=residual,
            gradient=gradient,
            direction=direction,
            iteration=state.iteration + 1,
            misfit=batch.norm(residual.detach(), self._data_ndim),
            gap=(batch.norm(gradient, ndim, torch.inf) / prior_gradient).detach(),
        )
        return schedule.narrowed(state, base, prior.p, self.tol, self.lam, self.smoothing)

    def _completed(self, state: DescentState, y: Tensor) -> DescentState:
        """With the gradients of the minimum where it was reached: the iterations' are chaotic."""
        has_ended = state.code == Status.CONVERGED
        if not (state.x.requires_grad and can_ask(has_ended, None) and has_ended.any()):
            return state
        x = state.x.detach()
        lam = batch.per_problem(state.lam, x)
        gradient = self.operator.adjoint(self.operator(x) - state.y)
        gradient = gradient + lam * self.prior.gradient(x, state.smoothing)

        def hessian(v: Tensor) -> Tensor:
            of_prior = self.prior.hessian_product(x, v, state.smoothing)
            return self.operator.normal(v) + lam * of_prior

        solve = partial(minimal_residual, hessian, ndim=self._ndim, steps=_LINEAR_STEPS, tol=1e-4)
        x = x + implicit_change(gradient, solve)
        if not has_ended.all():
            x = x.where(batch.per_problem(has_ended, x), state.x)
        return replace(state, x=x, residual=self.operator(x) - state.y)

    def _objective(self, state: State) -> Tensor | None:
        if not isinstance(state, DescentState):
            return None
        return state.misfit**2 / 2 + state.lam * self.prior(state.x, state.smoothing)

    def _learnable(self) -> tuple[str, ...]:
        return ("step", "momentum", "lam")

    def _backtrack(
        self,
        state: DescentState,
        base: Tensor,
        weights: Tensor,
        slope: Tensor,
        curvature: Tensor,
        dz: Tensor,
    ) -> Tensor:
        """Halve Newton's step until the cost falls enough, as it must at the majorizer's step."""
        prior = self.prior
        axes = base.ndim - state.lam.ndim
        cross = (state.z.conj() * dz).real
        square = squared(dz)
        bound = curvature + batch.dot(weights, square, axes)
        exact = bound + (prior.p - 2) * batch.dot(weights, cross * cross / base, axes)
        safe = batch.ratio(-slope, bound)
        length = batch.ratio(-slope, torch.maximum(exact, bound / _LONGEST))
        for _ in range(_LONGEST // 2):
            if can_ask(length) and (length < 1.9 * safe).all():  # the majorizer vouches for these
                break
            t = batch.per_problem(length, base)
            growth = (1 + t * (2 * cross + t * square) / base).clamp(min=1e-30)
            of_prior = batch.dot(weights * base, power(growth, prior.p / 2) - 1, axes) / prior.p
            of_fit = length * (slope - batch.dot(weights, cross, axes) + length * curvature / 2)
            is_enough = (of_fit + of_prior <= _ARMIJO * length * slope) | (length < 1.9 * safe)
            length = torch.where(is_enough, length, length / 2)
        return length
