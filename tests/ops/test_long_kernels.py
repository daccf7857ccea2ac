"""The recursion and the spectral block, against SciPy and the solvers' own steps."""

import numpy as np
import pytest
import torch
from scipy import optimize, signal
from torch.testing import assert_close

import torchrecon as tr
from torchrecon.operators.convolution import plan_of
from torchrecon.ops.cpu import block
from torchrecon.ops.recursive import Recursive

RINGING = torch.from_numpy(np.exp(-np.arange(60) / 9) * np.sin(0.6 * np.arange(60) + 1))


@pytest.mark.parametrize(
    "kernel",
    [
        tr.rise_decay_kernel(0, 16, 30),
        tr.rise_decay_kernel(1.5, 16),
        tr.rise_decay_kernel(8, 300),
        RINGING,
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_recursion_equals_the_convolution(kernel, dtype):
    A, x = tr.Convolution(kernel, origin=0), torch.randn(2, 5000, dtype=dtype)
    expected = torch.from_numpy(signal.lfilter(kernel, 1, x)).to(dtype)
    assert_close(A(x), expected, atol=1e3 * torch.finfo(dtype).eps * kernel.abs().sum(), rtol=0)
    assert_close(A.adjoint(x.flip(-1)), A(x).flip(-1))
    assert isinstance(plan_of(A, x), Recursive)


def test_another_causal_kernel_is_no_recursion():
    kernel = tr.rise_decay_kernel(1.5, 16)
    kernel[50] += 1e-6
    assert not isinstance(plan_of(tr.Convolution(kernel, origin=0), torch.ones(5000)), Recursive)


@pytest.mark.parametrize("taps", [50, 200])
def test_the_lasso_of_a_decay_is_exact_in_a_few_rounds(taps, monkeypatch):
    monkeypatch.setattr("torchrecon.operators.convolution._RECURSIVE_SAMPLES", 0)
    A = tr.Convolution(2 * tr.rise_decay_kernel(0, 8, taps), origin=0)
    y = A((torch.rand(2, 300) < 0.03).double()) + 0.2 * torch.randn(2, 300) - 0.1
    result = tr.Lasso(A, torch.tensor([0.3, 1.0]), nonneg=True, tol=1e-9).solve(y)
    assert result.converged
    assert result.iterations < 10
    matrix = A(torch.eye(300).double()).T.numpy()
    for x, own, lam in zip(result.x, y.numpy(), (0.3, 1.0), strict=True):
        shifted = own - lam * np.linalg.solve(matrix.T, np.ones(300))
        assert np.allclose(x, optimize.nnls(matrix, shifted)[0], atol=1e-6)


BOUNDARIES = ["zero", "circular", "reflect", "replicate", "valid"]


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("threads", [1, 2])
def test_the_compiled_fft_equals_a_direct_sum(boundary, dtype, threads):
    """The lengths take every radix, and some kernels are longer than the signal."""
    random = np.random.default_rng(threads)
    shapes = [(150, 131), (1, 17), (45, 75), (7, 5), (6, 11, 19), (2, 3, 2), (18, 30, 40)]
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        for shape in shapes:
            taps = random.integers(1, 10, len(shape))
            taps = np.minimum(taps, shape) if boundary == "valid" else taps
            origin = None if boundary == "valid" else random.integers(taps).tolist()
            settings = random.normal(size=taps), boundary, origin, int(random.integers(1, 4))
            fast, direct = (tr.Convolution(*settings, method=m) for m in ("fft", "direct"))
            x = torch.randn(shape, dtype=dtype)
            y = direct(x)
            close = {"atol": 2e3 * torch.finfo(dtype).eps * taps.prod() ** 0.5, "rtol": 0}
            assert plan_of(fast, x).is_compiled
            assert_close(fast(x), y, **close)
            assert_close(
                fast.adjoint(y / y.abs().max(), shape),
                direct.adjoint(y / y.abs().max(), shape),
                **close,
            )
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("shape", [(9, 16), (24, 45), (4, 5, 31)])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    "make",
    [
        lambda A, y: tr.ISTA(-2 * A, 0.05, max_iter=30, tol=0),
        lambda A, y: tr.FISTA(tr.Mask(y[0] > 0) @ A, 0.05, nonneg=True, max_iter=130, tol=0),
        lambda A, y: tr.FPCBregman(A, threshold=0.1, inner_steps=4, noise=0.3, max_iter=90),
        lambda A, y: tr.PDEFPCBregman(A, threshold=0.1, noise=0, max_iter=25),
    ],
)
def test_a_spectral_block_equals_the_steps(shape, boundary, make, monkeypatch):
    calls = []
    run = block.run_spectral_block
    monkeypatch.setattr(block, "run_spectral_block", lambda *a: calls.append(1) or run(*a))
    A = tr.Convolution(torch.randn([3] * len(shape)).double(), boundary, method="fft")
    truth = torch.randn(2, *shape).double()
    y = torch.randn_like(A(truth))
    solver = make(A, y)
    fused = solver.solve(y, truth=truth)
    with tr.ops.plain():
        plain = solver.solve(y, truth=truth)
    assert calls or (solver.transport and boundary == "circular")
    assert_close(fused.history, plain.history)
    assert_close(fused.x, plain.x)
    assert_close(fused.state.residual, plain.state.residual)
    assert torch.equal(fused.problem_iterations, plain.problem_iterations)
