"""Nonlinear conjugate gradients for a smoothed ℓp prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.operators import FiniteDifference, Operator
from torchrecon.operators.window import WithMargin
from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask
from torchrecon.ops.krylov import minimal_residual
from torchrecon.ops.linear import implicit_change
from torchrecon.solvers import smoothing as schedule
from torchrecon.solvers.base import Solver, with_parts
from torchrecon.solvers.image_problem import (
    ImageProblem,
    measured_problem,
    plain_problem,
    warned_if_noise_is_unknown,
)
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.problem import Noise, Problem, Setting
from torchrecon.solvers.split_bregman import BOUNDARY_CHECK, trial_fit
from torchrecon.solvers.state import State, Status
from torchrecon.terms.data import DataTerm, data_of_scene
from torchrecon.terms.lp import SmoothedLp, power, squared

_ARMIJO = 1e-4
_LONGEST = 4
# The most steps of the linear solve for a gradient.
_LINEAR_STEPS = 1000


@dataclass(frozen=True, kw_only=True)
class DescentState(schedule.SmoothedState):
    """Adds the scene, of which x is the frame, and the search direction."""

    term: DataTerm
    prior: SmoothedLp  # of the scene
    scene: Tensor
    is_free: Tensor | float  # 0 where the scene is known to be dark
    z: Tensor  # D·scene
    gradient: Tensor
    direction: Tensor
    anchor: Tensor  # the cost also has anchor_weight · ‖scene − anchor‖² / 2
    anchor_weight: Tensor | None = None
    recent: Tensor  # and temporal_weight · ‖scene − recent‖₁, smoothed as the prior is
    temporal_weight: Tensor | None = None
    # A factor on the step length, and an addition to β.
    step: Tensor
    momentum: Tensor


class NonlinearCG(Solver[DescentState]):
    """Minimise ½‖Ax − y‖² + λ Σ (|Dx|² + smoothing)^(p/2): an image from few measurements.

    It takes Hestenes–Stiefel directions and backtracks. The smoothing and λ start as high as the
    start's error suggests, and come down. y has the shape (*batch, *data shape). A problem has
    converged when no entry of the gradient exceeds tol · λ · smoothing^((p − 1)/2). Borders,
    shot noise and saturated samples are treated as in `SplitBregman`.

    Args:
        lam, smoothing: By default they follow the data, and stay higher for an image that is noisy
            or has more edges than the measurements can locate.
        transform: D; finite differences by default.
        noise: A standard deviation or a `NoiseModel`, from which both defaults follow. It is found
            in images and in k-space, unless `tol` is 0; otherwise a warning asks for it, and 0
            means none.

    Example:
        >>> A, x = tr.RudinShapiro((64, 64), 0.2), tr.problems.moving_disc(1)[0]
        >>> bool(tr.metrics.psnr(tr.NonlinearCG(A)(A(x)), x) > 55)
        True
    """

    lam: Setting
    smoothing: Setting
    noise: Noise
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
        noise: Noise = None,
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
        start = self._first_state(problem.y, problem.correlation, x0)
        finds_noise = self.noise is None and estimates_noise and self.lam is None
        is_measured = finds_noise or self.noise is not None
        image = measured_problem(problem, self.noise) if is_measured else plain_problem(problem)
        problem, term = image.problem, image.term
        scene = term.scene_around(start.x)
        noise = problem.noise
        if finds_noise:
            start = warned_if_noise_is_unknown(start, problem, "none is assumed")
            noise = self._noise_to_allow(start, image)
        prior = self.prior
        if not term.frame.is_whole:
            residual = term.operator(scene) - problem.y
            start = replace(start, residual=residual, misfit=batch.norm(residual, self._data_ndim))
            wide = WithMargin(prior.transform, term.frame, term.frame.shape, scene)
            prior = with_parts(prior, transform=wide)
        zero = torch.zeros_like(problem.peak)
        smoothed = schedule.with_first_levels(
            start, problem, noise, self.prior, self.lam, self.smoothing
        )
        return smoothed.extended(
            DescentState,
            scale=zero + 1,
            is_noise_a_bound=image.is_noise_a_bound,
            term=term,
            prior=prior,
            scene=scene,
            is_free=term.is_free(scene),
            z=prior.transform(scene),
            gradient=torch.zeros_like(scene),
            direction=torch.zeros_like(scene),
            anchor=scene,
            recent=scene,
            step=zero + 1,
            momentum=zero,
        )

    @torch.no_grad()
    def _noise_to_allow(self, start: State, image: ImageProblem) -> Tensor:
        """The noise that was found, or more where a trial fit shows that it is too low."""
        noise = image.problem.noise
        if can_ask(noise, None) and not noise.any():
            return noise
        return trial_fit(start, image, image.term).noise.detach() * (noise > 0)

    def step(self, state: DescentState) -> DescentState:
        prior, term = state.prior, state.term
        ndim = self._ndim
        base = prior._base(state.z, state.smoothing)
        weights = batch.per_problem(state.lam, base) * prior._weights(base)
        gradient = term.operator.adjoint(term.slope(state.residual))
        gradient = gradient + prior.transform.adjoint(weights * state.z)
        if state.anchor_weight is not None:
            strain = state.scene - state.anchor
            gradient = gradient + batch.per_problem(state.anchor_weight, strain) * strain
        temporal = None  # the weights of that term's majorizer
        if state.temporal_weight is not None:
            change = state.scene - state.recent
            temporal = prior._base(change, state.smoothing).rsqrt()
            temporal = batch.per_problem(state.temporal_weight, change) * temporal
            gradient = gradient + temporal * change
        if not term.frame.is_whole:
            gradient = gradient * state.is_free
        turn = gradient - state.gradient
        beta = batch.ratio(batch.dot(gradient, turn, ndim), batch.dot(state.direction, turn, ndim))
        direction = (
            batch.per_problem(beta.clamp(0, 2) + state.momentum, turn) * state.direction - gradient
        )
        uphill = batch.per_problem(batch.dot(gradient, direction, ndim) >= 0, turn)
        direction = torch.where(uphill, -gradient, direction)
        image = term.operator(direction)
        dz = prior.transform(direction)
        curvature = batch.dot(image, term.weighted(image), self._data_ndim)
        if state.anchor_weight is not None:
            curvature = curvature + state.anchor_weight * batch.dot(direction, direction, ndim)
        if temporal is not None:
            curvature = curvature + batch.dot(temporal * direction, direction, ndim)
        slope = batch.dot(gradient, direction, ndim)
        length = state.step * self._backtrack(state, base, weights, slope, curvature, dz)
        residual = state.residual.addcmul(batch.per_problem(length, image), image)
        prior_gradient = state.lam * state.smoothing ** ((prior.p - 1) / 2)
        scene = state.scene.addcmul(batch.per_problem(length, direction), direction)
        state = replace(
            state,
            x=term.frame(scene).contiguous(),
            scene=scene,
            z=state.z.addcmul(batch.per_problem(length, dz), dz),
            residual=residual,
            gradient=gradient,
            direction=direction,
            iteration=state.iteration + 1,
            misfit=batch.norm(residual.detach(), self._data_ndim),
            gap=(batch.norm(gradient, ndim, torch.inf) / prior_gradient).detach(),
        )
        return schedule.narrowed(state, base, self.prior, self.tol, self.lam, self.smoothing)

    def _completed(self, state: DescentState, y: Tensor) -> DescentState:
        """With the gradients of the minimum where it was reached: the iterations' are chaotic."""
        has_ended = state.code == Status.CONVERGED
        if not (state.x.requires_grad and can_ask(has_ended, None) and has_ended.any()):
            return state
        term, prior, scene = state.term, state.prior, state.scene.detach()
        lam = batch.per_problem(state.lam, scene)
        residual = term.operator(scene) - state.y
        gradient = term.operator.adjoint(term.slope(residual))
        gradient = gradient + lam * prior.gradient(scene, state.smoothing)

        def hessian(v: Tensor) -> Tensor:
            of_data = term.operator.adjoint(term.hessian_product(term.operator(v), residual))
            return state.is_free * (
                of_data + lam * prior.hessian_product(scene, v, state.smoothing)
            )

        solve = partial(minimal_residual, hessian, ndim=self._ndim, steps=_LINEAR_STEPS, tol=1e-4)
        scene = scene + state.is_free * implicit_change(
            state.is_free * gradient, lambda v: solve(state.is_free * v)
        )
        if not has_ended.all():
            scene = scene.where(batch.per_problem(has_ended, scene), state.scene)
        x = term.frame(scene).contiguous()
        return replace(state, x=x, scene=scene, residual=term.operator(scene) - state.y)

    @property
    def _policies(self) -> Sequence[Policy[Any]]:
        return [BOUNDARY_CHECK] if self.lam is None and self.tol else []

    def _residual_of(self, state: DescentState) -> Tensor:
        return data_of_scene(self.operator, state.x, state.scene) - state.y

    def _objective(self, state: State) -> Tensor | None:
        if not isinstance(state, DescentState):
            return None
        of_prior = state.lam * state.prior(state.scene, state.smoothing)
        return state.term.value(state.residual, self._data_ndim) + of_prior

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
