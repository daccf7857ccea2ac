"""A trace's graded activity: its Lasso solution, with λ in proportion to the noise.

The noise is what that solution leaves, as in the scaled Lasso of Sun and Zhang (2012). So a dense
signal cannot pass for it, as it does in any spectrum or median of the trace itself.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from torchrecon.operators import Mask
from torchrecon.ops.cpu.recursive import transient_lasso
from torchrecon.pipeline.model.psf import Psf
from torchrecon.solvers import FISTA
from torchrecon.solvers.base import last_state

# The noise and the solution are found in turn, so many times.
_ROUNDS = 2
# In decays, and at least in samples: the stretch over which the noise is steady.
_STEADY = 20
_LEAST_STEADY = 256
# The steps for a transient with a rise: so many, and more for each sample of the rise.
_STEPS = 4
_STEPS_A_SAMPLE = 3
_MOST_STEPS = 40
# The rounds for any other kernel, and the steps of FISTA in each.
_GENERAL_ROUNDS = 5
_GENERAL_STEPS = 30


class Graded(NamedTuple):
    """fit = kernel ∗ x, and what it leaves."""

    x: np.ndarray
    fit: np.ndarray
    noise: float


class Transient(NamedTuple):
    """The kernel exp(−t/decay) − exp(−t/rise), with a sum of 1. Times are in samples."""

    rise: float
    decay: float

    @property
    def ratios(self) -> tuple[float, float]:
        """By which its two terms fall from a sample to the next."""
        return math.exp(-1 / self.decay), math.exp(-1 / self.rise) if self.rise else 0.0

    @property
    def norm(self) -> float:
        q, r = self.ratios
        return math.sqrt((1 - q) * (1 - r) * (1 + q * r) / ((1 + q) * (1 + r) * (1 - q * r)))

    def solve(self, y: np.ndarray, weights: np.ndarray, lams: np.ndarray) -> Graded:
        """For a λ at each sample. What is left of spikes before the trace costs nothing."""
        q, r = self.ratios
        steps = min(_STEPS + int(_STEPS_A_SAMPLE * self.rise), _MOST_STEPS) if r else 1
        lams = lams / (1 - q)
        lams[0] = 0
        x, fit = transient_lasso(y, weights, lams, q, r, steps)
        x[0] = 0
        left = (y - fit) * weights
        noise = math.sqrt(left @ left / max(weights.sum(), 1))
        # With a rise, the kernel is still 0 on the spike's own sample.
        return Graded((np.roll(x, -1) if r else x) / (1 - q), fit, noise)

    def scaled_lasso(self, y: np.ndarray, weights: np.ndarray, factor: float) -> Graded:
        """With λ = factor · noise · ‖kernel‖. The steps between samples give a first noise."""
        steps = np.diff(y)
        graded = Graded(y, y, math.sqrt(steps @ steps / (2 * max(weights.sum(), 1))))
        for _ in range(_ROUNDS):
            graded = self.solve(y, weights, np.full(len(y), factor * graded.noise * self.norm))
        return graded


def local_noise(left: np.ndarray, weights: np.ndarray, decay: float) -> np.ndarray:
    """The deviation of a residual around each sample."""
    size = int(max(_STEADY * decay, _LEAST_STEADY))
    squares, counts = ndimage.uniform_filter1d([left * left * weights, weights], size)
    return np.sqrt(squares.clip(0) / counts.clip(1 / size))


def of_any_kernel(ys: np.ndarray, usable: np.ndarray, psf: Psf, nonneg: bool) -> Sequence[Graded]:
    """For traces of the shape (count, samples). A first noise is that of the whole trace."""
    y = torch.from_numpy(ys * usable).float()
    counts = torch.from_numpy(usable.sum(1).clip(1))
    operator = Mask(torch.from_numpy(usable), ndim=1) @ psf.operator()
    x, residual = torch.zeros_like(y), y
    for _ in range(_GENERAL_ROUNDS):
        lam = (psf.norm * residual.norm(dim=1) / counts.sqrt()).float().clamp(min=1e-12)
        solver = FISTA(operator, lam, nonneg=nonneg, max_iter=_GENERAL_STEPS, tol=0)
        state = last_state(solver, y, x)
        x, residual = state.x, state.residual
    noises = residual.norm(dim=1) / counts.sqrt()
    fits = psf.operator()(x)
    return [Graded(*each) for each in zip(x.numpy(), fits.numpy(), noises.tolist(), strict=True)]
