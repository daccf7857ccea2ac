import numpy as np
import pytest
from scipy.optimize import nnls

from torchrecon.ops.gram import Gram, signed_fit


@pytest.mark.parametrize("seed", range(10))
def test_signed_fit_equals_scipy(seed):
    random = np.random.default_rng(seed)
    A, y, x = random.normal(size=(40, 25)), random.normal(size=40), random.normal(size=25)
    fit = signed_fit(Gram.dense(A.T @ A), x, A.T @ (A @ x - y), 0.0)
    np.testing.assert_allclose(fit, np.sign(x) * nnls(A * np.sign(x), y)[0], atol=1e-9)
