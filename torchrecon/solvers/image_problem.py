"""What the solvers for images make of their data: its noise, its weights and its borders."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.noise import NoiseModel
from torchrecon.noise.blocks import LEAST_VARIANCE, is_saturated, local_mean
from torchrecon.noise.measurements import from_measurements
from torchrecon.operators import Convolution, Mask
from torchrecon.operators.normal_equations import grid_axes
from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask
from torchrecon.solvers.problem import Noise, Problem
from torchrecon.solvers.state import S, of_problems, warned
from torchrecon.terms.data import DataTerm


class ImageProblem(NamedTuple):
    """A problem with its noise, and the data term that follows from it."""

    problem: Problem
    term: DataTerm
    model: NoiseModel | None = None  # if the noise follows the signal
    is_noise_a_bound: Tensor | None = None  # for each problem, whether it may be far less

    @property
    def is_like_the_scene(self) -> bool:
        """Whether the data is a blur of the scene or a part of it, so that both are as bright."""
        core = self.problem.structure.core
        return not self.problem.y.is_complex() and isinstance(core, Convolution | Mask)

    @property
    def is_blurred(self) -> bool:
        core = self.problem.structure.core
        return isinstance(core, Convolution) and max(core._taps) > 1


def plain_problem(problem: Problem) -> ImageProblem:
    """With every sample counted alike."""
    return ImageProblem(problem, DataTerm.of(problem.operator, problem.y, problem.correlation))


def trusted_problem(problem: Problem, given: Noise) -> ImageProblem:
    """With an exact operator and white noise, which is found only in an image without holes."""
    if given is not None or problem.structure.measured is None:
        problem = problem.with_noise(given)
    if given is None and problem.structure.measured is None:
        found = from_measurements(problem.operator, problem.y, problem.correlation)
        problem = problem.having_found(
            problem.deviation_of(found.model),
            found.is_found & ~found.is_upper_bound & ~problem.is_noise_known,
        )
    return ImageProblem(problem, replace(plain_problem(problem).term, is_factored=False))


def measured_problem(problem: Problem, given: Noise) -> ImageProblem:
    """With the noise as given or as found, weights that follow it, and the saturated samples."""
    model = given if isinstance(given, NoiseModel) else None
    is_bound = None
    if given is None:
        model, is_found, is_bound = from_measurements(
            problem.operator, problem.y, problem.correlation
        )
        problem = problem.having_found(problem.deviation_of(model), is_found)
    else:
        problem = problem.with_noise(given)
    term = plain_problem(problem).term
    if model is not None and _is_surely_none(torch.as_tensor(model.gain)):
        model = None
    saturated = is_saturated(problem.y, problem.data_ndim)
    if problem.structure.measured is not None:
        saturated = saturated & (problem.structure.measured != 0)
    weights = None if model is None else _weights(problem, model)
    is_any = not _is_surely_none(saturated)
    term = replace(term, weights=weights, is_saturated=saturated if is_any else None)
    return ImageProblem(problem, term, model, is_bound)


def _weights(problem: Problem, model: NoiseModel) -> Tensor:
    """The noise's root mean square over its deviation at each sample.

    The inverse variance would suit a scene whose contrast is the same everywhere. But contrast
    grows with brightness too, and on measured cells those weights lose over 1 dB.
    """
    y = problem.y.abs() if problem.y.is_complex() else problem.y
    variance = model.variance(local_mean(y, problem.taken, data_grid_ndim(problem)))
    mean = batch.per_problem(problem.noise**2, y)
    return (batch.ratio(variance - mean, mean) + 1).clamp(min=LEAST_VARIANCE).rsqrt()


def _is_surely_none(values: Tensor) -> bool:
    return can_ask(values, None) and not values.requires_grad and not values.any()


def data_grid_ndim(problem: Problem) -> int:
    """The last axes of the data along which neighbours are alike, if it is an image."""
    return min(len(grid_axes(problem.operator)), problem.data_ndim, 3)


def warned_if_noise_is_unknown(state: S, problem: Problem, assumption: str) -> S:
    is_unknown = ~problem.is_noise_known
    if not (can_ask(is_unknown) and is_unknown.any()):
        return state
    return warned(
        state,
        f"the noise{of_problems(is_unknown)} cannot be told from the signal under this "
        f"operator, so {assumption}: give its standard deviation as noise=",
    )
