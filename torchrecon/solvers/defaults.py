"""The settings that follow from a problem where none is given.

A stored `Unrolled` net holds factors on these, so changing one would change its output.
"""

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.solvers.problem import Problem, Setting, each_problem

# A residual this many times larger than at the start means divergence.
DIVERGENCE = 1e4
# Bregman's step times ‖A‖², and the same for an odd number of inner steps, whose overshoots add up.
BREGMAN_GAIN = 1.8
ODD_BREGMAN_GAIN = 1.2
# Without noise to go by, λ is this share of the λ above which x = 0.
LEAST_LAM = 1e-3
# Bregman's threshold over step · ‖Aᴴy‖∞, on clean data.
LEVEL_WITH_TRANSPORT = 0.1
LEVEL_WITHOUT = 5.0
# Linearized Bregman's threshold over the brightest spike: high enough for the ℓ1 minimiser.
_LINEARIZED_LEVEL = 5.0


def step(problem: Problem, given: Setting, gain: float) -> Tensor:
    """gain/‖A‖²."""
    if given is None:
        given = gain * problem.norm.pow(-2).nan_to_num(posinf=1)
    return each_problem(given, problem.peak, "step")


def lam(problem: Problem, given: Setting) -> Tensor:
    """The largest correlation that the noise would reach."""
    if given is None:
        return torch.maximum(problem.chance_peak(problem.noise), LEAST_LAM * problem.peak)
    return each_problem(given, problem.peak, "lam")


def dt(problem: Problem, given: Setting, gain: float | Tensor) -> Tensor:
    """gain/(a·κ), where a = ‖Aᴴy‖∞/‖a‖² estimates the brightest spike."""
    if given is None:
        energy, slope = problem.spike_response
        given = gain * batch.ratio(energy, slope * problem.peak)
    return each_problem(given, problem.peak, "dt")


def bregman_threshold(problem: Problem, given: Setting, step: Tensor, transport: bool) -> Tensor:
    if given is not None:
        return each_problem(given, problem.peak, "threshold")
    if not transport:
        return LEVEL_WITHOUT * step * problem.peak
    # Under noise, a higher threshold makes x sparse before the residual is down to the noise.
    share = batch.ratio(problem.chance_peak(problem.noise), problem.peak)
    return step * problem.peak * (16 * share).clamp(LEVEL_WITH_TRANSPORT**2, 4).sqrt()


def bregman_dt_gain(problem: Problem, step: Tensor, threshold: Tensor) -> Tensor:
    """Transport also moves the threshold's own worth of mass, so a higher one needs less dt."""
    usual = LEVEL_WITH_TRANSPORT * step * problem.peak
    return batch.ratio(usual, torch.maximum(threshold, usual))


def linearized_threshold(problem: Problem, given: Setting) -> Tensor:
    if given is None:
        given = _LINEARIZED_LEVEL * batch.ratio(problem.peak, problem.spike_response[0])
    return each_problem(given, problem.peak, "threshold")
