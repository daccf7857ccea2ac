"""Multiples, sums, one kernel a problem, and an operator given at the call."""

import numpy as np
import pytest
import torch
from scipy import signal
from torch.testing import assert_close

import torchrecon as tr


def test_arithmetic_is_that_of_the_matrices():
    a, b, x = torch.randn(4, 6), torch.randn(4, 6), torch.randn(6)
    A, B = tr.Matrix(a), tr.Matrix(b)
    for operator, matrix in (
        (2 * A, 2 * a),
        (np.float32(3) * A - B / 2, 3 * a - b / 2),
        (-A + B * 1j, b * 1j - a),
    ):
        assert_close(operator(x), matrix @ x.to(matrix.dtype))
        assert_close(operator.H(matrix[:, 0]), matrix.mH @ matrix[:, 0])
    with pytest.raises(ValueError, match="one shape"):
        (A + tr.Matrix(b[:1]))(x)
    with pytest.raises(TypeError, match="one number"):
        A * x


def test_a_multiple_is_solved_as_its_source():
    problem = tr.problems.blurred_spikes(sigma=2, dtype=torch.float64)
    assert_close(tr.PDEFPCBregman(2 * problem.operator)(problem.y), problem.x / 2)


def kernels():
    return torch.stack([tr.gaussian_kernel((s, s), 9) for s in (1, 1.3, 1.6)])


@pytest.mark.parametrize("boundary", ["zero", "circular", "reflect", "valid"])
@pytest.mark.parametrize("stride", [1, 2])
def test_a_batch_of_kernels_acts_as_each_alone(boundary, stride):
    taps, x = torch.randn(3, 1, 3, 5).double(), torch.randn(3, 2, 12, 14).double()
    A = tr.Convolution(taps, boundary, stride=stride, ndim=2)
    for n in range(3):
        own = tr.Convolution(taps[n, 0], boundary, stride=stride)
        assert_close(A(x)[n], own(x[n]))
        assert_close(A.adjoint(A(x))[n], own.normal(x[n]))
        assert_close(A.norm(x)[n, 0], own.norm(x))
    if (boundary, stride) == ("zero", 1):
        assert np.allclose(A(x)[1, 0], signal.convolve(x[1, 0], taps[1, 0], "same"))
    with pytest.raises(ValueError, match="axis of 1"):
        A(x[:2])


@pytest.mark.parametrize("kind", [tr.FISTA, tr.Lasso, tr.PDEFPCBregman, tr.LinearizedBregman])
def test_solvers_take_a_batch_of_kernels_at_the_call(kind):
    x = torch.stack([tr.problems.spikes((16, 16), 3, separation=5, seed=s) for s in range(3)])
    A, solver = tr.Convolution(kernels(), ndim=2), kind(torch.eye(2), max_iter=60)
    y = A(x.double())
    for own, kernel, data in zip(solver(y, operator=A), kernels(), y, strict=True):
        assert_close(own, kind(tr.Convolution(kernel), max_iter=60)(data), atol=1e-6, rtol=0)
    assert isinstance(solver.operator, tr.Matrix)


@pytest.mark.parametrize("kind", [tr.FISTA, tr.PDEFPCBregman])
def test_a_batched_deepinv_blur(kind):
    taps = kernels().float()[:, None].requires_grad_()
    physics = pytest.importorskip("deepinv").physics.Blur(taps, padding="constant")
    x = torch.stack([tr.problems.spikes((1, 16, 16), 3, separation=5, seed=s) for s in range(3)])
    y = physics.A(x).detach()
    with torch.no_grad():
        assert tr.metrics.relative_error(kind(physics, max_iter=500)(y), x) < 0.25
    tr.Unrolled(kind(physics), 3)(y).sum().backward()
    assert taps.grad.flatten(1).any(1).all()
