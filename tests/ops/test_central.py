import pytest
import torch
from torch.nn.functional import smooth_l1_loss
from torch.testing import assert_close

import torchrecon as tr


@pytest.mark.parametrize("shape", [(5, 3), (403, 390)])
@pytest.mark.parametrize("delta", [0.0, 0.4])
@pytest.mark.parametrize("transposed", [False, True])
def test_equals_the_papers_p_minus_q(shape, delta, transposed):
    matrix = torch.randn(shape[::-1]).double().T if transposed else torch.randn(shape).double()
    r, h = torch.randn(2, shape[0]).double(), torch.tensor([0.3, 2.0]).double()
    r[0, 1] = matrix[2, 2] = 0
    p, q = (r[..., None] + sign * h[:, None, None] * matrix for sign in (1, -1))
    p, q = (smooth_l1_loss(u, 0 * u, reduction="none", beta=delta) for u in (p, q))
    expected = (p - q).sum(1) / (2 * h[:, None])
    assert_close(tr.ops.central_difference(matrix, r, h, delta), expected)
    with tr.ops.plain():
        assert_close(tr.ops.central_difference(matrix, r, h, delta), expected)


@pytest.mark.parametrize("delta", [0.0, 0.4])
def test_keeps_its_digits_for_a_tiny_h(delta):
    matrix, r = torch.randn(50, 20), torch.randn(50)
    slope = (r / delta).clamp(-1, 1)
    assert_close(
        tr.ops.central_difference(matrix, r, 1e-7, delta), slope @ matrix, atol=1e-3, rtol=0
    )
