"""A trace's graded activity: its Lasso solution, with λ in proportion to the noise.

A dense signal must not pass for that noise. So under a calcium indicator it is what the solution
leaves, as in the scaled Lasso of Sun and Zhang (2012), and otherwise the floor of the spectrum.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, ndimage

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
# λ in a missing sample, over the largest value.
_BARRED = 100
# The steps for a transient with a rise: so many, and more for each sample of the rise.
_STEPS = 3
_STEPS_A_SAMPLE = 2
_MOST_STEPS = 40
# For any other kernel: the steps of FISTA, and λ over noise · ‖kernel‖.
_GENERAL_STEPS = 150
_FACTOR = 0.5
# A spectrum is cut into so many bands, and this quantile of them is its floor.
_BANDS = 12
_FLOOR = 0.15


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
        # The op's decay has a sum of 1 / (1 − q). No spike is placed where nothing was measured.
        lams = np.where(weights > 0, lams, _BARRED * np.abs(y).max()) / (1 - q)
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


def _noise_floor(ys: np.ndarray) -> np.ndarray:
    """The deviation of white noise that would fill the quiet bands of each trace's spectrum."""
    window = np.hanning(ys.shape[1] + 2)[1:-1]
    power = np.abs(fft.rfft(ys * window)) ** 2 / (window @ window)
    bands = np.array_split(power, min(_BANDS, power.shape[1]), 1)
    return np.sqrt(np.quantile([band.mean(1) for band in bands], _FLOOR, 0))


def of_any_kernel(ys: np.ndarray, usable: np.ndarray, psf: Psf, nonneg: bool) -> Sequence[Graded]:
    """For traces of the shape (count, samples)."""
    floors = _noise_floor(ys)
    blur = psf.operator()
    lams = torch.from_numpy(_FACTOR * psf.norm * floors).float().clamp(min=1e-12)
    operator = Mask(torch.from_numpy(usable), ndim=1) @ blur
    solver = FISTA(operator, lams, nonneg=nonneg, max_iter=_GENERAL_STEPS, tol=0)
    state = last_state(solver, torch.from_numpy(ys * usable).float())
    noises = np.maximum(floors, state.misfit.numpy() / np.sqrt(usable.sum(1).clip(1)))
    results = zip(state.x.numpy(), blur(state.x).numpy(), noises.tolist(), strict=True)
    return [Graded(*each) for each in results]
