"""Spikes off the grid, drawn from each kernel's formula, and their Cramér–Rao bound.

Nothing here uses the library's interpolation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

import torchrecon as tr


def gaussian(*sigmas):
    return lambda offsets: np.exp(-((offsets / np.array(sigmas)) ** 2).sum(-1) / 2)


def airy(offsets):
    """With its first dark ring at 4 samples."""
    phase = np.linalg.norm(offsets, axis=-1) * 3.8317 / 4 + 1e-9
    return (2 * special.j1(phase) / phase) ** 2


def ricker(offsets):
    square = (np.pi * 0.06 * offsets[..., 0]) ** 2
    return (1 - 2 * square) * np.exp(-square)


class Scene(NamedTuple):
    formula: Callable
    taps: tuple
    shape: tuple
    count: int
    separation: float
    decibels: float
    margin: float = 3.0
    is_signed: bool = False

    def operator(self, dtype=torch.float32):
        offsets = np.stack(np.indices(self.taps), -1) - np.array(self.taps) // 2
        return tr.Convolution(torch.from_numpy(self.formula(offsets)).to(dtype))

    def images(self, positions):
        """Of unit spikes: (*shape, spikes)."""
        return self.formula(np.stack(np.indices(self.shape), -1)[..., None, :] - positions)

    def draw(self, seed):
        """The data, the positions, the amplitudes and the noise's deviation."""
        random = np.random.default_rng(seed)
        positions = []
        while len(positions) < self.count:
            new = random.uniform(self.margin, np.array(self.shape) - 1 - self.margin)
            if all(np.linalg.norm(new - old) >= self.separation for old in positions):
                positions.append(new)
        positions = np.array(positions)
        amplitudes = random.uniform(0.5, 1, self.count)
        if self.is_signed:
            amplitudes *= random.choice([-1, 1], self.count)
        clean = self.images(positions) @ amplitudes
        noise = np.sqrt(np.mean(clean**2)) * 10 ** (-self.decibels / 20)
        return random.normal(clean, noise), positions, amplitudes, noise

    def least_variances(self, positions, amplitudes, noise):
        """Of each position, summed over the axes, with all amplitudes and positions unknown."""
        slopes = [self.images(positions)]
        for step in 1e-4 * np.eye(len(self.shape)):
            change = self.images(positions + step) - self.images(positions - step)
            slopes.append(amplitudes * change / 2e-4)
        jacobian = np.concatenate(slopes, -1).reshape(-1, len(slopes) * len(positions))
        variances = noise**2 * np.diag(np.linalg.inv(jacobian.T @ jacobian))
        return variances.reshape(len(slopes), -1)[1:].sum(0)


SCENES = {
    "7 spikes on 50×50, σ = 4, 40 dB": Scene(gaussian(4, 4), (41, 41), (50, 50), 7, 6, 40, 5),
    "The same at 20 dB": Scene(gaussian(4, 4), (41, 41), (50, 50), 7, 6, 20, 5),
    "20 spikes on 32×32, σ = 1.5, 30 dB": Scene(
        gaussian(1.5, 1.5), (15, 15), (32, 32), 20, 1.5, 30
    ),
    "An Airy kernel, 25 on 64×64, 30 dB": Scene(airy, (63, 63), (64, 64), 25, 2.5, 30),
    "Signed Ricker, 20 in 500, 25 dB": Scene(ricker, (61,), (500,), 20, 6, 25, 15, True),
    "15 in 20×32×32, σ = 2, 1.5, 1.5, 20 dB": Scene(
        gaussian(2, 1.5, 1.5), (17, 13, 13), (20, 32, 32), 15, 3, 20
    ),
}
CROWD = SCENES["20 spikes on 32×32, σ = 1.5, 30 dB"]


def scores(scene, truths, spikes):
    """The pooled Jaccard index at 1 px, and the root mean square of error over bound."""
    hits = others = 0
    ratios = []
    for (_, positions, amplitudes, noise), found, heights in zip(truths, *spikes, strict=True):
        found = found[heights != 0].double().numpy()
        match = tr.metrics.match_points(found, positions)
        hits += len(match.true)
        others += len(found) + len(positions) - 2 * len(match.true)
        bounds = scene.least_variances(positions, amplitudes, noise)
        ratios += list(match.distances**2 / bounds[match.true])
    return hits / (hits + others), float(np.sqrt(np.mean(ratios)))
