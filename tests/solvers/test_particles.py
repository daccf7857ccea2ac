"""Spikes off the grid, against kernels drawn from their formulas and the Cramér–Rao bound."""

import warnings

import numpy as np
import pytest
import torch
from particle_scenes import CROWD, SCENES, Scene, gaussian, scores
from torch.testing import assert_close

import torchrecon as tr

SPARSE = Scene(gaussian(1.5, 1.5), (15, 15), (32, 32), 6, 3, 30)
BOUNDARIES = ["zero", "circular", "reflect", "replicate", "valid"]


def drawn(scene, count=4, dtype=torch.float32):
    truths = [scene.draw(seed) for seed in range(500, 500 + count)]
    return torch.tensor(np.stack([truth[0] for truth in truths])).to(dtype), truths


def assert_found(spikes, positions, radius):
    found = spikes.positions[spikes.amplitudes != 0]
    assert tr.metrics.match_points(found, positions, radius).jaccard == 1


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("taps", "stride"), [((5,), 2), ((3, 4), (1, 3)), ((2, 3, 3), 1)])
def test_spikes_on_the_cells_render_as_the_operator_does(boundary, taps, stride):
    A = tr.Convolution(torch.randn(taps, dtype=torch.float64), boundary, stride=stride)
    x = torch.randn(2, *(7, 8, 10)[: len(taps)], dtype=torch.float64)
    cells = torch.ones(x.shape[1:]).nonzero().double().expand(2, -1, -1)
    assert_close(A.render(cells, x.flatten(1), x.shape[1:]), A(x))


def test_between_the_cells_they_render_as_the_formula_does():
    positions = np.array([[10.3, 20.5], [0.4, 31.2], [-2.5, 7.75]])
    found = SPARSE.operator().render(positions, np.ones(3), SPARSE.shape)
    assert np.abs(found.numpy() - SPARSE.images(positions).sum(-1)).max() < 1e-3


@pytest.mark.parametrize("name", SCENES)
def test_it_reaches_the_cramer_rao_bound(name):
    scene = SCENES[name]
    y, truths = drawn(scene, 6)
    result = tr.ParticleFlow(scene.operator()).solve(y)
    jaccard, error = scores(scene, truths, result.state.fit.spikes)
    assert (jaccard > 0.97, error < 1.3, result.status) == (True, True, "noise_level")
    assert_close(result.noise, torch.tensor([t[3] for t in truths]).float(), rtol=0.1, atol=0)


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_frame_of_many_tiles(nonneg):
    scene = CROWD._replace(shape=(100, 130), count=200, separation=2)
    y, truths = drawn(scene, 1)
    jaccard, error = scores(
        scene, truths, tr.ParticleFlow(scene.operator(), nonneg=nonneg).locate(y)
    )
    assert jaccard > 0.99
    assert error < 1.2


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("shape", [(2000,), (48, 48), (12, 20, 20)])
def test_pure_noise_has_no_spikes(shape, background):
    torch.manual_seed(1)  # the first frames of seed 0 hold a peak of over five deviations
    A = tr.Convolution(tr.gaussian_kernel((1.5,) * len(shape)))
    result = tr.ParticleFlow(A, background=background).solve(
        torch.randn(3, *shape) + 7 * background
    )
    assert result.state.positions.shape == (3, 0, len(shape))
    assert result.status == "noise_level"
    assert not result.x.any()


