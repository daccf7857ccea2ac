"""The search over supports is bounded, and a result that cannot be trusted says so."""

import warnings

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchrecon as tr


def blur(sigma=2.0):
    return tr.Convolution(tr.gaussian_kernel((sigma, sigma), 17))


def spikes_and_data(seed=0, noise=2e-4):
    x = tr.problems.spikes((48, 48), 8, separation=8, margin=6, seed=seed)
    return x, blur()(x) + noise * torch.randn(48, 48)


@pytest.mark.parametrize("offset", [0.003, 0.03])
def test_a_search_that_fails_keeps_to_its_budget(offset):
    with pytest.warns(UserWarning, match="not sparse|not white"):
        result = tr.PDEFPCBregman(blur(), nonneg=True).solve(spikes_and_data()[1] + offset)
    assert 0 < result.state.problem.searches.spent < 3 * max(result.iterations, 200)
    assert "not sparse" in result.warnings[0]


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_kernel_that_is_too_wide_is_named(nonneg):
    with pytest.warns(UserWarning, match="heck the operator"):
        result = tr.PDEFPCBregman(blur(2.1), nonneg=nonneg).solve(spikes_and_data(noise=2e-5)[1])
    assert result.warnings


@pytest.mark.parametrize("seed", range(5))
def test_the_right_kernel_gives_no_warning(seed):
    x, y = spikes_and_data(seed)
    with warnings.catch_warnings(action="error"):
        assert torch.equal(tr.PDEFPCBregman(blur())(y) != 0, x != 0)


def test_a_long_trace_is_refined():
    A = tr.Convolution(tr.gaussian_kernel(2.0))
    x = torch.zeros(100_000)
    x[50::100] = 0.5 + torch.rand(1000)
    result = tr.PDEFPCBregman(A).solve(A(x) + 1e-3 * torch.randn(100_000))
    assert torch.equal(result.x != 0, x != 0)


def test_threads_change_no_result():
    y = torch.stack([spikes_and_data(seed)[1] for seed in range(6)])
    before = torch.get_num_threads()
    results = []
    try:
        for threads in 1, 2:
            torch.set_num_threads(threads)
            results.append(tr.PDEFPCBregman(blur())(y))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results)


def test_a_trace_held_as_a_column_gets_a_word_about_its_axis():
    A = tr.Convolution(tr.ricker_kernel(0.08, 41))
    with pytest.warns(UserWarning, match="movedim"):
        tr.FISTA(A, lam=1e-3, max_iter=3).solve(torch.randn(200, 1))


class Precisions(TorchDispatchMode):
    """Lists the setting under which each product of matrices runs."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default):
            self.seen.add(torch.get_float32_matmul_precision())
        return op(*args, **(kwargs or {}))


@pytest.mark.parametrize("kind", [tr.PDEFPCBregman, tr.Lasso])
def test_a_solve_takes_no_tf32_and_leaves_the_setting_alone(kind):
    y = spikes_and_data()[1]
    torch.set_float32_matmul_precision("high")
    try:
        with tr.ops.plain(), Precisions() as precisions:
            kind(blur(), max_iter=22).solve(y)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert precisions.seen == {"highest"}
