import pickle

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch.testing import assert_close

import torchrecon as tr

M = np.random.default_rng(0).standard_normal((7, 12))
Z = M + 1j * M[::-1]
OPERATORS = {
    "dense": (lambda: tr.Matrix(M), (12,)),
    "fortran": (lambda: tr.Matrix(np.asfortranarray(M)), (12,)),
    "complex": (lambda: tr.Matrix(Z), (12,)),
    "scipy sparse": (lambda: tr.Matrix(sparse.csr_array(Z * (M > 0))), (12,)),
    "torch sparse": (lambda: tr.Matrix(torch.tensor(M).relu().to_sparse()), (12,)),
    "fourier": (lambda: tr.Fourier(torch.rand(6, 9) < 0.4), (6, 9)),
    "difference": (lambda: tr.FiniteDifference(3), (1, 5, 6)),
    "wavelet 1": (lambda: tr.Wavelet(37), (37,)),
    "wavelet 2": (lambda: tr.Wavelet((21, 32), "sym4", 2), (21, 32)),
    "wavelet 3": (lambda: tr.Wavelet((8, 9, 10), "db2"), (8, 9, 10)),
    "synthesis": (lambda: tr.Matrix(M[:, :8]) @ tr.Wavelet(8, "haar").H, (8,)),
    "numpy": (lambda: tr.FunctionOperator(M.dot, 12, M.T.dot), (12,)),
    "autograd": (lambda: tr.FunctionOperator(torch.tensor(M).matmul, 12), (12,)),
    "scipy": (lambda: tr.as_operator(aslinearoperator(Z)), (12,)),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_every_operator_is_linear_and_has_its_adjoint(name, dtype):
    make, shape = OPERATORS[name]
    A, x = make(), torch.randn(2, 3, *shape, dtype=dtype)
    errors = tr.check_operator(A, shape, dtype=dtype, tol=1e-4 if dtype == torch.float32 else 1e-9)
    assert len(errors) == 3
    assert A(x).real.dtype == x.real.dtype
    assert_close(A(x)[1, 2], A(x[1, 2]))
    assert A(x)[0, 0].norm() <= A.norm(A.normal(x)) * x[0, 0].norm() * 1.0001


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_passes_gradients(name):
    make, shape = OPERATORS[name]
    A, x = make(), torch.randn(shape, dtype=torch.float64, requires_grad=True)
    (A(x).abs().square().sum() / 2).backward()
    assert_close(x.grad, A.normal(x.detach()).real)
    if name != "autograd":
        assert_close(pickle.loads(pickle.dumps(A))(x), A(x))


def test_values_against_numpy_and_pywavelets():
    import pywt

    x, mask = np.random.default_rng(1).standard_normal((12, 12)), np.tri(12, dtype=bool)
    np.testing.assert_allclose(tr.Matrix(Z)(x), x @ Z.T)
    np.testing.assert_allclose(tr.Fourier(mask)(x), np.fft.fft2(x, norm="ortho")[mask], atol=1e-12)
    np.testing.assert_allclose(tr.FiniteDifference()(x)[0, :-1], np.diff(x, axis=0))
    W = tr.Wavelet(12, "db2", 2)
    np.testing.assert_allclose(W(x[0]), np.concatenate(pywt.wavedec(x[0], "db2", "zero", 2)))
    np.testing.assert_allclose(W.normal(x), x)
    assert len(tr.check_operator(tr.Fourier(mask, real=True), (12, 12))) == 3


def test_pylops_and_deepinv_operators_solve():
    import deepinv
    import pylops

    x, kernel = tr.problems.spikes((1, 20, 24), 3, separation=6), tr.gaussian_kernel((1, 1), 5)
    blur = pylops.signalprocessing.Convolve2D((20, 24), kernel.numpy(), offset=(2, 2))
    physics = deepinv.physics.Blur(kernel[None, None].float(), padding="constant")
    y = tr.Convolution(kernel)(x)
    for foreign in (blur, physics):
        assert_close(tr.as_operator(foreign)(x), y)
        assert len(tr.check_operator(tr.as_operator(foreign), x.shape)) == 3
        assert tr.metrics.nmse(tr.Lasso(foreign, debias=True)(y), x) < 1e-6
    sensing = tr.as_operator(deepinv.physics.CompressedSensing(30, (1, 8, 8)))
    assert len(tr.check_operator(sensing, (1, 8, 8))) == 3


def test_faults_are_named():
    with pytest.raises(ValueError, match="adjoint test"):
        tr.check_operator(tr.FunctionOperator(np.cumsum, 5, np.cumsum), 5)
    with pytest.raises(ValueError, match="linearity test"):
        tr.check_operator(tr.FunctionOperator(np.exp, 5), 5)
    with pytest.raises(ValueError, match="not linear"):
        tr.NumericalGradISTA(tr.FunctionOperator(np.exp, 5))
    with pytest.raises(ValueError, match="NumericalGradISTA"):
        tr.ISTA(LinearOperator(M.shape, M.dot))(torch.ones(7))
    with pytest.raises(ValueError, match="check the shape"):
        tr.FunctionOperator(M.dot, 5)
    with pytest.raises(ValueError, match=r"\(7,\)"):
        tr.Lasso(M)(torch.ones(8))
    with pytest.raises(ValueError, match="non-finite"):
        tr.Matrix([[1, np.nan]])
    with pytest.raises(ValueError, match="complex"):
        tr.PDEFPCBregman(Z)(torch.ones(7))
    with pytest.raises(TypeError, match="FunctionOperator"):
        tr.ISTA(np.cumsum)
