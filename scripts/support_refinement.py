"""`PDEFPCBregman` on noisy scenes, beside a fit on the true support and two peers."""

import sys
import warnings

import numpy as np
import torch
from common import machine, seconds, table
from scipy import optimize
from simulator import airy

import torchrecon as tr

SEEDS = range(100, 109)


def blur(*sigmas, size=None):
    return tr.Convolution(tr.gaussian_kernel(sigmas, size).double())


def scattered(count, seed, shape=(32, 32), **options):
    options = {"separation": 2, "margin": 2, "dtype": torch.float64} | options
    return tr.problems.spikes(shape, count, seed=seed, **options)


def paper(seed):
    problem = tr.problems.blurred_spikes(count=7, sigma=4.5, seed=seed, dtype=torch.float64)
    return problem.operator, problem.x


def pair(seed):
    x = scattered(2, seed, (40, 40), separation=12, margin=6)
    x[tuple(x.nonzero()[0] + torch.tensor([[0, 2], [2, 0]][seed % 2]))] = 0.7
    return blur(4, 4, size=41), x


def airy_spots(seed):
    kernel = airy(*np.ogrid[-10:11, -10:11], 1.6)
    return tr.Convolution(kernel / kernel.sum()), scattered(10, seed)


def rough(seed):
    return tr.Convolution(np.random.default_rng(seed).random((7, 7)) ** 3), scattered(6, seed)


def decay(seed):
    return tr.Convolution(tr.rise_decay_kernel(0, 10), origin=0), scattered(10, seed, (300,))


def sampled(seed):
    mask = tr.Mask(np.random.default_rng(seed).random((32, 32)) < 0.3)
    return mask @ blur(2, 2), scattered(6, seed)


def crowd(count):
    return lambda seed: (blur(2, 2), scattered(count, seed))


SCENES = {
    "The paper's problem, 60 dB": (paper, 60),
    "The same, 40 dB": (paper, 40),
    "The same, 20 dB": (paper, 20),
    "A pair 2 px apart, σ = 4, 60 dB": (pair, 60),
    "35 spikes on 32×32, σ = 2, 60 dB": (crowd(35), 60),
    "An Airy kernel, 25 dB": (airy_spots, 25),
    "A random 7×7 kernel, 10 dB": (rough, 10),
    "An exponential decay, 15 dB": (decay, 15),
    "30% of the samples, 30 dB": (sampled, 30),
}
LIMITS = {
    "The paper's problem, 15 dB": (paper, 15),
    "The same, 10 dB": (paper, 10),
    "A pair 2 px apart, 40 dB": (pair, 40),
    "The same, 30 dB": (pair, 30),
    "35 spikes, 40 dB": (crowd(35), 40),
    "The same, 30 dB ": (crowd(35), 30),
    "50 spikes, 60 dB": (crowd(50), 60),
    "70 spikes, 60 dB": (crowd(70), 60),
}


def scene(make, decibels, seed):
    """The operator, its matrix, x, y and the noise."""
    A, x = make(seed)
    matrix = A(torch.eye(x.numel()).double().view(-1, *x.shape)).flatten(1).T.numpy()
    y, is_taken = A(x), matrix.any(1).reshape(x.shape)
    noise = float(y.norm()) / is_taken.sum() ** 0.5 * 10 ** (-decibels / 20)
    draws = np.random.default_rng([seed, 1]).normal(0, noise, y.shape)
    return A, matrix, x.numpy(), y + torch.from_numpy(draws * is_taken), noise


def error(found, x):
    return np.linalg.norm(np.ravel(found) - x.ravel()) / np.linalg.norm(x)


def on_true_support(matrix, x, y):
    fit = np.zeros(x.size)
    fit[x.ravel() != 0] = np.linalg.lstsq(matrix[:, x.ravel() != 0], y.ravel())[0]
    return fit


def peers(matrix, x, y, noise):
    """The errors and times of LassoLars at its best λ, and of NNLS."""
    from sklearn.linear_model import LassoLars

    def lars(share):
        alpha = share * noise * np.linalg.norm(matrix, axis=0).mean() / len(matrix)
        model = LassoLars(alpha, fit_intercept=False, positive=True, max_iter=2000)
        return model.fit(matrix, y.ravel()).coef_

    def nnls():
        return optimize.nnls(matrix, y.ravel(), maxiter=10**5)[0]

    least, best = min((error(lars(share), x), share) for share in (0.1, 0.3, 1, 3))
    return least, seconds(lambda: lars(best)), error(nnls(), x), seconds(nnls)


def measure(make, decibels, seed, with_peers):
    A, matrix, x, y, noise = scene(make, decibels, seed)
    solver = tr.PDEFPCBregman(A)
    result, best = solver.solve(y), error(on_true_support(matrix, x, y.numpy()), x)
    is_exact = np.array_equal(result.x != 0, x != 0)
    own = error(result.x, x), best, is_exact, result.noise / noise, seconds(lambda: solver(y))
    return *own, *(peers(matrix, x, y.numpy(), noise) if with_peers else ())


def rows(scenes, with_peers):
    for name, (make, decibels) in scenes.items():
        results = np.array([measure(make, decibels, seed, with_peers) for seed in SEEDS])
        ours, best, _, noise, time, *others = np.median(results, 0)
        pairs = [(ours, time), *np.reshape(others, (-1, 2))]
        cells = [f"{e:.2g} in {1e3 * t:.0f} ms" for e, t in pairs]
        exact = f"{results[:, 2].sum():.0f} of {len(SEEDS)}"
        yield [name.strip(), f"{best:.2g}", cells[0], exact, f"{noise:.2f}", *cells[1:]]


def growth():
    """35 spikes for each 32×32 cells would not be separable, so these have 10."""
    for side in (64, 128, 256, 512):
        A, x = blur(2, 2), scattered(side**2 // 100, 0, (side, side), dtype=torch.float32)
        y = A(x) + 3e-4 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
        solver = tr.PDEFPCBregman(A)
        found, time = solver(y), seconds(lambda solver=solver, y=y: solver(y))
        yield [f"{side}×{side}", f"{error(found, x.numpy()):.2g}", f"{1e6 * time / side**2:.1f}"]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn")
    header = [
        "Scene",
        "True support",
        "`PDEFPCBregman`",
        "Exact supports",
        "Noise, found over true",
    ]
    with_peers = "--alone" not in sys.argv
    print(machine(), end="\n\n")
    table(
        "Median error", header + ["`LassoLars`", "NNLS"] * with_peers, [*rows(SCENES, with_peers)]
    )
    table("Where the search starts to fail", header, [*rows(LIMITS, False)])
    table("A spike in 100 cells", ["Size", "Error", "µs a cell"], [*growth()])
