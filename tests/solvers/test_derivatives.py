"""A derivative is right, or it is refused."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.autograd.functional import hessian
from torch.testing import assert_close

import torchrecon as tr

H = 1e-5


@pytest.fixture
def scene():
    matrix, change = torch.randn(2, 30, 50, dtype=torch.float64) / 30**0.5
    x = torch.zeros(50, dtype=torch.float64)
    x[:4] = 1 + torch.rand(4)
    return matrix, change, matrix @ x + 0.02 * torch.randn(30, dtype=torch.float64)


def by_differences(function):
    return (function(torch.tensor(H).double()) - function(torch.tensor(-H).double())) / (2 * H)


def solutions(scene):
    """Functions of one number, which moves the matrix, the data or λ."""
    matrix, change, y = scene
    return {
        "matrix": lambda t: tr.Lasso(matrix + t * change, 0.1, tol=1e-13)(y),
        "data": lambda t: tr.Lasso(matrix, 0.1, tol=1e-13)(y + t * change[:, 0]),
        "lam": lambda t: tr.Lasso(matrix, 0.1 + t, tol=1e-13)(y),
        "refined": lambda t: tr.FPCBregman(matrix + t * change, noise=0.02, finish=True)(y),
    }


@pytest.mark.parametrize("what", ["matrix", "data", "lam", "refined"])
def test_first_derivatives_in_every_mode(scene, what):
    solve, zero = solutions(scene)[what], torch.zeros((), dtype=torch.float64)
    expected = by_differences(solve)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(solve(forward_ad.make_dual(zero, zero + 1))).tangent
    assert_close(tangent, expected, atol=1e-5, rtol=1e-5)
    if what != "refined":  # `torch.func` hides the values that the search needs
        slope = torch.func.grad(lambda t: solve(t).sum())(zero)
        assert_close(slope, expected.sum(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("what", ["matrix", "refined", "adaptive"])
def test_a_second_implicit_derivative_is_refused(scene, what, power):
    matrix, change, y = scene
    each = solutions(scene)
    each["adaptive"] = lambda t: tr.Unrolled(tr.ISTA(matrix + t * change), 2, adaptive=True)(y)
    with pytest.raises(NotImplementedError, match="first order only"):
        hessian(lambda t: each[what](t).pow(power).sum(), torch.zeros((), dtype=torch.float64))


def test_a_tensor_that_a_function_only_refers_to_gets_its_gradient():
    gain = torch.tensor(2.0, requires_grad=True)
    x = tr.Lasso(tr.FunctionOperator(lambda v: gain * v, 3), lam=1e-6)(torch.ones(3))
    assert_close(torch.autograd.grad(x.sum(), gain)[0], torch.tensor(-3 / 4), atol=1e-3, rtol=0)
