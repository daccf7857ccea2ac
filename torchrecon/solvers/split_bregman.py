"""The split Bregman method (Goldstein and Osher, 2009)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.noise.stabilising import Anscombe
from torchrecon.operators import Operator, as_operator
from torchrecon.operators.normal_equations import NormalEquations
from torchrecon.ops import batch
from torchrecon.ops.dispatch import is_traced
from torchrecon.solvers import split_defaults as defaults
from torchrecon.solvers.base import Solver
from torchrecon.solvers.data_step import DataStep
from torchrecon.solvers.image_problem import (
    ImageProblem,
    measured_problem,
    plain_problem,
    trusted_problem,
    warned_if_noise_is_unknown,
)
from torchrecon.solvers.loop import Block, Stretch, by_steps
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.policies.boundary_check import BoundaryCheck
from torchrecon.solvers.prior_split import prior_split
from torchrecon.solvers.problem import Noise, Problem, Setting, each_problem
from torchrecon.solvers.split_state import SplitState, smooth_start, with_prior
from torchrecon.solvers.state import State
from torchrecon.terms.data import DataTerm, data_of_scene
from torchrecon.terms.proximal import PenaltyLike, as_penalty, in_frame

_RELAXATION = 1.7
# A denoiser's level falls from this share of the range to this many times the noise. Any lower,
# and it would keep coloured noise, which the iteration amplifies.
_FIRST_LEVEL = 0.4
_LAST_LEVEL = 1.4
# ρ/‖A‖² at that last level. Before, it is lower by the square of the level.
_DENOISER_RHO = 0.2
_DENOISER_STEPS = 10
# The share of b that its next step keeps. With all of it, a wrong ρ costs several decibels.
_KEPT = 0.4
# Where A loses nothing, as in denoising, b only does harm. Then none is kept, the denoiser sees
# less noise, and this is the last level.
_LAST_LEVEL_WITHOUT_LOSS = 0.9
# The steps of the data's split before each call of a denoiser, which costs far more than they do.
_DATA_STEPS = 4

# The steps of conjugate gradients in an iteration, where no FFT gives the scene.
_INNER_STEPS = 2


class SplitBregman(Solver[SplitState]):
    """Minimise ½‖Ax − y‖² + λ‖Dx‖₁: by default, restore an image by total variation.

    An iteration is x ← (AᴴA + ρDᴴD)⁻¹(Aᴴy + ρDᴴ(z − b)), then v = z + b + 1.7·(Dx − z),
    z ← shrink(v, λ/ρ) and b ← v − z. An FFT gives that inverse where the operator allows it, and
    otherwise a few steps of conjugate gradients do. y is (*batch, *data shape), real or complex.
    A problem has converged when neither the step of x nor Dx − z exceeds tol · ‖x − mean‖₂.

    Under a `Convolution` with no stated boundary, the scene beyond the frame is solved for too.
    Unless `lam` is given without `noise`, samples are weighted by their noise, and a saturated one
    counts only as a lower bound.

    Args:
        lam: λ. By default it minimises Stein's unbiased estimate of the risk, which takes about
            four times as long as the solve. Gradients treat that λ as a constant, and `Unrolled`
            takes a rule of thumb in its place.
        noise: A standard deviation or a `NoiseModel`. It is found in images, with holes or without,
            and in k-space; otherwise a warning asks for it. More is allowed for where a trial fit
            shows that it is too low, or that the kernel is not exact.
        transform: D. By default the penalty is the isotropic total variation, Σ ‖∇x‖₂, which joins
            the channels of a `FilterBank` or of a deepinv physics. `Hessian` suits smooth scenes.
        nonneg: Keep x ≥ 0.
        penalty: Another norm of Dx, or a denoiser f(v, sigma) such as `LearnedShrink`. With a
            denoiser D is the identity, and sigma falls to a little above the noise in
            `max_iter` steps or in 10.

    Example:
        >>> x = tr.problems.moving_disc(1)[0]
        >>> A = tr.Convolution(tr.gaussian_kernel((1.5, 1.5)))
        >>> y = A(x) + 0.02 * torch.randn_like(x)
        >>> bool(tr.metrics.psnr(tr.SplitBregman(A)(y), x) > tr.metrics.psnr(y, x) + 6)
        True
    """

    lam: Setting
    noise: Noise
    _default_max_iter = 500
    _default_tol = 3e-3
    _trusts_the_model = False  # see learn/migration.py

    def __init__(
        self,
        operator: Operator,
        lam: Setting = None,
        noise: Noise = None,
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
        return self._begin(y, x0, searches=True)

    def step(self, state: SplitState) -> SplitState:
        if self._denoises:
            return self._denoised(state)
        last = state.data.frame(state.scene)
        state, error, mismatch = _iterated(state)
        move = batch.norm((state.data.frame(state.scene) - last).detach(), self._ndim)
        state = replace(state, gap=move.maximum(mismatch), iteration=state.iteration + 1)
        if self.nonneg:
            return _showing(state, state.scene.relu())
        return _showing(state, state.scene, error)

    def _fused_block(self, state: SplitState, stretch: Stretch) -> Block[SplitState] | None:
        """Under a circular blur the spectrum of x gives the misfit, which saves a third FFT."""
        is_plain = type(self).step is SplitBregman.step and not (self._denoises or self.nonneg)
        if not is_plain or state.u is not None or is_traced(state.residual, state.rho):
            return None
        equations, fit = state.equations, state.equations.at(state.rho)
        if (transfer := fit.transfer) is None:
            return None
        pull, opposite = fit.pull(state.y), -equations.to_spectrum(state.y)

        def step(state: SplitState) -> SplitState:
            z, prior = _shrunk(state)
            spectrum = fit.spectrum(pull, prior)
            x = equations.from_spectrum(spectrum)
            misfit = equations.norm_from_spectrum(opposite.addcmul(transfer, spectrum))
            move = batch.norm(x - state.scene, self._ndim)
            state, mismatch = _with_scene(state, x, z)
            return replace(state, x=x, misfit=misfit, gap=move.maximum(mismatch))

        block = by_steps(step, state, stretch)
        return block._replace(state=_showing(block.state, block.state.scene))

    def _denoised(self, state: SplitState) -> SplitState:
        """One step of plug-and-play: a fit to the data near z, and then the denoiser."""
        penalty, data = self.penalty, state.data
        assert penalty is not None
        assert state.level_ratio is not None
        assert state.kept is not None
        assert state.z is not None
        left = max(1 - state.iteration / (state.length - 1), 0) if state.length > 1 else 0
        level = batch.per_problem(state.threshold * state.level_ratio**left, state.v)
        rho = state.rho * state.level_ratio ** (-2 * left)
        kept = state.kept if state.feedback is None else state.kept + state.feedback
        b = batch.per_problem(kept, state.v) * (state.v - state.z)
        scene, u, prior = state.scene, state.u, state.z - b
        data_step = DataStep(data, state.equations, rho)
        for _ in range(1 if u is None else _DATA_STEPS):
            scene, _, u = data_step(u, prior, scene)

        def denoise(v: Tensor) -> Tensor:
            prox = lambda v: penalty.prox(v, level, self._ndim)  # noqa: E731
            return prox(v) if state.anscombe is None else state.anscombe.around(prox, v)

        v = scene + b
        del b, prior, data_step  # the denoiser needs the memory
        z = in_frame(denoise, v, data.frame, data.term.is_padded)
        z = z.relu() if self.nonneg else z
        state = replace(state, scene=scene, u=u, v=v, z=z, iteration=state.iteration + 1)
        return _showing(replace(state, gap=state.floor) if left == 0 else state, z)

    def _begin(self, y: Tensor, x0: Tensor | None, searches: bool) -> SplitState:
        problem = self._problem(y)
        first = self._first_state(problem.y, problem.correlation, x0)
        image = self._as_image(problem)
        problem = image.problem
        if x0 is None:  # x and its residual are set below, so their zeros need not take memory
            first = replace(first, x=problem.correlation, residual=problem.y)
        term = replace(image.term, weights=None) if self._stabilises(image) else image.term
        if self.lam is None and not self._trusts_the_model:
            trial = trial_fit(first, image, term)
        else:
            state = smooth_start(first, problem, term)
            trial = defaults.Trial(state, defaults.first_noise(state), torch.zeros_like(state.span))
        state, noise = trial.state, trial.noise
        if self.lam is None:
            state = warned_if_noise_is_unknown(state, problem, "1% of the data's range is assumed")
        if x0 is not None:
            scene = state.data.frame.replicated(first.x)
            state = replace(state, scene=scene, u=state.data.first_u(state.data.error_of(scene)))
        if self._denoises:
            return _showing(self._with_levels(state, image, noise), state.scene)
        is_standard = not self.nonneg and self.transform is None and self.penalty is None
        if x0 is not None or not is_standard:
            prior = prior_split(state.data, self.transform, self.penalty)
            state = with_prior(state, prior, self.nonneg)
        if self.lam is not None:
            state = replace(state, rho=each_problem(self.lam, state.span, "lam") / state.threshold)
        else:
            state = defaults.with_rule_of_thumb(state, noise)
            if searches:
                factor = defaults.least_risky_factor(state, _trial, trial, image.model)
                state = replace(state, rho=factor * state.rho)
        return _showing(state, state.scene)

    def _problem(self, y: Tensor) -> Problem:
        problem = Problem.of(self.operator, self._data(y), nonneg=self.nonneg)
        if self.nonneg and problem.correlation.is_complex():
            raise ValueError("the unknown is complex, so it has no sign: leave out nonneg")
        if self._denoises and (self.lam is not None or self.transform is not None):
            raise ValueError("a denoiser follows the noise alone: leave out lam and transform")
        return problem

    def _as_image(self, problem: Problem) -> ImageProblem:
        if self._trusts_the_model:
            return trusted_problem(problem, self.noise)
        if self.lam is not None and self.noise is None:
            return plain_problem(problem)
        return measured_problem(problem, self.noise)

    def _stabilises(self, image: ImageProblem) -> bool:
        """Whether shot noise is made even for a denoiser, which serves it better than weights."""
        return self._denoises and image.model is not None and image.is_like_the_scene

    def _with_levels(self, state: SplitState, image: ImageProblem, noise: Tensor) -> SplitState:
        """The first state for a denoiser."""
        problem, data = state.problem, state.data
        norm = problem.norm.where(problem.norm > 0, 1) * torch.ones_like(noise)
        equations = NormalEquations(data.core, data.like)
        passed = equations.conditioning * data.evenness * torch.ones_like(noise)
        last = (_LAST_LEVEL + passed * (_LAST_LEVEL_WITHOUT_LOSS - _LAST_LEVEL)) * noise / norm
        ratio = _FIRST_LEVEL * state.span / last
        if equations.transfer is None:  # then 1/ρ amplifies the rounding of Aᴴy
            peak = batch.norm(state.scene.detach(), self._ndim, torch.inf)
            ratio = ratio.minimum(
                _DENOISER_RHO * last.detach() / (torch.finfo(peak.dtype).eps * peak)
            )
        anscombe = None
        if self._stabilises(image):
            assert image.model is not None
            centre = batch.flatten(data.frame(state.scene), self._ndim).mean(-1)
            gain = each_problem(image.model.gain, noise, "noise") * data.norm
            anscombe = Anscombe(centre, (problem.noise > 0) * gain / noise**2)
        return replace(
            state,
            equations=equations,
            z=state.scene,
            v=state.scene,
            floor=state.scale,
            threshold=last,
            rho=_DENOISER_RHO * norm**2,
            level_ratio=ratio.clamp(min=1),
            length=self._length,
            kept=_KEPT * (1 - passed),
            anscombe=anscombe,
        )

    @property
    def _denoises(self) -> bool:
        return self.penalty is not None and not self.penalty._is_a_norm

    @property
    def _policies(self) -> Sequence[Policy[Any]]:
        return [BOUNDARY_CHECK] if self.lam is None else []

    def _shown_scene(self, state: SplitState) -> Tensor:
        """The scene of which x is the frame."""
        if state.z is not None:
            return state.z
        return state.scene.relu() if self.nonneg else state.scene

    def _residual_of(self, state: SplitState) -> Tensor:
        return data_of_scene(self.operator, state.x, self._shown_scene(state)) - state.y

    def _objective(self, state: SplitState) -> Tensor | None:
        if self._denoises:
            return None
        misfit = state.data.term.value(state.residual, self._data_ndim)
        return misfit + state.lam * state.prior.value(self._shown_scene(state))

    def _learnable(self) -> tuple[str, ...]:
        return ("threshold", "rho", "feedback") if self._denoises else ("threshold", "rho")

    def _first_layer(self, y: Tensor, x0: Tensor | None) -> SplitState:
        return self._begin(self._finite_data(y), x0, searches=False)


def _iterated(state: SplitState) -> tuple[SplitState, Tensor, Tensor]:
    """One iteration under a norm. It also returns K·scene − target, and the splits' mismatch."""
    data_step = state.data_step
    if data_step is None or not data_step.is_for(state.data, state.equations, state.rho):
        data_step = DataStep(state.data, state.equations, state.rho)
    z, prior = _shrunk(state)
    scene, error, u = data_step(state.u, prior, state.scene, _INNER_STEPS)
    state, mismatch = _with_scene(replace(state, u=u, data_step=data_step), scene, z)
    return state, error, mismatch


