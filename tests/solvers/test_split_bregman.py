"""Total variation, against a plain primal-dual solver and a λ that is tuned on the truth."""

import pytest
import torch
from torch.testing import assert_close

import torchrecon as tr


def scene(size=64):
    """Random boxes on a ramp."""
    x = torch.linspace(0, 0.3, size).repeat(size, 1)
    for top, left, height, width in torch.randint(4, size * 2 // 3, (10, 4)):
        x[top : top + height, left : left + width] += 0.4 * torch.rand(()) - 0.1
    return x


def by_condat(A, y, lam, grid, joined, nonneg=False, steps=2500, D=None):
    """Condat's primal-dual method, with the norm over these axes of the differences."""
    D = D or tr.FiniteDifference(grid)
    x = torch.zeros_like(A.adjoint(y))
    dual = D(x)
    length = 1 / (A.norm(x) ** 2 / 2 + 0.5 * D.norm(x) ** 2 + 0.1)
    for _ in range(steps):
        new = x - length * (A.adjoint(A(x) - y) + D.adjoint(dual))
        new = new.relu() if nonneg else new
        dual = dual + 0.5 * D(2 * new - x)
        sizes = dual.abs().square().sum(joined, keepdim=True).sqrt() if joined else dual.abs()
        dual, x = dual / (sizes / lam).clamp(min=1), new
    return x


def smoothing(ndim, boundary):
    return tr.Convolution(tr.gaussian_kernel((0.6,) * ndim, 3), boundary)


PROBLEMS = {
    "1-D": (lambda: smoothing(1, "zero"), (20,), 1, (0,)),
    "circular": (lambda: smoothing(2, "circular"), (9, 8), 2, (0,)),
    "3-D": (lambda: smoothing(3, "reflect"), (4, 5, 6), 3, (0,)),
    "complex": (lambda: tr.MRI(torch.ones(7, 8)), (7, 8), 2, (0,)),
    "channels": (lambda: tr.FilterBank(torch.eye(2)[..., None, None] + 0.1), (2, 7, 8), 2, (0, 1)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_reaches_the_optimum(name):
    make, shape, grid, joined = PROBLEMS[name]
    A = make()
    y = A(torch.randn(shape, dtype=torch.complex128 if name == "complex" else torch.float64))
    result = tr.SplitBregman(A, lam=0.1, tol=1e-7, max_iter=5000).solve(y)
    assert result.status == "converged"
    assert_close(result.x, by_condat(A, y, 0.1, grid, joined, steps=1200), atol=3e-3, rtol=0)


def test_a_sign_and_another_transform():
    A = smoothing(2, "circular")
    y = A(torch.randn(9, 8, dtype=torch.float64))
    options = {"transform": tr.FiniteDifference(), "nonneg": True, "max_iter": 5000}
    x = tr.SplitBregman(A, lam=0.1, tol=1e-7, **options)(y)
    assert_close(x, by_condat(A, y, 0.1, 2, (), nonneg=True, steps=1200), atol=3e-3, rtol=0)


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("boundary", [None, "valid", "circular", "reflect"])
def test_it_reaches_the_optimum_under_a_graded_mask(boundary, stride):
    kernel = torch.rand(3, 4, dtype=torch.float64) / 6
    whole = tr.Convolution(kernel, boundary or "valid", stride=stride)
    y = whole(1 + torch.rand(12, 13 if boundary in (None, "valid") else 12, dtype=torch.float64))
    mask = tr.Mask(torch.rand_like(y) * (torch.rand_like(y) < 0.8))
    A = mask @ tr.Convolution(kernel, boundary, stride=stride)
    x = tr.SplitBregman(A, lam=0.01, tol=1e-6, max_iter=3000)(mask(y))
    expected = by_condat(mask @ whole, mask(y), 0.01, 2, (0,), steps=4000)
    assert_close(x, expected[1:-1, 2:-1] if boundary is None else expected, atol=0.01, rtol=0)


def test_the_hessian_reaches_its_optimum():
    A, y = smoothing(2, "circular"), torch.randn(9, 8, dtype=torch.float64)
    x = tr.SplitBregman(A, 0.1, transform=tr.Hessian(), tol=1e-7, max_iter=5000)(y)
    assert_close(x, by_condat(A, y, 0.1, 2, (0,), steps=5000, D=tr.Hessian()), atol=5e-3, rtol=0)


@pytest.mark.parametrize("boundary", ["circular", "reflect"])
@pytest.mark.parametrize("sigma", [0.01, 1.5])
def test_with_nothing_given_it_is_near_the_best_lam(boundary, sigma):
    x, A = scene(), tr.Convolution(tr.gaussian_kernel((sigma, sigma)), boundary)
    y = A(x) + 0.03 * torch.randn_like(x)
    result = tr.SplitBregman(A).solve(y)
    lams = torch.logspace(-3, -1, 9)
    best = tr.metrics.psnr(tr.SplitBregman(A, lams)(y.expand(9, -1, -1)), x.expand(9, -1, -1), 2)
    assert result.noise == pytest.approx(0.03, rel=0.08)
    assert tr.metrics.psnr(result.x, x) > best.max() - 0.5


@pytest.mark.parametrize("penalty", [None, tr.LearnedShrink()])
@torch.no_grad()
def test_units_and_the_batch_change_nothing(penalty):
    A = tr.Convolution(tr.gaussian_kernel((1, 1)), "circular")
    y = A(torch.stack([scene(40), scene(40)])) + 0.02 * torch.randn(2, 40, 40)
    solver = tr.SplitBregman(A, penalty=penalty)
    both = solver(y * torch.tensor([1e6, 1e-6])[:, None, None])
    assert_close(both[1] * 1e6, solver(y[1]), atol=2e-3, rtol=0)


@pytest.mark.parametrize("level", [0.0, 2.0])
def test_constant_data(level):
    result = tr.SplitBregman(tr.Convolution([[1.0]])).solve(torch.full((32, 32), level))
    assert result.converged
    assert_close(result.x, torch.full((32, 32), level))


@pytest.mark.parametrize("kind", [tr.SplitBregman, tr.NonlinearCG])
def test_noise_that_cannot_be_found_is_asked_for(kind):
    A = tr.RudinShapiro((32, 32), 0.5)
    with pytest.warns(UserWarning, match="noise=") as given:
        result = kind(A, max_iter=2).solve(A(scene(32)))
    assert result.warnings == (str(given[0].message),)


@pytest.mark.parametrize("kind", [tr.SplitBregman, tr.NonlinearCG])
def test_the_noise_is_found_under_a_blur_that_does_not_say_so(kind):
    blur = tr.Convolution(tr.gaussian_kernel((1.5, 1.5)), "circular")
    A = tr.FunctionOperator(blur.forward, (48, 48), blur.adjoint)
    y = A(scene(48)) + 0.02 * torch.randn(48, 48)
    assert kind(A, max_iter=2).solve(y).noise == pytest.approx(0.02, rel=0.08)


def test_the_gradient_of_a_converged_nonlinear_cg_is_that_of_its_minimum():
    x, A = scene(24).double(), tr.Convolution(tr.gaussian_kernel((1, 1)), "circular")
    y = A(x) + 0.02 * torch.randn_like(x)

    def error(lam):
        return (tr.NonlinearCG(A, lam, 1.0, 1e-4, tol=1e-4)(y) - x).square().sum()

    lam = torch.nn.Parameter(torch.tensor(0.01).double())
    error(lam).backward()
    assert_close(lam.grad, (error(0.0102) - error(0.0098)) / 4e-4, rtol=0.03, atol=0)


def test_a_tracker_gains_from_new_lines_in_each_frame():
    frames = scene(48).expand(4, -1, -1)
    masks = torch.rand(4, 48, 1) < 0.15
    masks[:, 22:27] = True
    A = tr.MRI(masks)
    ys = A(frames) + 0.01 * masks * torch.randn(4, 48, 48, dtype=torch.complex64)
    tracker = tr.NewtonFlowTracker(tr.MRI(masks[0]), noise=0.01, temporal=True)
    state = tracker.init(ys[0])
    for mask, y in zip(masks[1:], ys[1:], strict=True):
        state = tracker.step(state, y, operator=tr.MRI(mask))
    alone = tr.NonlinearCG(A, noise=0.01)(ys)[-1]
    assert tr.metrics.psnr(state.x.abs(), frames[0]) > tr.metrics.psnr(alone.abs(), frames[0]) + 2
    assert_close(tr.NewtonFlowTracker(A, noise=0.01, temporal=True)(ys)[-1], state.x)
    assert tracker.predict(state).isfinite().all()


def test_a_run_goes_on_under_a_higher_max_iter():
    A, y = smoothing(2, "circular"), scene(24)
    paused = tr.SplitBregman(A, lam=0.01, max_iter=2).solve(y).state
    solver = tr.SplitBregman(A, lam=0.01)
    assert_close(solver(y, x0=paused), solver(y))


@pytest.mark.parametrize("name", ["circular", "complex"])
def test_a_block_by_spectra_equals_the_plain_steps(name):
    make, shape, *_ = PROBLEMS[name]
    A = make()
    y = A(torch.randn(3, *shape, dtype=torch.complex128 if name == "complex" else torch.float64))
    solver = tr.SplitBregman(A, lam=torch.tensor([0.02, 0.1, 0.5]), max_iter=12, tol=0)
    states = [solver.init(y)]
    for _ in range(12):
        states.append(solver.step(states[-1]))
    result = solver.solve(y)
    assert_close(result.x, states[-1].x)
    assert_close(result.history["residual"], torch.stack([each.misfit for each in states[1:]]))


def test_a_large_lam_is_not_converged_at_once():
    A = smoothing(2, "circular")
    y = A(scene(32))
    mild, strong = (tr.SplitBregman(A, lam)(y).std() for lam in (0.1, 3))
    assert strong < 0.5 * mild


def test_layers_add_no_ripples_to_a_constant():
    A = tr.Convolution(tr.gaussian_kernel((1.5, 1.5)), "circular")
    net = tr.Unrolled(tr.SplitBregman(A, noise=0), 10, prox=tr.LearnedShrink(pretrained=True))
    assert (net(torch.full((1, 1, 64, 64), 0.5)) - 0.5).abs().max() < 1e-3


def test_the_operators_of_a_sequence_serve_solve_alone():
    A = tr.MRI(torch.rand(3, 16, 1) < 0.6)
    ys = A(scene(16))
    tracker = tr.NewtonFlowTracker(A, noise=0.01, temporal=True, max_iter=5)
    result = tracker.solve([ys[0], None, ys[2]])
    assert result.x.shape == (3, 16, 16)
    with pytest.raises(ValueError, match="one frame's operator"):
        tracker.predict(result.state)
