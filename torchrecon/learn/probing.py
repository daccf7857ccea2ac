"""What adaptive layers need to know of any operator, found by applying it.

A sum, a composition or a deepinv physics may be a blur without saying so.
"""

import numpy as np
import torch
from torch import Tensor

from torchrecon.operators import Convolution
from torchrecon.operators.noise import noise_level
from torchrecon.ops import batch
from torchrecon.solvers.noise import colours_misfits, from_path
from torchrecon.solvers.problem import Problem

# An operator is a blur if under this share of its output looks like noise.
_SMOOTH = 0.25
# Noise counts this far above what the signal itself would give.
_SIGNIFICANCE = 2.0
# The shares of the cells that are lit in a search for negative entries, and what is rounding there.
_LIT, _ROUNDING = (0.01, 0.1, 1.0), 1e-5


def _uniform(problem: Problem) -> Tensor:
    """Numbers in [0, 1) like the unknown, the same for each problem and each call."""
    like = problem.correlation
    values = np.random.default_rng(0).random(like.shape[-problem.ndim :])
    return torch.from_numpy(values).to(like.real).expand_as(like)


def random_signs(problem: Problem) -> Tensor:
    return torch.where(_uniform(problem) < 0.5, -1, 1).to(problem.correlation)


def column_energy(problem: Problem) -> Tensor:
    """‖a‖² for a typical column a, also where the operator does not see the centre."""
    energy = problem.spike_response[0] * torch.ones_like(problem.peak)
    if isinstance(problem.operator, Convolution):
        return energy
    signs = random_signs(problem)
    mean = batch.norm(problem.operator(signs), problem.data_ndim) ** 2
    mean = mean / batch.dot(signs, signs, problem.ndim)
    energy = torch.where(energy > 0.1 * mean, energy, mean)
    return torch.where(energy > 0, energy, 1)  # where nothing is measured, x stays 0


def is_a_blur(problem: Problem) -> Tensor:
    """Whether neighbouring columns are alike, so that their corrections add up."""
    energy, slope = problem.spike_response
    return colours_misfits(problem) | (slope < energy)


def with_shown_noise(problem: Problem) -> Problem:
    """With the noise of the problems whose data is rougher than the operator's output can be."""
    operator, ndim = problem.operator, problem.data_ndim
    if problem.is_noise_given or isinstance(operator, Convolution) or not 1 <= ndim <= 3:
        return problem
    if problem.structure.measured is not None:  # holes make any data rough, so it takes a fit
        return from_path(problem, colours_misfits(problem), problem.noise)
    image = operator(random_signs(problem)).detach()
    size, leak, level = (
        batch.norm(image, ndim),
        noise_level(image, ndim),
        noise_level(problem.y, ndim),
    )
    shows = level * size > _SIGNIFICANCE * leak * batch.norm(problem.y, ndim)
    shows &= is_a_blur(problem)
    shows &= leak * problem.measurements**0.5 < _SMOOTH * size
    return problem.having_found(level, shows & ~problem.is_noise_known)


@torch.no_grad()
def has_positive_normal(problem: Problem) -> bool:
    """Whether AᴴA shows no negative entry, on a lone spike and on scenes of several densities."""
    like, uniform = problem.correlation, _uniform(problem)
    spike = like.new_zeros(like.shape[-problem.operator.ndim :])
    spike[tuple(n // 2 for n in spike.shape)] = 1
    for scene in (spike, *((uniform < share).to(spike) for share in _LIT)):
        image = problem.operator.normal(scene)
        if (image < -_ROUNDING * image.amax()).any():
            return False
    return True