def _shrunk(state: SplitState) -> tuple[Tensor, Tensor]:
    """z = shrink(v), and Dᴴ(z − b) for b = v − z, with the same of the split for x ≥ 0."""
    b = state.prior.excess(state.v, state.last_threshold)
    z = state.v - b
    prior = state.prior.transform.adjoint(z - b)
    return z, prior if state.signed is None else prior + state.signed.abs()


def _with_scene(state: SplitState, scene: Tensor, z: Tensor) -> tuple[SplitState, Tensor]:
    """With the v that follows from this scene, and how far the scene is from z."""
    change = state.prior.transform(scene) - z
    mismatch = batch.norm(change.detach(), change.ndim - state.rho.ndim)
    signed = state.signed
    if signed is not None:
        mismatch = mismatch + batch.norm(scene.detach().clamp(max=0), state.data.ndim)
        signed = scene + signed.clamp(max=0)
    v = state.v.add(change, alpha=_RELAXATION)
    state = replace(state, scene=scene, v=v, last_threshold=state.threshold, signed=signed)
    return state, mismatch / state.prior.gain.detach()


def _trial(state: SplitState) -> tuple[SplitState, Tensor]:
    return _iterated(state)[:2]


BOUNDARY_CHECK = BoundaryCheck(_trial)


def trial_fit(first: State, image: ImageProblem, term: DataTerm) -> defaults.Trial:
    """A short fit by total variation, and what it shows of the noise."""
    return defaults.trial_fit(first, image, term, _trial)


def _showing(state: SplitState, scene: Tensor, error: Tensor | None = None) -> SplitState:
    """With the frame of this scene as x, and with its residual."""
    data = state.data
    residual = data.residual(data.error_of(scene) if error is None else error)
    misfit = batch.norm(residual.detach(), data.data_ndim)
    return replace(state, x=data.frame(scene).contiguous(), residual=residual, misfit=misfit)
