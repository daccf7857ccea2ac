"""Nonlinear conjugate gradients for a smoothed ℓp prior."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrecon.operators import FiniteDifference, Operator
from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask
from torchrecon.solvers.base import Setting, Solver, each_problem
from torchrecon.solvers.state import State
from torchrecon.terms.lp import SmoothedLp, power, squared

# The default smoothing over the mean square of x, and the prior's curvature on flat ground over
# ‖A‖².
_SMOOTHING, _STIFFNESS = 3e-5, 0.1
# The first smoothing over the square of the largest error that the start is thought to have.
_FIRST_SMOOTHING = 0.005
# The smoothing falls by this factor whenever the gradient is below this share of the prior's pull.
_NARROWING, _SETTLED = 0.5, 0.3
# More edges than this share of the measurements cannot be located, so narrowing would invent them.
_CROWDED = 1.0
_ARMIJO, _LONGEST = 1e-4, 4


@dataclass(frozen=True, kw_only=True)
class DescentState(State):
    """Adds the search direction, and λ and the smoothing as they are and as they will end."""

    z: Tensor  # Dx
    gradient: Tensor
    direction: Tensor
    lam: Tensor
    least_lam: Tensor
    smoothing: Tensor
    least_smoothing: Tensor
    anchor: Tensor  # the cost also has anchor_weight · ‖x − anchor‖² / 2
    anchor_weight: Tensor | None = None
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

    Example:
        >>> A, x = tr.RudinShapiro((64, 64), 0.2), tr.problems.moving_disc(1)[0]
        >>> bool(tr.metrics.psnr(tr.NonlinearCG(A)(A(x)), x) > 55)
        True
    """

    lam: Setting
    smoothing: Setting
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
    ) -> None:
        super().__init__(operator, max_iter=max_iter, tol=tol)
        self._keep("lam", lam)
        self._keep("smoothing", smoothing)
        self.prior = SmoothedLp(FiniteDifference(self._ndim) if transform is None else transform, p)
        if self.prior.transform.ndim > self._ndim:
            raise ValueError(
                f"transform acts on {self.prior.transform.ndim} axes, but the unknown has "
                f"{self._ndim}"
            )

    def init(self, y: Tensor, x0: Tensor | None = None) -> DescentState:
        y, operator, prior = self._data(y), self.operator, self.prior
        fields = self._first_fields(y, like := operator._unknown(y), x0)
        x, zero = fields["x"], torch.zeros_like(fields["misfit"])
        lipschitz = operator.norm(like) ** 2
        count = min(math.prod(like.shape[zero.ndim :]), math.prod(y.shape[zero.ndim :]))
        mean_square = batch.ratio(fields["scale"] ** 2, lipschitz * count)
        mean_square = torch.where(mean_square > 0, mean_square, 1)
        least = each_problem(
            _SMOOTHING * mean_square if self.smoothing is None else self.smoothing,
            zero,
            "smoothing",
        )
        # The best multiple of the gradient stands in for the error of the start.
        slope = operator.adjoint(fields["residual"])
        reach = batch.ratio(fields["misfit"], batch.norm(slope, self._ndim)) ** 2 * batch.norm(
            slope, self._ndim, torch.inf
        )
        reach = reach * math.prod(like.shape[zero.ndim :]) / count
        smoothing = (
            (_FIRST_SMOOTHING * reach**2)
            .detach()
            .clamp(least, torch.maximum(least, 10 * mean_square))
        )
        stiffness = _STIFFNESS * lipschitz * 8 / prior.transform.norm(like) ** 2 / prior.p
        least_lam = each_problem(
            stiffness * least ** (1 - prior.p / 2) if self.lam is None else self.lam, zero, "lam"
        )
        lam = torch.maximum(least_lam, stiffness * smoothing ** (1 - prior.p / 2))
        fields["scale"] = zero + 1
        return DescentState(
            **fields,
            z=prior.transform(x),
            gradient=torch.zeros_like(x),
            direction=torch.zeros_like(x),
            lam=lam,
            least_lam=least_lam,
            smoothing=smoothing,
            least_smoothing=least,
            anchor=x,
            step=zero + 1,
            momentum=zero,
        )

    def step(self, state: DescentState) -> DescentState:
        prior, ndim = self.prior, self._ndim
        base = prior._base(state.z, state.smoothing)
        weights = batch.per_problem(state.lam, base) * prior._weights(base)
        gradient = self.operator.adjoint(state.residual) + prior.transform.adjoint(
            weights * state.z
        )
        if state.anchor_weight is not None:
            gradient = gradient + batch.per_problem(state.anchor_weight, gradient) * (
                state.x - state.anchor
            )
        turn = gradient - state.gradient
        beta = batch.ratio(
            batch.dot(gradient, turn, ndim), batch.dot(state.direction, turn, ndim)
        ).clamp(0, 2)
        direction = batch.per_problem(beta + state.momentum, turn) * state.direction - gradient
        uphill = batch.per_problem(batch.dot(gradient, direction, ndim) >= 0, turn)
        direction = torch.where(uphill, -gradient, direction)
        image, dz = self.operator(direction), prior.transform(direction)
        length = state.step * self._backtrack(state, base, weights, gradient, direction, image, dz)
        x, residual, z = (
            now.addcmul(batch.per_problem(length, now), way)
            for now, way in ((state.x, direction), (state.residual, image), (state.z, dz))
        )
        pull = state.lam * state.smoothing ** ((prior.p - 1) / 2)
        return self._narrow(
            replace(
                state,
                x=x,
                residual=residual,
                z=z,
                gradient=gradient,
                direction=direction,
                iteration=state.iteration + 1,
                misfit=batch.norm(residual.detach(), self._data_ndim),
                gap=(batch.norm(gradient, ndim, torch.inf) / pull).detach(),
            ),
            base,
        )

    def _learnable(self) -> tuple[str, ...]:
        return ("step", "momentum", "lam")

    def _backtrack(
        self,
        state: DescentState,
        base: Tensor,
        weights: Tensor,
        gradient: Tensor,
        direction: Tensor,
        image: Tensor,
        dz: Tensor,
    ) -> Tensor:
        """Halve Newton's step until the cost falls enough, as it must at the majorizer's step."""
        prior, axes = self.prior, base.ndim - state.lam.ndim
        slope, curvature = (
            batch.dot(gradient, direction, self._ndim),
            batch.dot(image, image, self._data_ndim),
        )
        if state.anchor_weight is not None:
            curvature = curvature + state.anchor_weight * batch.dot(
                direction, direction, self._ndim
            )
        cross, square = (state.z.conj() * dz).real, squared(dz)
        bound = curvature + batch.dot(weights, square, axes)
        exact = bound + (prior.p - 2) * batch.dot(weights, cross * cross / base, axes)
        safe = batch.ratio(-slope, bound)
        length = batch.ratio(-slope, torch.maximum(exact, bound / _LONGEST))
        for _ in range(_LONGEST // 2):
            if can_ask(length) and (length < 1.9 * safe).all():  # the majorizer vouches for these
                break
            t = batch.per_problem(length, base)
            rise = (
                power((1 + t * (2 * cross + t * square) / base).clamp(min=1e-30), prior.p / 2) - 1
            )
            change = (
                length * (slope - batch.dot(weights, cross, axes) + length * curvature / 2)
                + batch.dot(weights * base, rise, axes) / prior.p
            )
            length = torch.where(
                (change <= _ARMIJO * length * slope) | (length < 1.9 * safe), length, length / 2
            )
        return length

    def _narrow(self, state: DescentState, base: Tensor) -> DescentState:
        """Lower the smoothing and λ of the problems that have settled."""
        settled = state.gap <= (4 * self.tol * state.scale).clamp(min=_SETTLED)
        unfinished = (state.smoothing > state.least_smoothing) | (state.lam > state.least_lam)
        state = replace(state, gap=torch.where(unfinished, torch.inf, state.gap))
        if can_ask(settled) and not (settled & unfinished).any():
            return state
        edges = batch.flatten(
            base > batch.per_problem(2 * state.smoothing, base), base.ndim - settled.ndim
        ).sum(-1)
        crowded = settled & (edges > _CROWDED * self.operator._measurements(state.y))
        least = torch.where(
            crowded & (self.smoothing is None), state.smoothing, state.least_smoothing
        )
        least_lam = torch.where(
            crowded & (self.smoothing is None and self.lam is None), state.lam, state.least_lam
        )
        factor = torch.where(settled, _NARROWING, 1).to(least)
        return replace(
            state,
            least_smoothing=least,
            least_lam=least_lam,
            smoothing=torch.maximum(least, factor * state.smoothing),
            lam=torch.maximum(least_lam, factor ** (1 - self.prior.p / 2) * state.lam),
        )
