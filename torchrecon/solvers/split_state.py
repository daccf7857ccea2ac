"""The state of split Bregman, and its smooth start."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.noise.stabilising import Anscombe
from torchrecon.operators.normal_equations import NormalEquations
from torchrecon.ops import batch
from torchrecon.solvers.data_split import DataSplit
from torchrecon.solvers.data_step import DataStep
from torchrecon.solvers.prior_split import PriorSplit, prior_split
from torchrecon.solvers.problem import Problem
from torchrecon.solvers.state import State
from torchrecon.terms.data import DataTerm

# The first scene is a smooth fit with this ρ over ‖K‖²/‖D‖². Its range is so many deviations.
_FIRST_RHO = 0.2
_RANGE = 4.0
# The steps of conjugate gradients towards it, where no FFT gives it.
_FIRST_STEPS = 20
# The threshold over that range, for first differences along two axes.
_THRESHOLD = 0.06


@dataclass(frozen=True, kw_only=True)
class SplitState(State):
    """Adds the scene, of which x is the frame, and the variables of each split."""

    problem: Problem
    data: DataSplit
    prior: PriorSplit  # a denoiser does without it
    equations: NormalEquations
    data_step: DataStep | None = None  # the last one, which serves again while ρ stays
    scene: Tensor  # the last solution of the equations
    least_noise: Tensor | None = None  # what a trial fit left over, where the noise was not given
    span: Tensor  # the range of the first scene
    u: Tensor | None  # it stands in for K·scene
    # z stands in for D·scene, and b is its Bregman variable. Under a norm, both follow from
    # v = z + b and from the threshold of the step that made v, which halves their memory.
    v: Tensor
    last_threshold: Tensor
    z: Tensor | None = None  # a denoiser's result
    signed: Tensor | None = None  # for x ≥ 0: the scene plus the Bregman variable of that split
    threshold: Tensor  # λ/ρ, or a denoiser's last level
    rho: Tensor
    # For a denoiser: its first level over its last, the iterations between them, the share of b
    # that the next step keeps, what a net adds to that, and a transform that makes shot noise even.
    level_ratio: Tensor | None = None
    length: int = 0
    kept: Tensor | None = None
    feedback: Tensor | None = None
    anscombe: Anscombe | None = None

    def _noise(self) -> Tensor:
        found = super()._noise()
        return found if self.least_noise is None else found.maximum(self.least_noise)

    @property
    def lam(self) -> Tensor:
        return self.rho * self.threshold


def smooth_start(state: State, problem: Problem, term: DataTerm) -> SplitState:
    """A state of total variation with ρ = 1, at a smooth fit to the data with its gaps filled."""
    data = DataSplit(term, problem.correlation)
    prior = prior_split(data)
    equations = NormalEquations(data.core, data.like, prior.transform)
    one = torch.ones_like(problem.peak)
    rho = _FIRST_RHO * one * (data.norm / prior.gain) ** 2
    fit = equations.at(rho)
    scene, image = fit(fit.pull(data.filled()), data.like, None, _FIRST_STEPS)
    x = data.frame(scene)
    deviation = _deviation(x, data.ndim)
    span = _RANGE * deviation / (x.numel() / deviation.numel()) ** 0.5
    threshold = _THRESHOLD * unit_of(prior, span)
    return state.extended(
        SplitState,
        problem=problem,
        scale=deviation.detach(),
        data=data,
        prior=prior,
        equations=equations,
        scene=scene,
        span=span,
        u=data.first_u(image - data.target),
        v=prior.transform(scene),
        last_threshold=threshold,
        threshold=threshold,
        rho=one,
    )


def with_prior(state: SplitState, prior: PriorSplit, nonneg: bool) -> SplitState:
    """A first state with this prior in place of total variation."""
    threshold = _THRESHOLD * unit_of(prior, state.span)
    return replace(
        state,
        prior=prior,
        equations=NormalEquations(state.data.core, state.data.like, prior.transform, nonneg),
        v=prior.transform(state.scene),
        last_threshold=threshold,
        signed=state.scene if nonneg else None,
        threshold=threshold,
    )


def unit_of(prior: PriorSplit, span: Tensor) -> Tensor:
    """The range of the scene, times the gain of the transform over that of total variation."""
    return prior.gain / 8**0.5 * span


def _deviation(x: Tensor, ndim: int) -> Tensor:
    """‖x − mean‖₂, but no less than a few times the rounding of x, and 1 where x is 0."""
    centred = x - batch.per_problem(batch.flatten(x, ndim).mean(-1), x)
    rounding = 100 * torch.finfo(x.dtype).eps * batch.norm(x, ndim)
    size = batch.norm(centred, ndim).maximum(rounding)
    return size.where(size > 0, 1)
