import numpy as np
import pytest
import torch
from sklearn import datasets, linear_model
from torch.testing import assert_close

import torchrecon as tr


def peer(matrix, y, lam, **options):
    model = linear_model.Lasso(
        lam / len(y), fit_intercept=False, tol=1e-13, max_iter=10**6, **options
    )
    return torch.from_numpy(model.fit(np.asarray(matrix), np.asarray(y)).coef_)


@pytest.mark.parametrize("lam", [0.1, 10.0, 300.0])
def test_diabetes(lam):
    matrix, y = datasets.load_diabetes(return_X_y=True)
    assert_close(tr.Lasso(matrix, lam, tol=1e-12)(y), peer(matrix, y, lam), atol=1e-5, rtol=0)


@pytest.mark.parametrize("shape", [(40, 400), (90, 30)])
@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize(
    "wrap", [tr.Matrix, lambda m: tr.Matrix(m.to_sparse()), lambda m: tr.Matrix(m.T).H]
)
def test_the_gap_bounds_the_distance_from_the_optimum(shape, nonneg, wrap):
    matrix, y = torch.randn(shape).double(), torch.randn(shape[0]).double()
    best = peer(matrix, y, 0.5, positive=nonneg)

    def objective(x):
        return (matrix @ x - y).square().sum() / 2 + 0.5 * x.abs().sum()

    for max_iter in (1, None):
        result = tr.Lasso(wrap(matrix), 0.5, nonneg=nonneg, max_iter=max_iter).solve(y)
        assert objective(result.x) - objective(best) <= result.gap + 1e-10
    assert result.converged
    assert result.gap <= 1e-6 * objective(result.x)


def test_weights_equal_scaled_columns():
    matrix = torch.randn(20, 30).double()
    y = torch.randn(20).double()
    weights = 0.5 + torch.rand(30).double()
    x = tr.Lasso(matrix, 1.0, penalty=tr.WeightedL1(weights), tol=1e-12)(y)
    assert_close(x * weights, peer(matrix / weights, y, 1.0))


@pytest.mark.parametrize("scale", [1e-6, 1e6, 0])
def test_converges_in_float32_at_any_scale(scale):
    for problem in (tr.problems.blurred_spikes(snr=30), tr.problems.compressed(100, 200, 10)):
        assert tr.Lasso(problem.operator).solve(scale * problem.y).status == "converged"


def test_path_equals_separate_solves():
    problem = tr.problems.compressed(40, 60, 4, dtype=torch.float64)
    solver = tr.Lasso(problem.operator, tol=1e-12)
    lams, xs = solver.path(torch.stack([problem.y, 5 * problem.y]))
    assert solver.lam is None
    assert not xs[0].any()
    assert_close(xs[12, 1], peer(problem.operator.matrix, 5 * problem.y, lams[12, 1].item()))


def test_noise_sets_lam_and_the_refit_is_least_squares():
    problem = tr.problems.compressed(200, 300, 6, dtype=torch.float64)
    y, matrix = problem.y + 0.01 * torch.randn(200), problem.operator.matrix
    x = tr.Lasso(matrix, noise=0.01, debias=True)(y)
    assert 5 <= x.count_nonzero() <= 8
    assert_close(x[x != 0], torch.linalg.lstsq(matrix[:, x != 0], y).solution)


def test_complex_unknown():
    A, x = tr.Fourier(torch.rand(16, 16) < 0.4), tr.problems.spikes((16, 16), 6) * (1 - 1j)
    result = tr.Lasso(A, debias=True).solve(A(x))
    assert result.converged
    assert_close(result.x, x, atol=1e-4, rtol=0)
