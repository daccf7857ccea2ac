from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import linalg, optimize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torchrecon as tr
from torchrecon.ops.krylov import conjugate_gradient, minimal_residual
from torchrecon.solvers.tracking import newton

psnr = tr.metrics.psnr


@pytest.fixture
def A():
    return tr.RudinShapiro((64, 64))


@pytest.mark.parametrize("n", [1, 2, 7, 32, 64, 100])
def test_rudin_shapiro_is_orthonormal_and_equals_its_definition(n):
    eye = torch.eye(n).double()
    matrix = tr.ops.rudin_shapiro(eye).T
    assert_close(matrix.T @ matrix, eye)
    assert_close(tr.ops.rudin_shapiro(eye, inverse=True), matrix)
    with tr.ops.plain():
        assert_close(tr.ops.rudin_shapiro(eye).T, matrix)
        assert_close(tr.ops.rudin_shapiro(eye, inverse=True), matrix)
    if n.bit_count() == 1:
        signs = [(-1) ** (i & i >> 1).bit_count() for i in range(n)]
        np.testing.assert_allclose(matrix * n**0.5, linalg.hadamard(n) * signs)


@pytest.mark.parametrize("shape", [(64, 64), (33, 31), (50, 81), (41, 25)])
def test_any_size_measures_the_mean(shape):
    A = tr.RudinShapiro(shape)
    tr.check_operator(A, shape)
    assert 0.12 < A(torch.ones(shape)).square().sum() / np.prod(shape) < 0.3


@pytest.mark.parametrize("transform", [tr.FiniteDifference(), tr.Wavelet((8, 8), "db2", 1)])
@pytest.mark.parametrize("p", [0.5, 1])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_prior_derivatives_equal_autograd(transform, p, dtype):
    prior, (x, v) = tr.SmoothedLp(transform, p), torch.randn(2, 8, 8, dtype=dtype)
    (gradient,) = torch.autograd.grad(prior(x.requires_grad_(), 0.1), x, create_graph=True)
    assert_close(prior.gradient(x, 0.1), gradient)
    assert_close(prior.hessian_product(x, v, 0.1), torch.autograd.grad(gradient, x, v)[0])


def test_krylov_solvers():
    root, b = torch.randn(12, 12).double(), torch.randn(3, 12).double()
    b[1] = 0
    for solve, matrix in ((conjugate_gradient, root @ root.T), (minimal_residual, root + root.T)):
        assert_close(solve(tr.Matrix(matrix), b, 1, 60, 1e-12) @ matrix, b)


def test_nonlinear_cg_reaches_scipys_optimum_of_the_convex_case():
    matrix, y = np.random.default_rng(0).standard_normal((10, 20)), np.arange(10.0)

    def cost(x):
        return ((matrix @ x - y) ** 2).sum() / 2 + 0.5 * np.sqrt(np.diff(x) ** 2 + 0.01).sum()

    x = tr.NonlinearCG(matrix, 0.5, 1, 0.01, tol=1e-6)(y)
    np.testing.assert_allclose(x, optimize.minimize(cost, np.zeros(20), tol=1e-10).x, atol=1e-4)


@pytest.mark.parametrize(
    ("order", "weights"),
    [(1, [0, 0, -1, 2]), (2, [0, 0.5, -2, 2.5]), (3, np.array([-1, 9, -45, 67]) / 30)],
)
@pytest.mark.parametrize("hessian", ["majorizer", "exact"])
def test_a_prediction_solves_the_papers_system(order, weights, hessian):
    A = torch.randn(6, 8).double()
    ys = torch.randn(6) + 0.05 * torch.randn(4, 6).double()
    D = torch.eye(8).double().diff(dim=0)
    tracker = tr.NewtonFlowTracker(A, 0.5, 0.7, 0.1, order, hessian)
    state = tracker.solve(ys).state
    z = D @ state.x
    W = 0.7 * (z**2 + 0.1) ** -0.65
    Q = W if hessian == "majorizer" else W - 0.91 * z**2 * (z**2 + 0.1) ** -1.65
    target = 0.5 * D.T @ ((Q - W) * z) + A.T @ (torch.tensor(weights).double() @ ys)
    expected = torch.linalg.solve(A.T @ A + 0.5 * D.T @ (Q[:, None] * D), target)
    assert (tracker.predict(state)[0] - expected).norm() < 0.1 * (expected - state.x).norm()


