import numpy as np
import pytest
import torch
from scipy import optimize
from torch.testing import assert_close

import torchrecon as tr


def small(**options):
    return tr.problems.compressed(60, 100, 5, dtype=torch.float64, **options)


@pytest.mark.parametrize(("twin", "momentum"), [(tr.ISTA, False), (tr.FISTA, True)])
@pytest.mark.parametrize("memory", [2**30, 40_000])
def test_follows_ista_from_a_numpy_function_alone(twin, momentum, memory):
    problem = small()
    blind = tr.FunctionOperator(problem.operator.matrix.numpy().dot, 100)
    ours = tr.NumericalGradISTA(blind, momentum=momentum, memory=memory, max_iter=30)
    theirs = twin(problem.operator, max_iter=30)
    for a, b in zip(ours.iterate(problem.y), theirs.iterate(problem.y), strict=True):
        assert_close(a.x, b.x)


@pytest.mark.parametrize("loss", ["l1", "huber"])
def test_ignores_gross_outliers(loss):
    problem = tr.problems.compressed(outliers=0.05, seed=3)
    result = tr.NumericalGradISTA(problem.operator, 1.0, loss).solve(problem.y)
    assert result.converged
    assert tr.metrics.nmse(result.x, problem.x) < 1e-7


def test_l1_loss_reaches_the_linear_programs_optimum():
    problem = small()
    matrix, y = problem.operator.matrix, problem.y + 0.02 * torch.randn(60)
    both = np.hstack([matrix, np.eye(60)])
    best = optimize.linprog(np.ones(320), A_eq=np.hstack([both, -both]), b_eq=y.numpy()).fun
    x = tr.NumericalGradISTA(matrix, 1.0, "l1", momentum=True)(y)
    assert (matrix @ x - y).abs().sum() + x.abs().sum() < 1.002 * best


@pytest.mark.parametrize("gain", [1, 1e4])
def test_a_function_covers_a_nonlinear_model(gain):
    problem = small()
    solver = tr.NumericalGradISTA(problem.operator, loss=lambda p, y: (gain * p.exp() - y) ** 2)
    result = solver.solve(gain * problem.y.exp())
    assert result.converged
    assert tr.metrics.nmse(result.x, problem.x) < 1e-4


def test_poisson_loss_reaches_scipys_optimum():
    matrix = torch.rand(40, 25).double() * (torch.rand(40, 25) < 0.3)
    y = torch.poisson(matrix @ tr.problems.spikes((25,), 4).double() * 100)

    def cost(x):
        rate = matrix.numpy() @ np.asarray(x) + 1e-9
        return (rate - y.numpy() * np.log(rate)).sum() + 0.1 * np.asarray(x).sum()

    best = optimize.minimize(cost, np.ones(25), bounds=[(0, None)] * 25, tol=1e-14).fun
    assert cost(tr.NumericalGradISTA(matrix, 0.1, "poisson", momentum=True)(y)) < best + 1e-2


@pytest.mark.parametrize("loss", ["l2", "l1"])
def test_complex_data(loss):
    A, x = tr.Fourier(torch.rand(64) < 0.6), tr.problems.spikes((64,), 3) * (1 + 2j)
    assert tr.metrics.nmse(tr.NumericalGradISTA(A, loss=loss, momentum=True)(A(x)), x) < 1e-4


@pytest.mark.parametrize("loss", ["l1", "huber", "poisson"])
def test_a_batch_is_independent_and_free_of_units(loss):
    A, y = tr.Convolution([1.0, 2.0, 0.5]), torch.rand(30).double()
    solver = tr.NumericalGradISTA(A, loss=loss, max_iter=25)
    together = solver(torch.stack([y, 1e6 * y, 0 * y]))
    assert_close(together[1] / 1e6, solver(y))
    assert not together[2].any()


def test_refusals():
    problem = small()
    for options, words in (
        ({"loss": "l3"}, "loss"),
        ({"loss": "poisson"}, "counts"),
        ({"loss": lambda p, y: (p - y).sum()}, "one real value"),
        ({"loss": lambda p, y: p.log()}, "not finite"),
        ({"delta": 1}, "huber"),
        ({"memory": 10}, "memory"),
    ):
        with pytest.raises(ValueError, match=words):
            tr.NumericalGradISTA(problem.operator, **options)(problem.y)
