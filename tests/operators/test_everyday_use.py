"""Operators of other libraries, and what PyTorch users do to modules."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from torch.optim import swa_utils
from torch.testing import assert_close

import torchrecon as tr


def error(found, x):
    return float(tr.metrics.relative_error(torch.as_tensor(found), x))


def test_a_real_unknown_under_a_real_fft():
    pylops = pytest.importorskip("pylops")
    x = tr.problems.spikes((64,), 3, dtype=torch.float64)
    fft = pylops.signalprocessing.FFT(64, real=True, dtype=float)
    y = fft.matvec(x.numpy())
    assert_close(tr.as_operator(fft).adjoint(torch.from_numpy(y)), x)
    result = tr.Lasso(fft).solve(y)
    assert result.converged
    assert error(result.x, x) < 0.005


def test_a_complex_unknown_under_real_measurements():
    matrix = torch.randn(40, 30, dtype=torch.complex128) / 6
    A = tr.FunctionOperator(lambda x: (matrix @ x).real, 30, dtype=torch.complex128)
    y = torch.randn(40, dtype=torch.float64)
    assert_close(A.adjoint(y), matrix.mH @ y.to(matrix))
    x = torch.zeros(30, dtype=torch.complex128)
    x[[3, 17]] = torch.tensor([1 + 2j, -1j]).to(x)
    assert error(tr.Lasso(A, lam=1e-4)(A(x)), x) < 0.005


def test_dtype_keeps_the_unknown_of_a_complex_matrix_real():
    matrix = torch.randn(12, 20, dtype=torch.complex128)
    x = torch.randn(20, dtype=torch.float64)  # 24 real equations determine it, and 12 would not
    found = tr.FISTA(tr.as_operator(matrix, dtype=float), lam=0, tol=1e-9)(matrix @ x.to(matrix))
    assert found.dtype == torch.float64
    assert error(found, x) < 1e-3


def test_a_wrong_adjoint_is_named_once():
    A = tr.FunctionOperator(np.cumsum, 20, adjoint=np.cumsum)
    solver = tr.ISTA(A, lam=0.1, step=1e-3, max_iter=2)
    with pytest.warns(RuntimeWarning, match="adjoint is off"):
        solver(torch.randn(20))
    with warnings.catch_warnings(action="error"):
        solver(torch.randn(20))


@pytest.mark.parametrize("problems", [1, 3])
def test_a_fresh_multi_coil_physics(problems):
    deepinv = pytest.importorskip("deepinv")
    x = torch.randn(3, 2, 16, 16) * (torch.rand(3, 1, 16, 16) < 0.03)
    parts = {
        "mask": (torch.rand(16, 16) < 0.5).float(),
        "coil_maps": torch.randn(problems, 4, 16, 16, dtype=torch.complex64) / 2,
    }
    y = deepinv.physics.MultiCoilMRI(**parts).A(x)
    assert error(tr.Lasso(deepinv.physics.MultiCoilMRI(**parts), lam=1e-3)(y), x) < 0.01


def fused_step(weight):
    weight.grad = torch.randn_like(weight)
    torch.optim.Adam([weight], lr=0.05, fused=True).step()


@pytest.mark.parametrize("change", [fused_step, lambda weight: weight.data[1].mul_(2)])
@pytest.mark.parametrize(("kind", "shape"), [(tr.Matrix, (300, 260)), (tr.Convolution, (5, 5))])
@torch.no_grad()
def test_no_cache_outlives_a_change_that_leaves_no_trace(change, kind, shape):
    weight = torch.nn.Parameter(torch.rand(shape))
    net = tr.Unrolled(tr.FISTA(kind(weight)), 2, adaptive=True)
    y = torch.rand(12, 300 if kind is tr.Matrix else 12)
    before = net(y)
    change(weight)
    assert_close(net(y), copy.deepcopy(net)(y))
    assert not torch.allclose(net(y), before)


def averaged(module):
    update = swa_utils.get_ema_multi_avg_fn(0.9)
    average = swa_utils.AveragedModel(module, multi_avg_fn=update, use_buffers=True)
    for _ in range(5):
        average.update_parameters(module)
    return average.module


def from_a_mean_of_state_dicts(module):
    other = copy.deepcopy(module)
    other.load_state_dict({k: (v + v + v) / 3 for k, v in module.state_dict().items()})
    return other


COPIES = [averaged, from_a_mean_of_state_dicts, lambda module: pickle.loads(pickle.dumps(module))]


@pytest.mark.parametrize("copied", COPIES)
@pytest.mark.parametrize(
    "make",
    [
        lambda: tr.RudinShapiro((16, 16)),
        lambda: tr.Fourier(torch.rand(16, 16) < 0.4),
        lambda: tr.Mask(torch.rand(16, 16) < 0.7) @ tr.Convolution(tr.gaussian_kernel((1, 1))),
    ],
)
def test_a_copy_or_an_average_is_the_same_operator(copied, make):
    net, x = tr.Unrolled(tr.FISTA(make()), 2), torch.randn(16, 16)
    assert_close(copied(net).solver.operator(x), net.solver.operator(x))


class Camera(tr.Operator):
    def __init__(self, is_open):
        super().__init__(ndim=2)
        self.blur = tr.Convolution(tr.gaussian_kernel((2, 2)))
        self.is_open = is_open

    def forward(self, x):
        return 3 * self.blur(x)

    def adjoint(self, y):
        return 3 * self.blur.adjoint(y)

    def known_structure(self):
        if self.is_open:
            return tr.Structure(self.blur, torch.tensor(3.0))
        return super().known_structure()


def test_an_outside_operator_gets_what_its_structure_offers():
    x = tr.problems.spikes((32, 32), 4, separation=6, margin=4)
    y = Camera(True)(x) + 1e-3 * torch.randn(32, 32)
    first = {own: tr.PDEFPCBregman(Camera(own), max_iter=0).solve(y) for own in (True, False)}
    assert first[True].noise == pytest.approx(1e-3, rel=0.15)
    assert first[False].noise.isnan()
    assert torch.equal(tr.PDEFPCBregman(Camera(True))(y) != 0, x != 0)


class Misdeclared(Camera):
    def known_structure(self):
        return tr.Structure(self.blur, torch.tensor(2.0))


class Tripled(tr.Convolution):
    def forward(self, x):
        return 3 * super().forward(x)

    def adjoint(self, y):
        return 3 * super().adjoint(y)


@pytest.mark.parametrize("make", [lambda: Misdeclared(True), lambda: Tripled(torch.ones(3, 3))])
def test_a_wrong_structure_is_named(make):
    with pytest.warns(RuntimeWarning, match="structure is off"):
        tr.ISTA(make(), max_iter=1).solve(torch.rand(16, 16))


def test_the_adjoint_of_a_batch_of_kernels():
    A = tr.Convolution(torch.stack([tr.gaussian_kernel(s, 13) for s in (1, 2)]), ndim=1).H
    x = tr.problems.spikes((80,), 3, separation=9, margin=8).expand(2, -1)
    assert error(tr.PDEFPCBregman(A)(A(x)), x) < 1e-3
