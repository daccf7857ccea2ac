"""Estimates of the noise, against the noise that was drawn."""

import pytest
import torch
from torch.testing import assert_close

import torchrecon as tr
from torchrecon.noise.stabilising import Anscombe


def hills(shape, width=6.0):
    """Smooth, and between 0 and 1."""
    kernel = tr.gaussian_kernel((width,) * len(shape))
    x = tr.Convolution(kernel, "circular")(torch.randn(shape))
    return (x - x.min()) / (x.max() - x.min())


@pytest.mark.parametrize("shape", [(8000,), (128, 128), (24, 48, 48)])
def test_a_cameras_gain_and_read_noise(shape):
    photons = 5 + 200 * hills(shape, 6.0 if len(shape) > 1 else 40.0)
    y = 100 + 3 * torch.poisson(photons) + 4 * torch.randn(shape)
    model = tr.estimate_noise(y, len(shape))
    assert float(model.gain) == pytest.approx(3, rel=0.15)
    assert float(model.variance(y).mean()) == pytest.approx(float(9 * photons.mean() + 16), rel=0.1)


def test_each_problem_has_its_own_model_in_its_own_units():
    y = torch.poisson(20 + 100 * hills((96, 96)))
    alone = tr.estimate_noise(y)
    both = tr.estimate_noise(torch.stack([1e-12 * y, 1e9 * (y + 500)]))
    assert_close(both.gain, alone.gain * torch.tensor([1e-12, 1e9]), rtol=0.01, atol=0)
    assert -0.02 < both.floor[1] / 1e18 / (alone.floor - 500 * alone.gain) - 1 < 0.02


@pytest.mark.parametrize("part", ["saturated", "blank", "textured"])
def test_a_part_that_does_not_show_the_noise_is_left_out(part):
    x = hills((128, 128))
    if part == "textured":  # and bright, so that it could pass for shot noise
        x[:, 64:] += 1 + 0.5 * hills((128, 64), 0.7)
    y = x + 0.02 * torch.randn_like(x)
    if part == "saturated":
        y = y.clamp(max=0.55)
    if part == "blank":
        y[:, :70] = 0
    assert tr.estimate_noise(y).variance(y[:, 70:]).mean().sqrt() == pytest.approx(0.02, rel=0.2)


def test_clean_complex_and_unusable_data():
    assert tr.estimate_noise(tr.problems.moving_disc(1)[0]).floor < 1e-8
    assert tr.estimate_noise(torch.zeros(32, 32)).floor == 0
    y = torch.randn(64, 64, dtype=torch.complex64)
    assert tr.estimate_noise(y).variance(y).mean() == pytest.approx(1, rel=0.1)
    with pytest.raises(ValueError, match="too small"):
        tr.estimate_noise(torch.rand(5, 5))
    with pytest.raises(ValueError, match="non-finite"):
        tr.estimate_noise(torch.full((32, 32), torch.nan))
    for values in {"gain": -1}, {"floor": -1}:
        with pytest.raises(ValueError, match=next(iter(values))):
            tr.NoiseModel(**values)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [tr.SplitBregman, tr.NonlinearCG])
@pytest.mark.parametrize("name", ["holes", "lines", "coils", "Fourier"])
def test_k_space_and_masked_data_need_no_noise(kind, name):
    rows = (torch.rand(64, 1) < 0.5) | ((torch.arange(64)[:, None] - 32).abs() < 5)
    A = {
        "holes": tr.Mask(torch.rand(64, 64) < 0.6),
        "lines": tr.MRI(rows),
        "coils": tr.MRI(rows, torch.stack([hills((64, 64), 12.0) for _ in range(3)])),
        "Fourier": tr.Fourier(torch.fft.ifftshift(rows).expand(64, 64)),
    }[name]
    y = A(hills((64, 64)))
    y = y + 0.03 * torch.randn_like(y) * (y != 0)
    assert kind(A, max_iter=1).solve(y).noise == pytest.approx(0.03, rel=0.2)


def test_the_edges_of_a_clean_scene_are_not_taken_for_noise_in_k_space():
    x, mask = tr.problems.moving_disc(1)[0], torch.rand(64, 64) < 0.3
    mask[0, 0] = True
    A = tr.Fourier(mask, real=True)
    assert tr.metrics.psnr(tr.NonlinearCG(A)(A(x)), x) > 55


@pytest.mark.parametrize(
    "kind", [tr.FPCBregman, tr.LinearizedBregman, tr.Lasso, tr.ParticleFlow, tr.NonlinearCG]
)
@pytest.mark.filterwarnings("ignore:the result")
def test_any_solver_takes_a_model(kind):
    A = tr.Convolution(tr.gaussian_kernel(1.5))
    y = torch.poisson(A(1000 * tr.problems.spikes((60,), 3)).relu())
    result = kind(A, noise=tr.NoiseModel(gain=1, floor=4), max_iter=2).solve(y)
    assert_close(result.noise, (y.mean() + 4).sqrt())


@pytest.mark.parametrize("slope", [0.0, 0.05])
def test_the_anscombe_transform_evens_the_noise_and_has_an_inverse(slope):
    levels = torch.tensor([10.0, 20.0, 200.0])[:, None]
    x = levels + 0.1 * (1 + slope * (levels - 20)).sqrt() * torch.randn(3, 20000)
    x[0, 0] = -50
    seen = []
    transform = Anscombe(torch.tensor(20.0), torch.tensor(slope))
    assert_close(transform.around(lambda v: seen.append(v) or v, x), x, atol=1e-3, rtol=1e-5)
    assert_close(seen[0][:, 1:].std(1), torch.full((3,), 0.1), rtol=0.03, atol=0)
