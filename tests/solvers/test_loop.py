import pickle
from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchrecon as tr

SOLVERS = [tr.ISTA, tr.FISTA, tr.FPCBregman, tr.PDEFPCBregman]
every_solver = pytest.mark.parametrize("kind", SOLVERS)


def scene(seed=0, **options):
    return tr.problems.blurred_spikes(
        (24, 28), 4, sigma=1.5, size=11, margin=2, seed=seed, **options
    )


@pytest.mark.parametrize(
    "kind",
    [*SOLVERS, partial(tr.FISTA, nonneg=True, transport=True), partial(tr.FISTA, restart=False)],
)
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3, 90), {}),
        ((2, 20, 37), {"stride": 2}),
        ((1, 190, 100), {"boundary": "reflect"}),
        ((2, 91, 33), {}),
        ((2, 9, 12, 10), {"boundary": "valid"}),
    ],
)
def test_fused_blocks_equal_the_plain_steps(kind, shape, options, monkeypatch):
    y = torch.randn(shape).double()
    blur = tr.Convolution(tr.gaussian_kernel([1.2] * (y.ndim - 1), 4), **options)
    for A in (blur, tr.Mask(torch.rand(shape) > 0.2, ndim=blur.ndim) @ blur):
        solver, truth = kind(A, max_iter=23, tol=0), A.adjoint(y)
        with tr.ops.plain():
            expected = solver.solve(y, truth=truth)
        monkeypatch.setattr(solver, "step", None)
        result = solver.solve(y, truth=truth)
        assert_close((result.x, result.history), (expected.x, expected.history))


@every_solver
def test_threads_change_nothing(kind):
    A, y = tr.Convolution(tr.gaussian_kernel((2, 2))), torch.randn(150, 140)
    solver, before = kind(A, max_iter=15, tol=0), torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        many = solver(y)
        assert torch.get_num_threads() == 2
        torch.set_num_threads(1)
        assert_close(solver(y), many)
    finally:
        torch.set_num_threads(before)


@every_solver
@pytest.mark.parametrize("method", ["auto", "fft"])
def test_problems_are_independent_and_free_of_units(kind, method):
    A = tr.Convolution(scene().operator.kernel, method=method)
    ys = [
        scene(0, dtype=torch.float64).y,
        scene(1, snr=25, dtype=torch.float64).y,
        torch.zeros(24, 28).double(),
    ]
    scales, solver = [1e6, 1e-6, 1], kind(A, max_iter=600)
    together = solver.solve(torch.stack([s * y for s, y in zip(scales, ys, strict=True)])[None])
    assert together.history["l1"].shape == (together.iterations, 1, 3)
    for index, y in enumerate(ys):
        alone = solver.solve(y)
        assert_close(together.x[0, index] / scales[index], alone.x, atol=1e-5, rtol=0)
        assert together.problem_iterations[0, index] == alone.iterations
        assert together.problem_status[0, index] == alone.status
    assert_close(together.history["l1"][-1], together.x.abs().sum((2, 3)))
    assert_close(
        together.history["residual"][-1],
        (A(together.x) - together.state.y).norm(dim=(2, 3)),
        atol=1e-6,
        rtol=1e-6,
    )


@every_solver
def test_iterate_and_resume_equal_solve(kind):
    problem = scene(snr=40)
    solver = kind(problem.operator, max_iter=130)
    whole, states = solver.solve(problem.y), list(solver.iterate(problem.y))
    assert [state.iteration for state in states] == list(range(1, whole.iterations + 1))
    assert torch.equal(states[-1].x, whole.x)
    assert torch.equal(solver(problem.y, x0=pickle.loads(pickle.dumps(states[12]))), whole.x)
    with pytest.raises(ValueError, match="other data"):
        solver(2 * problem.y, x0=states[0])


@every_solver
def test_zero_input_and_zero_tolerance(kind):
    A = scene().operator
    result = kind(A).solve(torch.zeros(9, 9))
    assert (result.status, result.iterations, result.x.abs().max()) == ("converged", 1, 0)
    assert kind(A, tol=0, max_iter=620).solve(scene(snr=20).y).iterations == 620


@every_solver
def test_divergence_is_reported_and_spares_the_others(kind):
    problem = scene()
    solver = kind(problem.operator, step=torch.tensor([1e30, 0.9]))
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = solver.solve(problem.y.expand(2, -1, -1))
    assert (result.status, result.converged) == ("diverged", False)
    assert_close(result.x[1], kind(problem.operator, step=0.9)(problem.y), atol=1e-4, rtol=0)
    with pytest.warns(RuntimeWarning), pytest.raises(FloatingPointError):
        kind(problem.operator, step=50)(problem.y)


@every_solver
def test_a_graph_is_built_only_on_request(kind):
    problem = scene()
    solver, y = kind(problem.operator, max_iter=70), problem.y.clone()
    assert solver(y).grad_fn is None
    assert torch.equal(y, problem.y)
    solver(y.requires_grad_()).sum().backward()
    assert y.grad.isfinite().all()
    assert y.grad.any()


def test_a_subclass_runs_its_own_step():
    class Frozen(tr.ISTA):
        def step(self, state):
            return super().step(state).where(torch.tensor(False), state)

    assert not Frozen(scene().operator, max_iter=5)(scene().y).any()


def test_a_function_sees_every_iterate():
    seen = []
    tr.FISTA(scene().operator, max_iter=7).solve(
        scene().y, callbacks=[lambda s: seen.append(s.iteration)]
    )
    assert seen == [1, 2, 3, 4, 5, 6, 7]


def test_refusals():
    solver, y = tr.ISTA(scene().operator), scene().y
    for options, words in (({"x0": torch.ones(3)}, "x0"), ({"truth": torch.ones(3, 3)}, "truth")):
        with pytest.raises(ValueError, match=words):
            solver.solve(y, **options)
    for options in ({"lam": -1}, {"step": 0}, {"max_iter": 1.5}, {"tol": -1}, {"dt": 1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            tr.ISTA(solver.operator, **options)
    y[3, 4] = torch.nan
    with pytest.raises(ValueError, match=r"\(3, 4\)"):
        solver(y)


def test_a_state_resumes_only_its_own_problem():
    problem = tr.problems.compressed(40, 60, 4)
    A, y = problem.operator, problem.y
    rough = tr.FISTA(A, lam=0.05, tol=1e-1).solve(y)
    for other in tr.FISTA(A, lam=0.001), tr.FISTA(A, lam=0.05, nonneg=True), tr.FISTA(2 * A, 0.05):
        with pytest.raises(ValueError, match="warm start"):
            other.solve(y, x0=rough.state)
    fine = tr.FISTA(A, lam=0.05)
    assert tr.metrics.relative_error(fine(y, x0=rough.state), fine(y)) < 1e-4
