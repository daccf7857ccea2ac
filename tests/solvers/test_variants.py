from functools import partial

import numpy as np
import pytest
import torch
from scipy import optimize
from torch.testing import assert_close

import torchrecon as tr


@pytest.mark.parametrize(
    "kind",
    [
        tr.LinearizedBregman,
        partial(tr.LinearizedBregman, momentum=False),
        partial(tr.FPCBregman, inner_steps=1),
        tr.FPCBregman,
    ],
)
def test_reaches_the_basis_pursuit_solution(kind):
    problem = tr.problems.compressed(40, 90, 6, seed=2, dtype=torch.float64)
    matrix = problem.operator.matrix.numpy()
    best = optimize.linprog(
        np.ones(180), A_eq=np.hstack([matrix, -matrix]), b_eq=problem.y.numpy()
    ).x
    np.testing.assert_allclose(kind(matrix)(problem.y), best[:90] - best[90:], atol=1e-3)


def test_linearized_bregman_follows_its_formula():
    problem = tr.problems.compressed(20, 30, 3, dtype=torch.float64)
    A, y, v = problem.operator, problem.y, torch.zeros(30).double()
    for state in tr.LinearizedBregman(A, 0.2, 0.5, momentum=False, max_iter=20).iterate(y, x0=v):
        v = v + 0.2 * A.adjoint(y - A(tr.shrink(v, 0.5)))
        assert_close(state.x, tr.shrink(v, 0.5))


@pytest.mark.parametrize("kind", [tr.ISTA, tr.FISTA, tr.LinearizedBregman, tr.NumericalGradISTA])
def test_transport_helps_each_thresholding_solver(kind):
    problem = tr.problems.blurred_spikes((24, 24), 3, sigma=2, size=17)
    plain, moved = (
        kind(problem.operator, transport=on, max_iter=300)(problem.y) for on in (False, True)
    )
    assert (moved - problem.x).norm() < 0.5 * (plain - problem.x).norm()


def test_motion_keeps_the_mass_and_never_raises_the_residual():
    problem = tr.problems.blurred_spikes(count=3, dtype=torch.float64)
    history = tr.MotionFlow(problem.operator, max_iter=300).solve(problem.y).history
    assert_close(history["l1"], history["l1"][0].expand(300))
    assert (history["residual"].diff() <= 0).all()
    assert history["residual"][-1] < 0.1 * history["residual"][0]


def test_motion_reports_a_local_minimum():
    A, truth, start = tr.Convolution(tr.gaussian_kernel(2.0)), torch.zeros(80), torch.zeros(80)
    truth[[20, 60]], start[10:30] = 1, 0.1
    result = tr.MotionFlow(A).solve(A(truth), x0=start)
    assert result.status == "stalled"
    assert not result.x[30:].any()
