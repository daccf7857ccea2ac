"""Whatever a solver claims of a random problem is checked by other means."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import optimize, special
from sklearn.linear_model import lars_path

import torchrecon as tr

PENALIZED = [
    tr.ISTA,
    tr.FISTA,
    tr.Lasso,
    partial(tr.FISTA, transport=True),
    partial(tr.ISTA, transport=True),
    partial(tr.NumericalGradISTA, momentum=True),
]
CONSTRAINED = [
    tr.FPCBregman,
    tr.PDEFPCBregman,
    partial(tr.PDEFPCBregman, finish=False),
    tr.LinearizedBregman,
    partial(tr.LinearizedBregman, transport=True),
    partial(tr.FISTA, finish=True),
    tr.MotionFlow,
]


def draw(seed):
    """An operator, its matrix and data: sparse or not, noisy or not, from this operator or not."""
    random, shape = np.random.default_rng(seed), [(96,), (10, 12)][seed % 2]
    blur = tr.gaussian_kernel([random.uniform(0.7, 2.5)] * len(shape))
    A = [
        tr.Convolution(blur, random.choice(["zero", "circular", "reflect"])),
        tr.Convolution(random.random([5] * len(shape)) ** 3),
        tr.Convolution(blur, stride=2),
        tr.Mask(random.random(shape) < 0.6) @ tr.Convolution(blur),
        tr.Matrix(random.random((60, 96)) ** 4) if len(shape) == 1 else tr.Convolution(blur),
    ][seed // 2 % 5]
    count = random.choice([2, 5, 40])
    x = tr.problems.spikes(shape, count, seed=seed, dtype=torch.float64)
    matrix = A(torch.eye(x.numel()).double().view(-1, *shape)).flatten(1).T.numpy()
    y = A(x) if seed % 7 else A(x) ** 2
    draws = torch.from_numpy(random.normal(size=y.shape) * matrix.any(1).reshape(y.shape))
    y = y + random.choice([0, 1e-3, 0.1]) * y.std() * draws
    return (
        A,
        matrix,
        (y * 10.0 ** random.integers(-4, 5)).to([torch.float32, torch.float64][seed % 3 > 0]),
    )


def flat(tensor):
    return tensor.double().numpy().ravel()


@pytest.mark.parametrize("seed", range(20))
def test_converged_means_the_lassos_optimum(seed):
    A, matrix, y = draw(seed)
    for kind in PENALIZED:
        result = kind(A, max_iter=600).solve(y)
        lam, unit = float(result.state.lam), np.abs(flat(y)).max()
        assert result.status != "diverged"
        if result.converged:
            path = lars_path(
                matrix, flat(y) / unit, method="lasso", alpha_min=lam / unit / len(matrix)
            )
            own, best = (
                np.sum((matrix @ x - flat(y)) ** 2) / 2 + lam * np.abs(x).sum()
                for x in (flat(result.x), unit * path[2][:, -1])
            )
            assert own <= best * (1 + 1e-3), kind


@pytest.mark.parametrize("seed", range(20))
def test_converged_means_a_residual_within_the_tolerance_or_the_noise(seed):
    A, matrix, y = draw(seed)
    for kind in CONSTRAINED:
        result = kind(A, max_iter=600).solve(y)
        misfit = np.linalg.norm(matrix @ flat(result.x) - flat(y))
        assert misfit <= 1.01 * np.linalg.norm(flat(y)) or result.status == "max_iter", kind
        if result.status == "noise_level":
            assert misfit <= 1.16 * result.noise * matrix.any(1).sum() ** 0.5, kind
        elif result.status == "converged" and not isinstance(kind(A), tr.FISTA):
            assert misfit <= 1.1e-5 * np.linalg.norm(flat(y)), kind


@pytest.mark.parametrize("seed", range(10))
def test_the_poisson_loss_reaches_what_richardson_and_lucy_do(seed):
    A, matrix, y = draw(seed)
    background = 3.0 * (seed % 2)
    y = torch.poisson(y.relu() * (200 / y.max()) + background)
    result = tr.NumericalGradISTA(A, 0.01, "poisson", background=background or None).solve(y)
    counts, x = flat(y) * (matrix.any(1) | (background > 0)), np.ones(matrix.shape[1])
    for _ in range(3000):
        x *= matrix.T @ (counts / (matrix @ x + background + 1e-300)) / (matrix.sum(0) + 0.01)
    own, lucy = (
        special.kl_div(counts, matrix @ each + background).sum() + 0.01 * each.sum()
        for each in (flat(result.x), x)
    )
    assert result.converged
    assert own <= lucy + 2e-5 * counts.sum()


@pytest.mark.parametrize("seed", range(10))
def test_converged_means_the_linear_programs_optimum(seed):
    A, matrix, y = draw(seed)
    y = y / y.abs().max()
    result = tr.NumericalGradISTA(A, loss="l1", momentum=True, max_iter=1500).solve(y)
    lam, both = float(result.state.lam), np.hstack([matrix, np.eye(len(matrix))])
    prices = np.tile(np.r_[np.full(matrix.shape[1], lam), np.ones(len(matrix))], 2)
    best = optimize.linprog(prices, A_eq=np.hstack([both, -both]), b_eq=flat(y)).fun
    own = np.abs(matrix @ flat(result.x) - flat(y)).sum() + lam * np.abs(flat(result.x)).sum()
    assert own <= 1.01 * best or not result.converged


@pytest.mark.parametrize("seed", range(6))
def test_converged_means_no_slope_of_the_smoothed_cost(seed):
    A, _, y = draw(seed)
    A = tr.FunctionOperator(A.forward, A.adjoint(y).shape, A.adjoint)  # with its boundary fixed
    solver = tr.NonlinearCG(A, noise=0.01 * y.std())
    result = solver.solve(y.double())
    x, lam, smoothing = result.x.requires_grad_(), result.state.lam, result.state.smoothing
    ((A(x) - y).square().sum() / 2 + lam * solver.prior(x, smoothing)).backward()
    assert x.grad.abs().max() <= 0.1 * lam * smoothing**-0.15 or not result.converged


@pytest.mark.parametrize("scale", [1e-25, 1e18])
def test_data_whose_squares_are_lost_is_warned_of(scale):
    A = tr.Convolution(torch.rand(5, 5))
    with pytest.warns(RuntimeWarning, match="rescale y"):
        tr.FPCBregman(A, max_iter=5).solve(scale * A(torch.rand(12, 12)))
