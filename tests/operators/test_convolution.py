import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import signal
from torch.testing import assert_close

import torchrecon as tr

MODES = {
    "zero": "constant",
    "circular": "wrap",
    "reflect": "reflect",
    "replicate": "edge",
    "valid": None,
}


def outer_kernel(shape):
    kernel = torch.ones((), dtype=torch.float64)
    for size in shape:
        kernel = kernel[..., None] * torch.randn(size).double()
    return kernel


def reference(x, kernel, boundary, origin, stride):
    if boundary != "valid":
        x = np.pad(
            x,
            [(size - 1 - o, o) for size, o in zip(kernel.shape, origin, strict=True)],
            MODES[boundary],
        )
    return signal.convolve(x, kernel, "valid")[tuple(slice(None, None, s) for s in stride)]


def dense(A, shape):
    count = int(np.prod(shape))
    return A(torch.eye(count).double().reshape(count, *shape)).flatten(1).T


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("seed", range(18))
def test_every_method_equals_scipy_and_has_its_adjoint(boundary, seed):
    random, ndim = np.random.default_rng(seed), seed % 3 + 1
    shape = random.integers(1, [400, 90, 20][ndim - 1] if seed < 12 else 6, ndim)
    taps, stride = random.integers(1, 10, ndim), random.integers(1, 4, ndim).tolist()
    shape = (shape + taps * (boundary == "valid")).tolist()
    origin = None if boundary == "valid" else random.integers(taps).tolist()
    kernel, x = outer_kernel(taps.tolist()), torch.randn(2, *shape).double()
    expected = torch.tensor(
        np.stack([reference(each.numpy(), kernel.numpy(), boundary, origin, stride) for each in x])
    )
    y = torch.randn_like(expected)
    for method, traced in (
        ("direct", False),
        ("fft", False),
        ("separable", False),
        ("separable", True),
    ):
        A = tr.Convolution(kernel, boundary, origin, stride, method=method)
        assert_close(A(x.requires_grad_(traced)), expected)
        assert_close((x * A.adjoint(y.requires_grad_(traced), shape)).sum(), (expected * y).sum())
        assert_close(A(x.float()), expected.float(), atol=1e-5 * expected.abs().max(), rtol=0)


@pytest.mark.parametrize("taps", [(2, 5), (4, 4), (7, 6), (30, 31)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_default_is_scipy_same(taps, dtype):
    kernel, x = torch.randn(taps, dtype=dtype), torch.randn(11, 12, dtype=dtype)
    A, y = tr.Convolution(kernel), torch.randn_like(x)
    np.testing.assert_allclose(A(x), signal.convolve(x.numpy(), kernel.numpy(), "same"), atol=1e-10)
    assert_close((A(x) * y.conj()).sum(), (x * A.adjoint(y).conj()).sum())


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_norm_is_a_close_bound(boundary, stride, scale):
    for kernel in (torch.randn(5, 4), torch.rand(3, 3), tr.gaussian_kernel((2, 1), 7)):
        A = tr.Convolution(scale * kernel, boundary, stride=stride)
        exact = torch.linalg.matrix_norm(dense(A, (18, 20)), 2)
        assert 0.995 < A.norm(torch.empty(18, 20)) / exact < 1.25


def test_caches_follow_the_kernel():
    x = torch.randn(20, 20).double()
    A = tr.Convolution(torch.nn.Parameter(torch.rand(5, 5)))
    changes = [
        A.double,
        lambda: A.load_state_dict({"kernel": outer_kernel((5, 5))}),
        lambda: (A(x).sum().backward(), torch.optim.SGD(A.parameters(), 0.1).step()),
        lambda: A.kernel.data.mul_(2),
    ]
    for change in changes:
        change()
        fresh = tr.Convolution(A.kernel.detach())
        with torch.no_grad():
            for same in (A, copy.deepcopy(A), pickle.loads(pickle.dumps(A))):
                assert_close((same(x), same.norm(x)), (fresh(x), fresh.norm(x)))


def test_a_separable_kernel_gets_its_whole_gradient():
    kernel, x = outer_kernel((3, 6)).requires_grad_(), torch.randn(7, 8).double()
    assert torch.autograd.gradcheck(lambda k: tr.Convolution(k).normal(x), kernel)


def test_masked_convolution():
    mask = torch.rand(9, 8) > 0.5
    blur = tr.Convolution(torch.rand(3, 3))
    x = torch.randn(9, 8).double()
    A = tr.Mask(mask) @ blur
    assert_close(A(x), mask * blur(x))
    assert_close(A.adjoint(x).flatten(), dense(A, (9, 8)).T @ x.flatten())


def test_kernels():
    assert_close(tr.gaussian_kernel((1, 2, 3)).sum().item(), 1.0)
    spectrum = np.abs(np.fft.rfft(tr.ricker_kernel(0.05).numpy(), 1000))
    assert spectrum.argmax() == 50
    transient = tr.rise_decay_kernel(1.5, 16)
    assert_close((transient[60] / transient[44]).item(), float(np.exp(-1)))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: tr.Convolution([1, float("nan")]), r"index \(1,\)"),
        (lambda: tr.Convolution([0, 0]), "all zeros"),
        (lambda: tr.Convolution([1, 2], "wrap"), "circular"),
        (lambda: tr.Convolution([1, 2], origin=2), "origin"),
        (lambda: tr.Convolution([1, 2], stride=0), "stride"),
        (lambda: tr.Convolution([1, 2, 3], "valid")(torch.ones(2)), "no smaller"),
        (lambda: tr.Convolution(torch.ones(2, 2))(torch.ones(5)), "2 axes"),
        (lambda: tr.Mask([1, 0])(torch.ones(3)), "shape"),
        (lambda: tr.gaussian_kernel(-1), "sigma"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ValueError, match=words):
        make()
