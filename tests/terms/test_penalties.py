import numpy as np
import pytest
import torch
from sklearn.linear_model import MultiTaskLasso
from torch.testing import assert_close

import torchrecon as tr

PENALTIES = [
    tr.Penalty(),
    tr.WeightedL1(torch.linspace(0.5, 2, 12)),
    tr.GroupL1(np.arange(36).reshape(3, 12) % 5),
    tr.RowSparse(),
]


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_prox_meets_moreaus_conditions(penalty, dtype):
    v = torch.randn(4, 3, 12, dtype=dtype)
    threshold = 0.6 * penalty.dual_norm(v, 2)
    x = penalty.prox(v, threshold[:, None, None], 2)
    assert_close(penalty.dual_norm(v - x, 2), threshold)
    assert_close(((v - x).conj() * x).real.sum((1, 2)), threshold * penalty.value(x, 2))


@pytest.mark.parametrize("kind", [tr.ISTA, tr.FISTA, tr.Lasso, tr.NumericalGradISTA])
def test_row_sparse_equals_scikit_learn(kind):
    matrix, y = torch.randn(30, 20).double(), torch.randn(3, 30).double()
    peer = MultiTaskLasso(7 / 30, fit_intercept=False, tol=1e-13).fit(matrix.numpy(), y.T.numpy())
    np.testing.assert_allclose(
        kind(matrix, 7.0, penalty=tr.RowSparse(), tol=1e-12)(y), peer.coef_, atol=1e-6
    )


@pytest.mark.parametrize("kind", [tr.FPCBregman, tr.PDEFPCBregman, tr.LinearizedBregman])
@pytest.mark.parametrize(
    "penalty",
    [tr.RowSparse(), tr.GroupL1(np.arange(80) // 4), tr.WeightedL1(torch.linspace(1, 2, 80))],
)
def test_bregman_solvers_take_a_penalty(kind, penalty):
    A, x = tr.Matrix(torch.randn(50, 80)), torch.zeros(2, 3, 80)
    x[..., 8:16] = torch.randn(2, 3, 8)
    assert tr.metrics.relative_error(kind(A, penalty=penalty)(A(x)), x) < 1e-3


def test_a_wrong_shape_is_refused():
    for penalty in (tr.WeightedL1(torch.ones(4)), tr.GroupL1([0, 1])):
        with pytest.raises(ValueError, match="unknown's shape"):
            tr.ISTA(torch.eye(5), penalty=penalty)(torch.ones(5))
