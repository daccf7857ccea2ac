import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchrecon as tr

both = pytest.mark.parametrize("kind", [tr.FPCBregman, tr.PDEFPCBregman])
SCENES = {
    "paper": (lambda: tr.Convolution(tr.gaussian_kernel((4, 4), 41)), (50, 50), False),
    "ricker": (lambda: tr.Convolution(tr.ricker_kernel(0.05)), (300,), True),
    "calcium": (lambda: tr.Convolution(tr.rise_decay_kernel(1.5, 16), origin=0), (400,), False),
    "fine grid": (lambda: tr.Convolution(tr.gaussian_kernel((3, 3)), stride=2), (48, 48), True),
    "sampled": (
        lambda: tr.Mask(torch.rand(40, 40) < 0.4) @ tr.Convolution(tr.gaussian_kernel((2, 2))),
        (40, 40),
        False,
    ),
    "volume": (lambda: tr.Convolution(tr.gaussian_kernel((1, 1.5, 1.5))), (14, 24, 24), False),
}


def test_follows_equation_21():
    problem = tr.problems.blurred_spikes((20, 22), 3, sigma=2, size=9, dtype=torch.float64)
    A, y = problem.operator, problem.y
    x, b = torch.zeros_like(y), y
    for step in range(1, 26):
        p = A.adjoint(A(x) - b)
        x = tr.shrink(tr.transport(x - 2 * p, p, 30.0, limiter=False), 0.003)
        if step % 10 == 0:
            b = b + y - A(x)
    assert_close(
        tr.PDEFPCBregman(A, step=2, threshold=0.003, dt=30, limiter=False, max_iter=25)(y), x
    )


@both
@pytest.mark.parametrize("name", SCENES)
@pytest.mark.parametrize("spread", [2, 100])
def test_recovers_clean_data_untuned(kind, name, spread):
    make, shape, signed = SCENES[name]
    x = torch.stack(
        [
            tr.problems.spikes(shape, 5, separation=8, margin=3, signed=signed, seed=s)
            for s in range(3)
        ]
    )
    x[x != 0] = x[x != 0].sign() * torch.logspace(0, -np.log10(spread), 5).repeat(3)
    A = make()
    result = kind(A, nonneg=not signed).solve(A(x))
    assert result.status == "converged"
    assert tr.metrics.relative_error(result.x, x, A.ndim).max() < 1e-3


@both
@pytest.mark.parametrize("given", [False, True])
def test_stops_at_the_noise_level(kind, given):
    for seed in range(4):
        problem = tr.problems.blurred_spikes(sigma=2, snr=20, seed=seed)
        result = kind(problem.operator, noise=problem.noise if given else None).solve(
            problem.y, truth=problem.x
        )
        assert result.status == "noise_level"
        assert 0.93 < result.history["residual"][-1] / (50 * problem.noise) < 1.1
        assert result.history["error"][-1] < (0.25 if kind is tr.PDEFPCBregman else 0.35)


def test_stalls_with_a_wrong_kernel():
    problem = tr.problems.blurred_spikes(sigma=2, snr=40)
    wrong = tr.Convolution(tr.gaussian_kernel((2.3, 2.3)))
    result = tr.PDEFPCBregman(wrong, nonneg=True).solve(problem.y)
    assert (result.status, result.converged) == ("stalled", False)
    assert result.history["residual"][-1] < 0.25 * problem.y.norm()


def test_transport_alone_saves_steps():
    problem = tr.problems.blurred_spikes(seed=7)
    errors = [
        kind(problem.operator, max_iter=steps, tol=0)
        .solve(problem.y, truth=problem.x)
        .history["error"]
        .min()
        for kind, steps in ((tr.PDEFPCBregman, 200), (tr.FPCBregman, 800))
    ]
    assert errors[0] < 0.01 < errors[1]
