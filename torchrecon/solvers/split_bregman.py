"""The split Bregman method (Goldstein and Osher, 2009)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.operators import FiniteDifference, Operator, as_operator
from torchrecon.operators.difference import CircularDifference
from torchrecon.operators.normal_equations import NormalEquations, SpectralFits, grid_axes
from torchrecon.ops import batch
from torchrecon.ops.dispatch import is_traced
from torchrecon.ops.total_variation import Split, split_update, total_variation
from torchrecon.solvers import risk
from torchrecon.solvers.base import Solver
from torchrecon.solvers.image_noise import warn_if_noise_is_unknown, with_image_noise
from torchrecon.solvers.loop import Block, Stretch, by_steps
from torchrecon.solvers.problem import L1, Problem, Setting, each_problem
from torchrecon.solvers.state import State
from torchrecon.terms.proximal import PenaltyLike, as_penalty

# A stored `Unrolled` net holds factors on these, so changing one would change its output.
_RELAXATION = 1.7
# The first x is a smooth fit with this ρ over ‖A‖²/‖D‖². Its range is so many standard deviations.
_FIRST_RHO = 0.2
_RANGE = 4.0
# The threshold over that range, for differences along two axes.
_THRESHOLD = 0.06
# The first guess of λ over σ²/range.
_LAM = 8.0
# The noise over the range of y: the least, and what is assumed where it cannot be found.
_LEAST_NOISE = 5e-4
_ASSUMED_NOISE = 0.01
# A denoiser's level falls from this share of the range to this many times the noise. Any lower,
# and it would keep coloured noise, which the iteration amplifies.
_FIRST_LEVEL = 0.4
_LAST_LEVEL = 1.4
# ρ/‖A‖² at that last level. Before, it is lower by the square of the level.
_DENOISER_RHO = 0.2
_DENOISER_STEPS = 10
# The share of b that its next step keeps. With all of it, a wrong ρ costs several decibels.
_KEPT = 0.4

# The steps of conjugate gradients in an iteration, where no FFT gives x.
_INNER_STEPS = 2
# The iterations at each λ of the search, after twice as many at the first.
_SEARCH_STEPS = 8


@dataclass(frozen=True, kw_only=True)
class SplitState(State):
    """Adds z, which stands in for Dx, and the Bregman variable b."""

    problem: Problem
    equations: NormalEquations
    fit: Tensor  # the last solution of the normal equations
    z: Tensor
    b: Tensor
    spread: Tensor  # Dᴴ(z − b), and the same for x ≥ 0
    negative: Tensor | None  # the Bregman variable of x ≥ 0
    threshold: Tensor  # λ/ρ, or a denoiser's level
    rho: Tensor
    # For a denoiser: its first level over its last, the iterations between them,
    # and what a net adds to the share of b that is kept.
    level_ratio: Tensor
    length: int
    feedback: Tensor | None = None

    @property
    def lam(self) -> Tensor:
        return self.rho * self.threshold


class SplitBregman(Solver[SplitState]):
    """Minimise ½‖Ax − y‖² + λ‖Dx‖₁: by default, restore an image by total variation.

    An iteration is x ← (AᴴA + ρDᴴD)⁻¹(Aᴴy + ρDᴴ(z − b)), then v = z + b + 1.7·(Dx − z),
    z ← shrink(v, λ/ρ) and b ← v − z. An FFT gives that inverse where the operator allows it, and
    otherwise a few steps of conjugate gradients do. y is (*batch, *data shape), real or complex.
    A problem has converged when neither the step of x nor Dx − z exceeds tol · ‖x − mean‖₂.

    Args:
        lam: λ. By default it minimises Stein's unbiased estimate of the risk, which takes about
            six times as long as the solve. Gradients treat that λ as a constant, and `Unrolled`
            takes a rule of thumb in its place.
        noise: The noise's standard deviation. It is found if y is an image without holes;
            otherwise a warning asks for it.
        transform: D. By default the penalty is the isotropic total variation, Σ ‖∇x‖₂, which joins
            the channels of a `FilterBank` or of a deepinv physics.
        nonneg: Keep x ≥ 0.
        penalty: Another norm of Dx, or a denoiser f(v, sigma) such as `LearnedShrink`. With a
            denoiser D is the identity, and sigma falls to a little above the noise in
            `max_iter` steps or in 10.

    Example:
        >>> x = tr.problems.moving_disc(1)[0]
        >>> A = tr.Convolution(tr.gaussian_kernel((1.5, 1.5)), "circular")
        >>> y = A(x) + 0.02 * torch.randn_like(x)
        >>> bool(tr.metrics.psnr(tr.SplitBregman(A)(y), x) > tr.metrics.psnr(y, x) + 6)
        True
    """

    lam: Setting
    noise: Setting
    _default_max_iter = 500
    _default_tol = 3e-3

    def __init__(
        self,
        operator: Operator,
        lam: Setting = None,
        noise: Setting = None,
        *,
        transform: Any = None,
        nonneg: bool = False,
        penalty: PenaltyLike = None,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> None:
        super().__init__(operator, max_iter=max_iter, tol=tol)
        self._keep("lam", lam)
        self._keep("noise", noise, or_zero=True)
        self.transform = None if transform is None else as_operator(transform)
        self.penalty = as_penalty(penalty)
        self.nonneg = bool(nonneg)
        self._length = max_iter or _DENOISER_STEPS
        if self.transform is not None and self.transform.ndim > self._ndim:
            raise ValueError(
                f"transform acts on {self.transform.ndim} axes, but the unknown has {self._ndim}: "
                "give the operator those axes too, as a FilterBank has for its channels"
            )

    def init(self, y: Tensor, x0: Tensor | None = None) -> SplitState:
        state, noise = self._begin(y, x0)
        if self.lam is None and not self._denoises:
            state = replace(state, rho=self._least_risky_rho(state, noise))
        return state

    def step(self, state: SplitState) -> SplitState:
        if self._denoises:
            return self._denoised(state)
        state = self._with_fit(state, _next_fit(state, state.problem.correlation))
        return self.moved_to(state, state.fit.relu() if self.nonneg else state.fit)

    def _fused_block(self, state: SplitState, stretch: Stretch) -> Block[SplitState] | None:
        """Where an FFT gives x, its spectrum gives the misfit too, and A is applied only once."""
        is_plain = type(self).step is SplitBregman.step and not (self._denoises or self.nonneg)
        if not (is_plain and state.equations.is_exact) or is_traced(state.residual, state.rho):
            return None
        fits = SpectralFits(state.equations, state.rho, state.x, state.residual)

        def step(state: SplitState) -> SplitState:
            x, misfit = fits.nearest(state.spread)
            return replace(self._with_fit(state, x), x=x, misfit=misfit)

        block = by_steps(step, state, stretch)
        moved = self.moved_to(block.state, block.state.x)
        return block._replace(state=replace(moved, iteration=block.state.iteration))

    def _with_fit(self, state: SplitState, x: Tensor) -> SplitState:
        """With the z and the b that follow from this solution of the normal equations."""
        z, b, spread, mismatch = self._split(state, x, _RELAXATION)
        negative = state.negative
        if negative is not None:
            mismatch = mismatch + batch.norm((-x.detach()).relu(), self._ndim)
            spread = spread + (x + negative).abs()
            negative = -(-x - negative).relu()
        move = batch.norm((x - state.fit).detach(), self._ndim)
        gap = move.maximum(mismatch / self._transform_norm(state.equations, x.detach()))
        return replace(state, fit=x, z=z, b=b, spread=spread, negative=negative, gap=gap)

    def _split(self, state: SplitState, x: Tensor, relaxation: float) -> Split:
        transform = state.equations.transform
        assert transform is not None
        if isinstance(transform, CircularDifference):
            return split_update(x, state.z, state.b, state.threshold, relaxation, transform.ndim)
        change = transform(x) - state.z
        v = state.z + state.b + relaxation * change
        ndim = v.ndim - state.rho.ndim
        z = (self.penalty or L1).prox(v, batch.per_problem(state.threshold, v), ndim)
        return Split(z, v - z, transform.adjoint(2 * z - v), batch.norm(change.detach(), ndim))

    def _denoised(self, state: SplitState) -> SplitState:
        """One step of plug-and-play: a fit to the data near z, and then the denoiser."""
        assert self.penalty is not None
        left = max(1 - state.iteration / (state.length - 1), 0) if state.length > 1 else 0
        level = state.threshold * state.level_ratio**left
        rho = state.rho * state.level_ratio ** (-2 * left)
        kept = (
            _KEPT if state.feedback is None else _KEPT + batch.per_problem(state.feedback, state.b)
        )
        b = kept * state.b
        target = state.problem.correlation + batch.per_problem(rho, state.x) * (state.x - b)
        fit = state.equations.solve(target, rho, state.fit)
        x = self.penalty.prox(fit + b, batch.per_problem(level, fit), self._ndim)
        x = x.relu() if self.nonneg else x
        state = replace(self.moved_to(state, x), fit=fit, b=fit + b - x)
        return replace(state, gap=state.floor) if left == 0 else state

    def _begin(self, y: Tensor, x0: Tensor | None) -> tuple[SplitState, Tensor]:
        """The first state, with a rule of thumb for λ, and the noise that it assumes."""
        problem = self._problem(y)
        like = problem.correlation
        norm = problem.norm.where(problem.norm > 0, 1) * torch.ones_like(problem.peak)
        differences = CircularDifference(len(grid_axes(self.operator)))
        smooth = NormalEquations(self.operator, like, differences)
        x = smooth.solve(like, _FIRST_RHO * norm**2 / differences.norm(like) ** 2, None, 20)
        deviation = _deviation(x, self._ndim)
        span = _RANGE * deviation / (x.numel() / deviation.numel()) ** 0.5
        start = self._first_state(problem.y, like, x if x0 is None else x0)
        noise = problem.noise.where(problem.is_noise_known, _ASSUMED_NOISE * norm * span)
        noise = noise.maximum(_LEAST_NOISE * norm * span)

        transform = self._transform(differences)
        equations = smooth
        if transform is not differences or self.nonneg:
            extra = self.nonneg and not self._denoises
            equations = NormalEquations(self.operator, like, transform, extra)
        z = start.x if transform is None else transform(start.x)
        if self._denoises:
            threshold = _LAST_LEVEL * noise / norm
            rho = _DENOISER_RHO * norm**2
        else:
            gain = self._transform_norm(equations, like) / 8**0.5
            threshold = _THRESHOLD * gain * span
            lam = _LAM * noise**2 / (gain * span) if self.lam is None else self.lam
            rho = each_problem(lam, problem.peak, "lam") / threshold
        state = start.extended(
            SplitState,
            problem=problem,
            scale=deviation.detach(),
            floor=deviation.detach() * self._denoises,
            equations=equations,
            fit=start.x,
            z=z,
            b=torch.zeros_like(z),
            spread=z if transform is None else transform.adjoint(z) + self.nonneg * start.x,
            negative=torch.zeros_like(x) if self.nonneg else None,
            threshold=threshold,
            rho=rho,
            level_ratio=_level_ratio(x, span, threshold, self._ndim),
            length=self._length,
        )
        if not self._denoises:  # with z = Dx, a first step under a large ρ would hardly move
            state = replace(self._with_fit(state, start.x), gap=state.gap)
        return state, noise

    @torch.no_grad()
    def _least_risky_rho(self, state: SplitState, noise: Tensor) -> Tensor:
        problem = state.problem
        data, probe = risk.with_a_probe(problem, noise)
        correlation = self.operator.adjoint(data)
        fields = "fit", "z", "b", "spread", "threshold", "rho"
        twice: dict[str, Any] = {name: torch.stack([getattr(state, name)] * 2) for name in fields}
        pair = replace(state, **twice)

        def risk_at(rho: Tensor) -> Tensor:
            nonlocal pair
            pair = replace(pair, rho=torch.stack([rho, rho]))
            for _ in range(_SEARCH_STEPS):
                pair = self._with_fit(pair, _next_fit(pair, correlation))
            return risk.risk(problem, self.operator(pair.fit), probe, noise)

        risk_at(state.rho)
        return risk.minimiser(risk_at, state.rho)

    def _problem(self, y: Tensor) -> Problem:
        problem = Problem.of(self.operator, self._data(y), nonneg=self.nonneg)
        if self.nonneg and problem.correlation.is_complex():
            raise ValueError("the unknown is complex, so it has no sign: leave out nonneg")
        if self._denoises and (self.lam is not None or self.transform is not None):
            raise ValueError("a denoiser follows the noise alone: leave out lam and transform")
        if self.noise is not None:
            return problem.with_noise(self.noise)
        if self.lam is None:
            problem = with_image_noise(problem)
            warn_if_noise_is_unknown(problem, "1% of the data's range is assumed")
        return problem

    @property
    def _denoises(self) -> bool:
        return self.penalty is not None and not self.penalty._is_a_norm

    def _transform(self, differences: Operator) -> Operator | None:
        if self._denoises or self.transform is not None:
            return self.transform
        return differences if self.penalty is None else FiniteDifference(differences.ndim)

    def _transform_norm(self, equations: NormalEquations, like: Tensor) -> Tensor:
        assert equations.transform is not None
        return equations.transform.norm(like)

    def _objective(self, state: SplitState) -> Tensor | None:
        transform = state.equations.transform
        if transform is None:
            return None
        if isinstance(transform, CircularDifference):
            size = total_variation(state.x, transform.ndim, self._ndim)
        else:
            size = (self.penalty or L1).value(transform(state.x), state.z.ndim - state.rho.ndim)
        return state.misfit**2 / 2 + state.lam * size

    def _learnable(self) -> tuple[str, ...]:
        return ("threshold", "rho", "feedback") if self._denoises else ("threshold", "rho")

    def _first_layer(self, y: Tensor, x0: Tensor | None) -> SplitState:
        return self._begin(self._finite_data(y), x0)[0]


def _next_fit(state: SplitState, correlation: Tensor) -> Tensor:
    """(AᴴA + ρDᴴD)⁻¹(Aᴴy + ρDᴴ(z − b)), for this Aᴴy."""
    target = correlation.addcmul(batch.per_problem(state.rho, correlation), state.spread)
    return state.equations.solve(target, state.rho, state.fit, _INNER_STEPS)


def _level_ratio(x: Tensor, span: Tensor, last: Tensor, ndim: int) -> Tensor:
    """A denoiser's first level over its last. The rounding that 1/ρ amplifies stays below it."""
    rounding = torch.finfo(span.dtype).eps * batch.norm(x.detach(), ndim, torch.inf)
    most = _DENOISER_RHO * last.detach() / rounding
    return (_FIRST_LEVEL * span / last).minimum(most).clamp(min=1)


def _deviation(x: Tensor, ndim: int) -> Tensor:
    """‖x − mean‖₂, and for a constant x a small share of its norm, or 1."""
    centred = x - batch.per_problem(batch.flatten(x, ndim).mean(-1), x)
    size = batch.norm(centred, ndim).maximum(1e-3 * batch.norm(x, ndim))
    return size.where(size > 0, 1)
