"""The recursion and the spectral block, against SciPy and the solvers' own steps."""

import numpy as np
import pytest
import torch
from scipy import optimize, signal
from torch.testing import assert_close

import torchrecon as tr
from torchrecon.ops import spectral_block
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
    assert isinstance(A._method(x), Recursive)


def test_another_causal_kernel_is_no_recursion():
    kernel = tr.rise_decay_kernel(1.5, 16)
    kernel[50] += 1e-6
    assert not isinstance(tr.Convolution(kernel, origin=0)._method(torch.ones(5000)), Recursive)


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


@pytest.mark.parametrize(
    "shape", [(48,), (9, 16), (32, 16), (24, 48), (80, 16), (4, 5, 32), (6, 4, 16)]
)
@pytest.mark.parametrize(
    "make",
    [
        lambda A: tr.ISTA(A, 0.05, max_iter=30, tol=0),
        lambda A: tr.FISTA(A, 0.05, nonneg=True, max_iter=130, tol=0),
        lambda A: tr.FPCBregman(A, threshold=0.1, inner_steps=4, noise=0.3, max_iter=90),
    ],
)
def test_a_spectral_block_equals_the_steps(shape, make, monkeypatch):
    calls, advance = [], spectral_block._advance
    monkeypatch.setattr(spectral_block, "_FEWEST_SAMPLES", 0)
    monkeypatch.setattr(spectral_block, "_advance", lambda *a: calls.append(1) or advance(*a))
    kernel = torch.randn([3] * len(shape)).double()
    solver = make(tr.Convolution(kernel, "circular", method="fft"))
    y, truth = torch.randn(2, 2, *shape).double()
    fused = solver.solve(y, truth=truth)
    with tr.ops.plain():
        plain = solver.solve(y, truth=truth)
    assert calls
    assert_close(fused.history, plain.history)
    assert_close(fused.x, plain.x)
    assert_close(fused.state.residual, plain.state.residual)
    assert torch.equal(fused.problem_iterations, plain.problem_iterations)
