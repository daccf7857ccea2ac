import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from torchrecon.ops.gram import Gram, signed_fit
from torchrecon.ops.products import multiply, pick_columns


@pytest.mark.parametrize("seed", range(10))
def test_signed_fit_equals_scipy(seed):
    random = np.random.default_rng(seed)
    A, y, x = random.normal(size=(40, 25)), random.normal(size=40), random.normal(size=25)
    fit = signed_fit(Gram.of_rows(torch.from_numpy(A.T)), np.sign(x), A.T @ y).x
    np.testing.assert_allclose(fit, np.sign(x) * nnls(A * np.sign(x), y)[0], atol=1e-9)


@pytest.mark.parametrize("by_rows", [False, True])
@pytest.mark.parametrize("density", [0, 0.02, 1])
def test_dense_kernels_equal_torch(by_rows, density):
    matrix = torch.randn(531, 613).double() if by_rows else torch.randn(613, 531).double().T
    x, chosen = torch.randn(613).double() * (torch.rand(613) < density), torch.randperm(613)[:37]
    torch.testing.assert_close(multiply(matrix, x), matrix @ x)
    rows = pick_columns(matrix, chosen)
    assert torch.equal(rows, matrix[:, chosen].T)
    np.testing.assert_allclose(Gram.of_rows(rows).matrix(), rows @ rows.T, atol=1e-10)
