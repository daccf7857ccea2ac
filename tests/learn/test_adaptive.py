"""Adaptive layers, learned matrices and proximal steps."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrecon as tr
from torchrecon.learn import preconditioning, probing, reweighting
from torchrecon.solvers.problem import Problem


def gaussian(sigma=1.2, **options):
    return tr.Convolution(tr.gaussian_kernel((sigma, sigma), 7), **options)


def spikes(*shape):
    return (torch.rand(*shape) < 0.05) * (0.5 + torch.rand(*shape).double() / 2)


def decibels(x, truth):
    return 10 * tr.metrics.nmse(x, truth).log10()


def train(net, draw, steps, rate=0.05):
    optimizer = torch.optim.Adam(net.parameters(), rate)
    for _ in range(steps):
        y, x = draw()
        optimizer.zero_grad()
        decibels(net(y), x).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1)
        optimizer.step()
    y, x = draw()
    return decibels(net(y), x)


OPERATORS = {
    "matrix": lambda: (tr.Matrix(torch.randn(6, 10).double()), (10,)),
    "complex": lambda: (tr.Matrix(torch.randn(6, 10).cdouble() * (1 + 1j)), (10,)),
    "trace": lambda: (tr.Convolution(torch.rand(4).double(), origin=0), (10,)),
    "separable": lambda: (gaussian(boundary="reflect"), (8, 9)),
    "strided": lambda: (gaussian(stride=2), (8, 10)),
    "valid": lambda: (gaussian(boundary="valid"), (9, 10)),
    "volume": lambda: (tr.Convolution(tr.gaussian_kernel((0.7, 1, 1.3), 3)), (4, 5, 6)),
    "rough": lambda: (tr.Convolution(torch.rand(3, 3).double()), (8, 9)),
    "masked": lambda: (tr.Mask(torch.rand(8, 9) < 0.6) @ gaussian(), (8, 9)),
    "transform": lambda: (tr.RudinShapiro((8, 8), 0.5), (8, 8)),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("is_exact", [True, False])
def test_the_correction_is_a_damped_inverse_up_to_its_scale(name, is_exact, monkeypatch):
    if not is_exact:
        monkeypatch.setattr(preconditioning, "_factors", lambda *_: None)
    A, shape = OPERATORS[name]()
    y = A(torch.randn(2, *shape).double())
    matrix = A(torch.eye(y.new_zeros(shape).numel()).double().reshape(-1, *shape)).flatten(1).T
    damping = torch.tensor([0.05, 0.3]).double() * torch.linalg.matrix_norm(matrix, 2) ** 2
    found = preconditioning.inverse_of(Problem.of(A, y))[0](y, damping).flatten(1)
    for own, data, d in zip(found, y.flatten(1), damping, strict=True):
        inverse = torch.linalg.solve(matrix.mH @ matrix + d * torch.eye(len(own)), matrix.mH)
        expected = inverse @ data
        if is_exact and not isinstance(A, tr.Convolution):
            passed = (inverse @ matrix).diagonal().real
            least = passed.mean() if name == "masked" else 1e-3
            assert_close(own, expected / passed.clamp(min=least))
        else:
            assert_close(own / own.norm(), expected / expected.norm(), atol=5e-3, rtol=0)


def test_a_few_steps_of_training_solve_compressed_sensing():
    matrix = torch.randn(100, 200).double()

    def draw():
        x = spikes(32, 200) * torch.randn(32, 200).sign()
        return x @ matrix.T, x

    plain, lista, adaptive = (
        train(tr.Unrolled(tr.FISTA(matrix), 10, **options), draw, 40)
        for options in ({}, {"matrices": True}, {"adaptive": True})
    )
    assert adaptive < -50
    assert adaptive < lista < plain


@pytest.mark.parametrize("adaptive", [False, True])
def test_gradients_reach_each_kernel_of_a_batch(adaptive):
    x, net = spikes(2, 8, 8), tr.Unrolled(tr.FISTA(gaussian()), 2, adaptive=adaptive).double()
    kernels = torch.stack([gaussian(s).kernel for s in (0.8, 1.1)]).requires_grad_()
    y = tr.Convolution(kernels, ndim=2)(x).detach() + 0.01 * torch.randn(2, 8, 8)

    def solve(kernels):
        return net(y, operator=tr.Convolution(kernels, ndim=2))

    for own, kernel, data in zip(solve(kernels), kernels, y, strict=True):
        assert_close(own, net(data, operator=tr.Convolution(kernel)))
    assert torch.autograd.gradcheck(solve, kernels, eps=1e-8, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("scale", [0, 1e-30, 1e-18, 1e18])
def test_gradients_are_finite_at_any_scale(adaptive, scale):
    net = tr.Unrolled(tr.PDEFPCBregman(gaussian()), 4, adaptive=adaptive)
    y = gaussian()(spikes(2, 12, 12)).float() + 1e-3 * torch.randn(2, 12, 12)
    y[1] = 0
    scaled = (scale * y).requires_grad_()
    net(scaled).sum().backward()
    assert all(each.grad.isfinite().all() for each in (scaled, *net.parameters()))
    assert_close(net(scaled), scale * net(y), atol=1e-3 * scale, rtol=0)


@pytest.mark.parametrize("options", [{}, {"adaptive": True}, {"prox": nn.Conv2d(1, 1, 1)}])
def test_a_net_keeps_half_precision(options):
    net = nn.Sequential(tr.Unrolled(tr.FISTA(gaussian()), 3, **options), nn.Conv2d(1, 1, 1))
    x = net.bfloat16()(gaussian()(spikes(2, 1, 12, 12)).bfloat16())
    assert x.dtype == torch.bfloat16
    assert x.isfinite().all()


def test_a_function_as_the_step_equals_the_penalty():
    A = tr.Convolution(gaussian().kernel, "zero")
    y, settings = A(spikes(2, 3, 10, 10)), {"max_iter": 20, "tol": 0}
    expected = tr.FISTA(A, 0.01, **settings)(y)
    assert_close(tr.FISTA(A, 0.01, penalty=tr.shrink, **settings)(y), expected)
    assert_close(tr.Unrolled(tr.FISTA(A, 0.01), 20, prox=tr.shrink)(y), expected)
    positive = tr.ISTA(A, 0, nonneg=True, **settings)(y)
    assert_close(tr.ISTA(A, 0, penalty=torch.relu, **settings)(y), positive)
    assert_close(tr.Unrolled(tr.ISTA(A, 0), 20, shrink=nn.ReLU())(y), positive)
    with pytest.raises(TypeError, match="would be ignored"):
        tr.ISTA(A, 0.01, penalty=nn.functional.softshrink)
    with pytest.raises(ValueError, match="keep the shape"):
        tr.ISTA(A, 0, penalty=lambda v: v[0])(y)


def test_a_deepinv_prior_as_the_step():
    prior, A = pytest.importorskip("deepinv").optim.L1Prior(), gaussian()
    y = A(spikes(2, 1, 10, 10))
    assert_close(*(tr.FISTA(A, 0.01, penalty=p, max_iter=9, tol=0)(y) for p in (prior, None)))


def test_each_layer_has_a_denoiser_that_sees_the_channels():
    steps = [nn.Conv2d(3, 3, 3, padding=1) for _ in range(3)]
    net = tr.Unrolled(tr.FISTA(gaussian(), 0), 3, prox=steps, checkpointing=True)
    net(torch.rand(2, 3, 10, 10)).sum().backward()
    assert all(step.weight.grad[0, 1].any() for step in steps)
    assert {id(step.weight) for step in steps} <= set(map(id, net.parameters()))
    with pytest.raises(ValueError, match="one a layer"):
        tr.Unrolled(tr.FISTA(gaussian()), 4, prox=steps)


@pytest.mark.parametrize("kind", ["not separable", "half precision", "a multiple", "too narrow"])
def test_an_untrained_net_is_sane_and_can_learn(kind):
    kernel = tr.gaussian_kernel((1.3, 1.3), 9).float() + (
        kind == "not separable"
    ) * 0.03 * torch.eye(9)
    A, x = tr.Convolution(kernel), spikes(2, 52, 52).float() * (torch.rand(2, 52, 52) < 0.3)
    y, told = A(x), {"a multiple": 1.0 * A, "too narrow": gaussian(0.7)}.get(kind, A)
    net = tr.Unrolled(tr.PDEFPCBregman(told), 8, adaptive=True)
    found = (net.bfloat16() if kind == "half precision" else net)(y)
    assert decibels(found, x) < (1 if kind == "too narrow" else -3)
    decibels(found, x).backward()
    assert net.theta["step"].grad.any()


def test_deepinv_takes_one_threshold_for_all_channels():
    optim, y = pytest.importorskip("deepinv").optim, torch.rand(2, 3, 12, 12)
    net = tr.Unrolled(tr.FISTA(gaussian(), 0.05, nonneg=True), 3, prox=optim.TVPrior(n_it_max=9))
    assert 0 < net(y).diff().abs().mean() < 0.5 * y.diff().abs().mean()


BLURS = {
    "gaussian": lambda: gaussian(),
    "masked multiple": lambda: (
        tr.Mask(torch.randn(8, 9).double()) @ (-3 * gaussian(boundary="reflect"))
    ),
    "signed": lambda: tr.Convolution(torch.randn(3, 4).double(), "replicate"),
    "sum": lambda: gaussian() + gaussian(0.6),
}


@pytest.mark.parametrize("name", BLURS)
def test_the_refit_tends_to_weighted_least_squares(name, monkeypatch):
    A, x = BLURS[name](), torch.randn(2, 8, 9).double() * (torch.rand(2, 8, 9) < 0.2)
    y, unit, price = torch.randn_like(x), x.new_tensor([0.5, 2]), x.new_tensor([0.01, 0.1])
    problem, matrix = Problem.of(A, y), A(torch.eye(72).double().reshape(-1, 8, 9)).flatten(1).T
    monkeypatch.setattr(reweighting, "_STEPS", 1500)
    found = reweighting.Refit.of(problem, unit, problem.spike_response[0].expand(2))(
        x, price
    ).flatten(1)
    for own, weights, data, p in zip(found, unit[:, None] * x.flatten(1), y, price, strict=True):
        scaled, ridge = matrix * weights, p * problem.spike_response[0] * torch.eye(72)
        expected = weights * torch.linalg.solve(
            scaled.T @ scaled + ridge, scaled.T @ data.flatten()
        )
        assert (own - expected).norm() < 0.01 * expected.norm()


def test_transport_layers_resolve_a_wide_blur_and_have_steady_slopes():
    A = tr.Convolution(tr.gaussian_kernel((2, 2)))
    x = spikes(16, 24, 24) * (torch.rand(16, 24, 24) < 0.16)
    y = A(x) + 5e-4 * torch.randn_like(x)
    net, slopes = tr.Unrolled(tr.PDEFPCBregman(A, nonneg=True), 10, adaptive=True), []
    for dtype in torch.float32, torch.float64:
        loss = decibels(net(y.to(dtype)), x)
        slopes.append(torch.cat(torch.autograd.grad(loss, list(net.parameters()))))
        assert loss < -18
    assert torch.cosine_similarity(*slopes, 0) > 0.99


def test_adjacent_spikes_of_clean_data_do_not_run_away():
    A, x = tr.Convolution(tr.gaussian_kernel((1.3, 1.3), 9)), spikes(32, 16, 16)
    x[:, 5:8, -1] = 0.5 + torch.rand(32, 3) / 2
    assert decibels(tr.Unrolled(tr.PDEFPCBregman(A), 10, adaptive=True)(A(x)), x) < -20


def with_a_hole(A):
    seen = torch.ones(24, 24)
    seen[10:14, 10:14] = 0
    return A @ tr.Mask(seen), seen


DISGUISES = {
    "sum": lambda A: (0.5 * A + 0.5 * A, 1),
    "adjoint": lambda A: (A.H, 1),
    "function": lambda A: (tr.FunctionOperator(A, (24, 24)), 1),
    "hole": with_a_hole,
    "half of the samples": lambda A: (tr.Mask(torch.rand(24, 24) < 0.5) @ A, 1),
}


@pytest.mark.parametrize("name", DISGUISES)
@torch.no_grad()
def test_any_blur_has_its_noise_found_and_its_spikes_resolved(name):
    A, seen = DISGUISES[name](tr.Convolution(tr.gaussian_kernel((1.6, 1.6))))
    x = (spikes(8, 24, 24) * (torch.rand(8, 24, 24) < 0.16) * seen).float()
    y = A(x) + 1e-3 * torch.randn_like(x) * (A(torch.ones_like(x)) != 0)
    result = tr.Unrolled(tr.PDEFPCBregman(A, nonneg=True), 10, adaptive=True).solve(y)
    assert result.state.problem.noise.median() == pytest.approx(1e-3, rel=0.2)
    assert decibels(result.x, x) < -20


def test_a_random_or_signed_operator_is_not_taken_for_a_blur():
    A = tr.Matrix(torch.randn(20, 40))
    problem = Problem.of(A, A(spikes(500, 40).float()))
    assert not probing.with_shown_noise(problem).is_noise_known.any()
    assert not probing.has_positive_normal(problem)
    ring = gaussian() - 0.3 * gaussian(2.0)
    assert not probing.has_positive_normal(Problem.of(ring.H, torch.rand(16, 16)))


@torch.no_grad()
def test_a_deep_net_stays_bounded_on_data_that_is_not_sparse():
    A = tr.Convolution(tr.gaussian_kernel((2, 2), 17))
    y = A(spikes(4, 24, 24)) + 0.03
    assert decibels(A(tr.Unrolled(tr.PDEFPCBregman(A), 40, adaptive=True)(y)), y) < -15


def test_a_step_that_starts_all_negative_still_learns():
    step, x = nn.Conv2d(1, 1, 1), spikes(4, 1, 12, 12).float()
    nn.init.constant_(step.weight, 0.5), nn.init.constant_(step.bias, -0.5)
    net = tr.Unrolled(tr.FISTA(gaussian(), 0, nonneg=True), 3, prox=step)
    assert not net(gaussian()(x)).any()
    assert train(net, lambda: (gaussian()(x), x), 40) < -0.5


def test_a_trace_of_mass_has_a_finite_slope():
    v = torch.full((2,), 1e-41, requires_grad=True)
    tr.transport(v, torch.tensor([0, 5.0]), 1.0)[0].backward()
    assert v.grad.isfinite().all()


def test_what_adaptive_layers_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="only the l2 loss"):
        tr.Unrolled(tr.NumericalGradISTA(gaussian(), loss="l1"), adaptive=True)


def test_a_problem_with_nothing_measured_gives_zeros():
    A = tr.Mask(torch.arange(2.0)[:, None, None].expand(2, 12, 12), ndim=2) @ gaussian()
    net = tr.Unrolled(tr.PDEFPCBregman(A), 3, adaptive=True)
    (x := net(A(spikes(2, 12, 12)))).sum().backward()
    assert x.flatten(1).any(1).tolist() == [False, True]
    assert all(each.grad.isfinite().all() for each in net.parameters())


LOW = torch.fft.fftfreq(24)[:, None] ** 2 + torch.fft.fftfreq(24) ** 2 < 0.06
OVERSHOOTING = {
    "low frequencies": lambda: tr.FISTA(tr.Fourier(LOW, real=True)),
    "few frequencies": lambda: tr.FISTA(tr.Fourier(torch.rand(24, 24) < 0.2, real=True)),
    "unseen edges": lambda: tr.FISTA(gaussian(1.5, boundary="valid").H.H),
}


@pytest.mark.parametrize("name", OVERSHOOTING)
@torch.no_grad()
def test_deep_untrained_layers_do_better_than_zeros(name):
    solver, x = OVERSHOOTING[name](), (torch.rand(8, 24, 24) < 0.02) * 1.0
    assert decibels(tr.Unrolled(solver, 30, adaptive=True)(solver.operator(x)), x) < -2


def test_vectors_that_share_their_support_show_no_noise():
    matrix, x = torch.randn(64, 128), torch.randn(4, 128) * (torch.rand(128) < 0.08)
    net = tr.Unrolled(tr.FISTA(matrix, penalty=tr.RowSparse()), adaptive=True)
    result = net.solve(x @ matrix.T)
    assert result.state.problem.noise == 0
    assert decibels(result.x, x) < -2