def test_zeros_have_no_spikes():
    result = tr.ParticleFlow(SPARSE.operator()).solve(torch.zeros(32, 32))
    assert (result.status, result.state.amplitudes.numel()) == ("converged", 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sigma", [0.9, 1.5, 3])
def test_clean_data_gets_no_spike_for_the_error_of_interpolation(sigma, dtype):
    scene = SPARSE._replace(formula=gaussian(sigma, sigma), taps=(31, 31), decibels=200)
    y, truths = drawn(scene._replace(separation=2 * sigma), 1, dtype)
    result = tr.ParticleFlow(scene.operator(dtype)).solve(y[0])
    assert result.status == "converged"
    assert_found(result.state.fit.spikes, truths[0][1], 0.02)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("stride", [1, 3])
def test_any_boundary_origin_and_stride(boundary, stride):
    offsets = (torch.arange(14.0 * stride) - 6 * stride) / stride
    line = (-(offsets**2) / 4).exp() * (1 + 0.15 * offsets).relu()
    origin = None if boundary == "valid" else (5 * stride, 7 * stride)
    A = tr.Convolution(torch.outer(line, line), boundary, origin, stride)
    cells = [[20, 20], [22, 23], [9, 30]] + [[2, 11], [30, 38]] * (boundary != "valid")
    x = torch.zeros(40 * stride, 41 * stride)
    x[*(stride * torch.tensor(cells)).T] = 1
    y = A(x)
    result = tr.ParticleFlow(A).solve(y + 0.003 * torch.randn_like(y))
    assert_found(result.state.fit.spikes, x.nonzero(), 0.05 * stride)
    assert result.status == "noise_level"
    assert_close(result.x.sum(), x.sum(), rtol=0.01, atol=0)


def test_a_spike_on_the_seam_of_a_circle():
    A = tr.Convolution(tr.gaussian_kernel(2.0), "circular")
    positions = torch.tensor([[-0.3], [3.1], [50.0]])
    y = A.render(positions, torch.ones(3), 100) + 1e-3 * torch.randn(100)
    assert_found(tr.ParticleFlow(A).locate(y), positions, 0.1)


def test_a_kernel_and_a_mask_for_each_problem():
    scenes = [SPARSE._replace(formula=gaussian(s, 1.5)) for s in (1.2, 2.0)]
    truths = [scene.draw(7) for scene in scenes]
    kernels = torch.stack([scene.operator().kernel for scene in scenes])
    mask = torch.rand(2, 32, 32) < 0.6
    A = tr.Mask(mask, ndim=2) @ tr.Convolution(kernels, ndim=2)
    y = torch.tensor(np.stack([truth[0] for truth in truths])).float()
    spikes = tr.ParticleFlow(A).locate(y.where(mask, 99))  # what was not measured does not count
    for truth, *own in zip(truths, *spikes, strict=True):
        assert_found(tr.Spikes(*own), truth[1], 0.15)


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("name", list(SCENES)[1:3])
def test_a_constant_background(name, nonneg):
    scene = SCENES[name]
    y, truths = drawn(scene)
    levels = torch.tensor([-3.0, 0, 0.2, 100])
    solver = tr.ParticleFlow(scene.operator(), nonneg=nonneg, background=True)
    state = solver.solve(y + levels[:, None, None]).state
    assert scores(scene, truths, state.fit.spikes)[0] > 0.97
    assert_close(state.background, levels, atol=0.005, rtol=0)


def test_what_it_cannot_explain_has_stalled():
    y = drawn(SPARSE, 1)[0]
    with pytest.warns(UserWarning, match="background=True"):
        assert tr.ParticleFlow(SPARSE.operator(), nonneg=True).solve(y - 0.1).status == "stalled"


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_and_the_batch_change_nothing(scale):
    y = drawn(CROWD, 3)[0]
    solver = tr.ParticleFlow(CROWD.operator())
    with warnings.catch_warnings(action="error"):
        together = solver.locate(y)
        alone = solver.locate(scale * y[1])
    assert_close(alone.positions, together.positions[1], atol=0.02, rtol=0)
    assert_close(alone.amplitudes / scale, together.amplitudes[1], atol=0.02, rtol=0)


def test_the_plain_definition_and_a_resumed_run_agree():
    y = drawn(SPARSE, 2)[0]
    solver = tr.ParticleFlow(SPARSE.operator())
    expected = solver(y)
    assert_close(solver(y, x0=next(solver.iterate(y))), expected)
    with tr.ops.plain():
        assert_close(solver(y), expected, atol=0.01, rtol=0)


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("ndim", [1, 2])
def test_gradcheck(ndim, background):
    kernel = tr.gaussian_kernel((1.3,) * ndim, 9).requires_grad_()
    positions = torch.tensor([[4.3, 5.4], [7.6, 6.2]]).double()[:, :ndim]
    shape = (30,) if ndim == 1 else (12, 12)
    y = tr.Convolution(kernel).render(positions, torch.tensor([9.0, 6.0]).double(), shape).detach()
    y = (y + 0.01 * torch.randn(shape)).requires_grad_()

    def locate(y, kernel):
        return tr.ParticleFlow(tr.Convolution(kernel), background=background).locate(y)

    assert locate(y, kernel).amplitudes.shape == (2,)
    assert torch.autograd.gradcheck(locate, (y, kernel), fast_mode=True)


def test_render_has_gradients():
    inputs = torch.rand(3, 3), 6 * torch.rand(2, 4, 2), torch.randn(2, 4)
    assert torch.autograd.gradcheck(
        lambda kernel, *spikes: tr.Convolution(kernel).render(*spikes, (6, 7)),
        [each.double().requires_grad_() for each in inputs],
        fast_mode=True,
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tr.ParticleFlow(torch.randn(4, 6)), "a Matrix has none"),
        (lambda: tr.ParticleFlow(tr.Convolution([1j, 1])), "real kernel"),
        (lambda: tr.ParticleFlow(tr.Convolution([1.0]))(1j * torch.ones(9)), "real data"),
        (lambda: tr.Unrolled(tr.ParticleFlow(tr.Convolution([1.0])))(torch.ones(9)), "Unrolled"),
        (lambda: tr.Convolution([1.0]).render(torch.ones(3), torch.ones(3), 9), "spikes, 1"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_the_script_learns_a_psf(monkeypatch, capsys):
    import learn_psf

    monkeypatch.setattr("sys.argv", ["learn_psf.py", "--steps", "8"])
    monkeypatch.setattr(learn_psf, "BATCH", 8)
    learn_psf.main()
    assert float(capsys.readouterr().out.split("within ")[1].split("%")[0]) < 6


def test_a_faint_neighbour_is_not_added_and_dropped_for_ever():
    A = tr.Convolution(tr.gaussian_kernel((1.0, 1.0)))
    x = torch.zeros(24, 24)
    x[10, 10] = 1
    x[12, 12] = 0.02
    assert tr.ParticleFlow(A).solve(A(x)).iterations < 5


def test_light_from_outside_is_one_spike_there():
    A = tr.Convolution(tr.gaussian_kernel(2.0))
    positions = torch.tensor([[-1.5], [30.0]])
    result = tr.ParticleFlow(A).solve(
        A.render(positions, torch.ones(2), 60) + torch.randn(60) / 1e3
    )
    assert_found(result.state.fit.spikes, positions, 0.2)
    assert not result.x[:20].any()


def test_an_offset_that_spikes_tile_is_named():
    y = SPARSE.operator().render(torch.tensor([[8.3, 9.1]]), torch.ones(1), (24, 24))
    with pytest.warns(UserWarning, match="background=True"):
        tr.ParticleFlow(SPARSE.operator()).solve(y + 0.15 + 0.015 * torch.randn(24, 24))
