"""`FilterBank`, `MRI`, and the normal equations, against torch, NumPy and dense solves."""

import numpy as np
import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

import torchrecon as tr
from torchrecon.operators.difference import CircularDifference
from torchrecon.operators.normal_equations import NormalEquations

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


@pytest.mark.parametrize("taps", [(4,), (3, 2), (2, 3, 3)])
def test_a_filter_bank_is_torchs_convolution(taps):
    weight, x = torch.randn(3, 2, *taps), torch.randn(4, 2, *(7, 6, 5)[: len(taps)])
    convolve = getattr(functional, f"conv{len(taps)}d")
    assert_close(tr.FilterBank(weight)(x), convolve(x, weight, padding="same"))


@pytest.mark.parametrize("boundary", ["zero", "circular", "reflect", "replicate", "valid"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_its_adjoint(boundary, dtype):
    A = tr.FilterBank(torch.randn(3, 2, 4, 3, dtype=dtype), (2, 3), boundary)
    assert max(tr.check_operator(A, (2, 2, 9, 10), dtype=dtype).values()) < 1e-10


@pytest.mark.parametrize("mask_shape", [(7, 6), (7, 1), (2, 7, 6)])
@pytest.mark.parametrize("coils_shape", [None, (3, 7, 6), (2, 3, 7, 6)])
def test_mri(mask_shape, coils_shape):
    mask = torch.rand(mask_shape) < 0.6
    coils = coils_shape and torch.randn(coils_shape, dtype=torch.complex64)
    A = tr.MRI(mask, coils).to(torch.float64)
    x = torch.randn(2, 7, 6, dtype=torch.complex128)
    images, mask = (x, mask) if coils is None else (coils * x[:, None], mask[..., None, :, :])
    spectrum = np.fft.fft2(np.fft.ifftshift(images.numpy(), (-2, -1)), norm="ortho")
    assert_close(A(x), mask * torch.from_numpy(np.fft.fftshift(spectrum, (-2, -1))))
    assert max(tr.check_operator(A, x.shape, dtype=x.dtype).values()) < 1e-10
    assert (A(x).flatten(1).norm(dim=1) <= A.norm(x) * x.flatten(1).norm(dim=1)).all()
    assert_close(A.for_problem(1, (2,))(x[1]), A(x)[1])


def blur(boundary, **options):
    return tr.Convolution(torch.rand(3, 11), boundary, **options)


OPERATORS = {
    "circular": (lambda: 2 * blur("circular"), True),
    "fourier": (lambda: tr.Fourier(torch.rand(6, 8) < 0.5, real=True), True),
    "mri": (lambda: tr.MRI(torch.rand(6, 1) < 0.7), True),
    "coils": (lambda: tr.MRI(torch.rand(6, 8) < 0.5, torch.randn(2, 6, 8) + 1j), False),
    "reflect": (lambda: blur("reflect"), False),
    "stride": (lambda: blur("circular", stride=2), False),
    "mask": (lambda: tr.Mask(torch.rand(6, 8) < 0.5) @ blur("circular"), False),
    "function": (lambda: tr.FunctionOperator(lambda x: x.cumsum(0), (6, 8)), False),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("transform", [None, CircularDifference(2)])
def test_the_normal_equations_are_solved(name, transform):
    make, is_exact = OPERATORS[name]
    A = make()
    target = A.normal(torch.randn(2, 6, 8, dtype=torch.float64))
    equations = NormalEquations(A, target, transform)
    rho = torch.tensor([0.01, 3.0], dtype=torch.float64)
    x = equations.solve(target, rho)
    assert equations.is_exact == is_exact
    of_prior = x if transform is None else transform.adjoint(transform(x))
    assert_close(A.adjoint(A(x)) + rho[:, None, None] * of_prior, target)


@pytest.mark.parametrize("boundary", ["circular", "zero"])
def test_their_gradients(boundary):
    def solve(kernel, target, rho):
        return NormalEquations(tr.Convolution(kernel, boundary), target).solve(target, rho)

    inputs = torch.rand(3, 3), torch.randn(2, 5, 6), 0.5 + torch.rand(2)
    inputs = [each.double().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, atol=1e-4)


def test_a_torch_function_is_called_once_for_a_batch():
    calls = []
    A = tr.FunctionOperator(lambda x: calls.append(x.shape) or x.cumsum(0), (4, 3))
    calls.clear()
    x = torch.randn(5, 2, 4, 3)
    assert_close(A(x), x.cumsum(2))
    assert calls == [(4, 3)]


def test_the_spectrum_of_coils_is_the_diagonal_in_k_space():
    A = tr.MRI(torch.rand(6, 1) < 0.5, torch.randn(3, 6, 5, dtype=torch.complex128))
    waves = torch.fft.ifft2(torch.eye(30, dtype=torch.complex128).view(30, 6, 5), norm="ortho")
    diagonal = A(waves).abs().square().sum((1, 2, 3)).view(6, 5)
    assert_close(A.normal_spectrum(waves[0]).values, diagonal)


@pytest.mark.parametrize("shape", [(7,), (5, 6), (4, 5, 6)])
def test_the_hessian_of_a_quadratic_has_its_frobenius_norm(shape):
    ndim = len(shape)
    matrix = torch.randn(ndim, ndim, dtype=torch.float64)
    matrix = matrix + matrix.T
    places = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1).double()
    sizes = tr.Hessian(ndim)(((places @ matrix) * places).sum(-1) / 2).norm(dim=0)
    inner = sizes[(slice(1, -1),) * ndim]
    assert_close(inner, matrix.norm().expand_as(inner))
    tr.check_operator(tr.Hessian(ndim), shape)


@pytest.mark.parametrize("make", [tr.MRI, tr.Mask])
def test_a_mask_that_was_read_from_a_picture_is_refused(make):
    with pytest.raises(ValueError, match="mask > 0"):
        make(255 * (torch.rand(8, 8) < 0.5).to(torch.uint8))
