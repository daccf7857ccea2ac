import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

import torchrecon as tr


@pytest.mark.parametrize("kind", [tr.ISTA, tr.FISTA])
def test_lam_has_no_hidden_factor(kind):
    A, y = tr.Convolution([1.0]), torch.tensor([3, -0.5, 1])
    assert kind(A, lam=1)(y).tolist() == [2, 0, 0]
    assert not kind(A, lam=3)(y).any()


@pytest.mark.parametrize("kind", [tr.ISTA, tr.FISTA])
@pytest.mark.parametrize("nonneg", [False, True])
def test_reaches_the_optimum_of_scikit_learn(kind, nonneg):
    A, y = tr.Convolution(torch.randn(7).double()), torch.randn(60).double()
    matrix = A(torch.eye(60).double()).T.numpy()
    peer = Lasso(0.8 / 60, fit_intercept=False, positive=nonneg, tol=1e-13, max_iter=10**5).fit(
        matrix, y.numpy()
    )
    result = kind(A, lam=0.8, nonneg=nonneg, tol=1e-11, max_iter=10**5).solve(y)
    assert result.converged
    np.testing.assert_allclose(result.x, peer.coef_, atol=1e-7)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_default_tolerance_is_reached_in_float32_and_means_optimality(scale):
    problem = tr.problems.blurred_spikes(sigma=2, snr=25)
    A, y = problem.operator, scale * problem.y
    result = tr.FISTA(A).solve(y)
    assert result.status == "converged"
    step, threshold = result.state.step, result.state.threshold
    moved = tr.shrink(result.x - step * A.adjoint(A(result.x) - y), threshold) - result.x
    assert moved.norm() / step <= 1.2e-5 * A.adjoint(y).norm()