def test_the_slow_disc_and_a_short_history(A):
    frames, tracker = tr.problems.moving_disc(8), tr.NewtonFlowTracker(A)
    ys = A(frames[:3])
    one, two, three = tracker.iterate(ys)
    assert_close(newton.extrapolate(one, 3), ys[0])
    assert_close(newton.extrapolate(two, 3), 2 * ys[1] - ys[0])
    scores = psnr(tracker.predict(three, 5), frames[3:], 2)
    assert scores[0] > 57
    assert scores[4] > 29


def test_auto_follows_each_problem_and_nothing_blows_up(A):
    frames = torch.stack([tr.problems.moving_disc(5, v, a) for v, a in ((1, 2.2), (3, 0.4))], 1)
    frames[:, 1] *= 1e6
    tracker = tr.NewtonFlowTracker(A, predictor="auto")
    state = tracker.solve(A(frames[:4])).state
    assert (psnr(tracker.predict(state)[0], frames[4], 2) > psnr(state.x, frames[4], 2) + 10).all()
    assert tr.NewtonFlowTracker(A).predict(state, 20)[:, 1].abs().max() < 3e6


def test_missing_frames_and_a_cut(A):
    frames = torch.cat([tr.problems.moving_disc(5), 1.2 - tr.problems.moving_disc(4, angle=3)])
    ys, tracker = A(torch.stack([frames, frames], 1)[:8]), tr.NewtonFlowTracker(A)
    ys[3, 0] = torch.nan
    states = list(tracker.iterate(ys))
    assert_close(states[3].x[0], tracker.step(states[2], None).x[0])
    assert_close(states[3].x[0], tracker.predict(states[2])[0, 0])
    assert (psnr(states[5].x, frames[5], 2) > 50).all()
    assert (psnr(tracker.predict(states[6])[0], frames[7], 2) > 48).all()
    ys[4, 0, 0] = torch.nan
    with pytest.raises(ValueError, match="NaN throughout"):
        tracker.step(states[3], ys[4])


def test_a_prediction_as_start_and_as_prior(A):
    frame = tr.problems.moving_disc(1)[0]
    ys = A(frame) + 0.02 * torch.randn(8, 819)
    plain, started, steadied = (
        psnr(tr.NewtonFlowTracker(A, predictor="hold", **options)(ys)[-1], frame)
        for options in ({}, {"start": "prediction"}, {"prior_weight": 0.5})
    )
    assert abs(started - plain) < 1
    assert steadied > plain + 1


def test_logs_saves_and_resumes(A):
    frames, tracker = tr.problems.moving_disc(5, 1), tr.NewtonFlowTracker(A, predictor="auto")
    ys = A(frames)
    whole = tracker.solve(ys, truth=frames, callbacks=[tr.TensorBoardLogger("run")])
    assert [event.step for event in EventAccumulator("run").Reload().Scalars("error")] == [
        1,
        2,
        3,
        4,
        5,
    ]
    tracker.solve(ys[:3]).state.save("state.pt")
    assert torch.equal(tracker.solve(ys[3:], x0=tr.TrackerState.load("state.pt")).x, whole.x[3:])
    Path("state.pt").write_bytes(Path("state.pt").read_bytes()[:999])
    with pytest.raises(ValueError, match="damaged"):
        tr.TrackerState.load("state.pt")


@pytest.mark.parametrize("shape", [(40,), (12, 14), (6, 8, 10)])
@pytest.mark.parametrize("scale", [0, 1, 1j])
def test_other_operators_and_dimensions(shape, scale):
    x = torch.zeros(shape)
    x[3:] = 1
    A = (
        tr.Fourier(torch.rand(shape) < 0.7)
        if scale == 1j
        else tr.Convolution(tr.gaussian_kernel([0.6] * len(shape)))
    )
    if scale == 1j:
        A.chosen[0] = 0
    state = tr.NewtonFlowTracker(A).solve([A(scale * x)] * 3).state
    for predictor in ("newton", "transport"):
        assert (
            tr.NewtonFlowTracker(A, predictor=predictor).predict(state, 2) - scale * x
        ).abs().max() < 0.1
