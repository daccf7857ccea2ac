"""Images as cameras make them, with nothing given but the kernel."""

import degradations
import measured_images
import numpy as np
import pytest
import torch
from matplotlib import cbook
from PIL import Image
from scipy import ndimage, signal
from torch.testing import assert_close

import torchrecon as tr

# At half its size, since its own grain could not be told from noise.
PORTRAIT = Image.open(cbook.get_sample_data("grace_hopper.jpg")).convert("L")
PHOTOGRAPH = np.asarray(PORTRAIT.reduce(2)) / 255
PRIOR = tr.LearnedShrink(pretrained=True).requires_grad_(False)


def tensor(array):
    return torch.tensor(np.array(array), dtype=torch.float32)


def blurred(kernel, random, boundary=None, side=80):
    """A crop of the portrait, and its blur."""
    top, left = random.integers(20, 150), random.integers(30, 110)
    size = side + len(kernel) - 1
    x, y = degradations.blurred(PHOTOGRAPH[top:, left:][:size, :size], kernel, boundary)
    return tensor(x), y


def shaken(seed=0, sigma=0.01, side=80):
    random = np.random.default_rng(seed)
    kernel = degradations.shake(random)
    x, y = blurred(kernel, random, side=side)
    return tensor(kernel), tensor(degradations.white(y, sigma, random)), x


def net(A, **options):
    return tr.Unrolled(tr.SplitBregman(A, **options), 10, prox=PRIOR).requires_grad_(False)


def gain(result, y, x):
    return float(tr.metrics.psnr(result, x) - tr.metrics.psnr(y, x))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("noise", degradations.NOISES)
def test_no_result_is_worse_than_its_data(noise, seed):
    random = np.random.default_rng([seed, *noise.encode()])
    kernels = [
        degradations.gaussian(random.uniform(0.8, 2)),
        degradations.shake(random),
        degradations.disc(3),
        np.ones((1, 1)),
    ]
    kernel = kernels[random.integers(4)]
    boundary = [None, *degradations.PADDING][seed]
    x, y = blurred(kernel, random, boundary)
    # Without a blur, faint noise cannot be told from the finest texture.
    sigma = random.choice([0.01, 0.02, 0.05]) * (3 if kernel.size == 1 else 1)
    y = tensor(degradations.NOISES[noise](y, sigma, random))
    unit, offset = 10 ** random.uniform(-4, 4), random.uniform(0, 20) * (boundary != "zero")
    A = tr.Convolution(tensor(kernel), boundary)
    for method in tr.SplitBregman(A), net(A):
        assert gain(method(unit * (y + offset)) / unit - offset, y, x) > 0


@pytest.mark.parametrize("quality", [40, 90])
def test_a_jpeg_is_restored_about_as_well_as_with_a_tuned_lam(quality, tmp_path):
    kernel, y, x = shaken(side=128)
    pixels = (255 * y.clamp(0, 1)).round().byte().numpy()
    Image.fromarray(pixels).save(tmp_path / "y.jpg", quality=quality)
    y, A = tensor(Image.open(tmp_path / "y.jpg")) / 255, tr.Convolution(kernel)
    tuned = max(gain(tr.SplitBregman(A, 2.0**-k)(y), y, x) for k in range(6, 12))
    assert gain(tr.SplitBregman(A)(y), y, x) > tuned - 1.2
    assert gain(net(A)(y), y, x) > tuned - 1.2


@pytest.mark.parametrize("make", [tr.SplitBregman, net])
def test_a_noise_that_is_given_too_low_costs_little(make):
    random, kernel = np.random.default_rng(0), degradations.gaussian(1.5)
    x, y = blurred(kernel, random)
    y, A = tensor(degradations.white(y, 0.02, random)), tr.Convolution(kernel)
    right, low, lower = (gain(make(A, noise=0.02 * f)(y), y, x) for f in (1, 0.6, 0.3))
    assert min(low, lower) > right - 1


@pytest.mark.parametrize(
    "make",
    [
        tr.SplitBregman,
        net,
        tr.NonlinearCG,
        lambda A: lambda y: tr.NewtonFlowTracker(A, predictor="auto")([y, y])[-1],
        lambda A: tr.SplitBregman(A, transform=tr.Hessian()),
        lambda A: tr.SplitBregman(A, transform=tr.Wavelet((80, 80), "haar", 2)),
        lambda A: tr.SplitBregman(A, penalty=tr.WeightedL1(torch.ones(2, 80, 80)), nonneg=True),
        lambda A: tr.Unrolled(
            tr.FISTA(A, 0), 20, prox=lambda v: v.clamp(0, torch.ones(80, 80).max())
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:the data contradicts")
def test_the_scene_beyond_the_frame_is_unknown_unless_a_boundary_is_stated(make):
    kernel, y, x = shaken()
    unknown, zero = (make(tr.Convolution(kernel, each))(y).detach() for each in (None, "zero"))
    assert unknown.shape == y.shape
    assert gain(unknown, y, x) > max(1, gain(zero, y, x) + 2)


def test_data_that_was_padded_with_zeros_needs_no_boundary():
    x, A = shaken()[2], tr.Convolution(tr.gaussian_kernel((1.5, 1.5)))
    y = A(x) + 0.01 * torch.randn_like(x)
    stated = tr.SplitBregman(tr.Convolution(A.kernel, "zero"))(y)
    assert gain(tr.SplitBregman(A)(y), stated, x) > -0.5


@pytest.mark.parametrize("make", [tr.SplitBregman, net, tr.NonlinearCG])
@pytest.mark.parametrize("boundary", ["zero", "circular"])
def test_a_boundary_that_the_data_contradicts_is_warned_of(make, boundary):
    kernel, y, x = shaken(1)
    solver = make(A := tr.Convolution(kernel, boundary))
    with pytest.warns(UserWarning, match="leave out boundary"):
        assert "contradicts" in solver.solve(y).warnings[0]
    assert solver.solve(A(x) + 0.01 * torch.randn_like(x)).warnings == ()


@pytest.mark.parametrize("boundary", degradations.PADDING)
def test_a_right_boundary_is_not_warned_of_on_a_large_texture(boundary):
    A = tr.Convolution(tr.gaussian_kernel((1.6, 1.6)), boundary)
    y = A(torch.rand(64, 64).kron(torch.ones(3, 3))) + 0.005 * torch.randn(192, 192)
    assert tr.SplitBregman(A, max_iter=1).solve(y).warnings == ()


@pytest.mark.parametrize("make", [tr.SplitBregman, net])
def test_colours_on_the_last_axis_are_warned_of(make):
    with pytest.warns(UserWarning, match="movedim"):
        result = make(tr.Convolution(torch.ones(3, 3) / 9), noise=0.1).solve(torch.rand(16, 16, 3))
    assert "movedim" in result.warnings[0]


@pytest.mark.parametrize("make", [tr.SplitBregman, net, tr.NonlinearCG])
def test_lamps_that_saturate_the_sensor(make):
    kernel, _, x = shaken()
    x = 0.6 * x
    x[20:23, 30:33] = x[55:58, 50:53] = 20
    A = tr.Convolution(kernel, "circular")
    y = (A(x) + 0.01 * torch.randn_like(x)).clamp(max=1)
    assert gain(make(A)(y).clamp(0, 1), y, x.clamp(0, 1)) > 3


@pytest.mark.parametrize("make", [tr.SplitBregman, net])
def test_a_saturated_spot_stays_bright_without_a_blur(make):
    y = 0.2 + 0.02 * torch.randn(48, 48)
    y[20:24, 20:24] = 1
    assert make(tr.Convolution([[1.0]]))(y)[21:23, 21:23].min() > 0.9


@pytest.mark.parametrize("make", [tr.SplitBregman, net])
def test_photon_counts_on_a_dark_ground(make):
    field = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(96, 96)), 5)
    x = tensor(2 + 150 * (field > np.quantile(field, 0.7)))
    A = tr.Convolution(tr.gaussian_kernel((1.5, 1.5)), "circular")
    y = torch.poisson(A(x))
    assert gain(make(A)(y), y, x) > 3


@pytest.mark.parametrize("make", [tr.SplitBregman, net])
@pytest.mark.parametrize(("dim", "sigma", "least"), [(0.1, 0.01, 5), (0.001, 2e-5, 0.5)])
def test_a_mask_that_is_a_gain(make, dim, sigma, least):
    x, gains = shaken()[2], torch.ones(80, 80)
    gains[:, :40] = dim
    y = gains * x + sigma * torch.randn_like(x)
    assert gain(make(tr.Mask(gains), noise=sigma)(y), y / gains, x) > least


@pytest.mark.parametrize("boundary", [None, "reflect"])
@pytest.mark.parametrize("make", [tr.SplitBregman, net])
@pytest.mark.filterwarnings("ignore:the data contradicts")
def test_an_offset_and_tiny_units_change_nothing(make, boundary):
    x = shaken(side=48)[2]
    solver = make(tr.Convolution(tr.gaussian_kernel((1.2, 1.2)), boundary))
    y = tr.Convolution(tr.gaussian_kernel((1.2, 1.2)), "reflect")(x) + 0.02 * torch.randn_like(x)
    plain = solver(y)
    assert abs(gain(solver(y + 1000) - 1000, plain, x)) < 0.15
    assert abs(gain(solver(1e-20 * y.double()) * 1e20, plain, x)) < 0.05


def test_a_problem_is_the_same_beside_one_that_is_saturated():
    kernel, _, x = shaken(side=48)
    A = tr.Convolution(kernel, "circular")
    y = A(x) + 0.02 * torch.randn_like(x)
    solver = tr.SplitBregman(A, noise=0.02)
    assert_close(solver(torch.stack([y, y.clamp(max=y.median())]))[0], solver(y), atol=1e-3, rtol=0)


def test_a_kernel_that_is_deeper_than_the_stack():
    random = np.random.default_rng(0)
    kernel = tr.gaussian_kernel((3.0, 1.0, 1.0), (19, 5, 5))
    field = ndimage.gaussian_filter(random.normal(size=(26, 36, 36)), 2.5)
    scene = 10 + 100.0 * (field > np.quantile(field, 0.8))
    y = tensor(degradations.white(signal.fftconvolve(scene, kernel, "valid"), 1, random))
    assert gain(tr.SplitBregman(tr.Convolution(kernel))(y), y, tensor(scene[9:-9, 2:-2, 2:-2])) > 2
    with pytest.warns(UserWarning, match="contradicts"):
        tr.SplitBregman(tr.Convolution(kernel, "zero"), max_iter=1)(y)


@pytest.mark.parametrize("prox", [None, lambda v, sigma: v / (1 + sigma)])
def test_gradients_reach_the_data_the_kernel_and_the_mask_of_a_net(prox):
    def run(y, kernel, gains):
        A = tr.Mask(gains) @ tr.Convolution(kernel)
        solver = tr.SplitBregman(A, noise=tr.NoiseModel(0.05, 0.05))
        return tr.Unrolled(solver, 2, prox=prox).double()(y)

    inputs = 1 + 0.1 * torch.rand(3, 4), 0.1 + torch.rand(2, 3) / 3, 0.8 + 0.2 * torch.rand(3, 4)
    inputs = [each.double().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, atol=1e-4)


def test_the_gradient_of_a_converged_nonlinear_cg_with_weights_and_borders():
    kernel, y, x = (each.double() for each in shaken(side=24))

    def error(lam):
        options = {"tol": 1e-4, "noise": tr.NoiseModel(2e-4, 1e-5)}
        return (tr.NonlinearCG(tr.Convolution(kernel), lam, 1.0, 1e-3, **options)(y) - x).norm()

    lam = torch.nn.Parameter(torch.tensor(0.01).double())
    error(lam).backward()
    assert_close(lam.grad, (error(0.0102) - error(0.0098)) / 4e-4, rtol=0.05, atol=0)


@pytest.mark.parametrize("kind", [tr.SplitBregman, tr.NonlinearCG])
def test_a_run_with_unknown_borders_goes_on_from_its_state(kind):
    kernel, y, _ = shaken(side=32)
    A = tr.Convolution(kernel)
    assert_close(kind(A)(y, x0=kind(A, max_iter=3).solve(y).state), kind(A)(y))


def test_a_net_with_a_margin_compiles_whole():
    kernel, y, _ = shaken(side=16)
    layers = tr.Unrolled(tr.FISTA(tr.Convolution(kernel), 0.01), 2, prox=tr.shrink)
    assert_close(torch.compile(layers, fullgraph=True, backend="eager")(y), layers(y))


@pytest.mark.parametrize("kind", [tr.SplitBregman, tr.NonlinearCG])
def test_each_problem_may_have_its_own_transform_but_not_its_own_kernel_alone(kind):
    kernel, y, _ = shaken(side=24)
    A, filters = tr.Convolution(kernel), torch.randn(2, 2, 2)
    both = kind(A, 0.01, transform=tr.Convolution(filters, ndim=2), max_iter=3)(y.expand(2, -1, -1))
    alone = kind(A, 0.01, transform=tr.Convolution(filters[1]), max_iter=3)(y)
    assert_close(both[1], alone, atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="holds a batch"):
        kind(tr.Convolution(torch.stack([kernel] * 2), ndim=2))(y)


def test_a_dark_frame_under_the_offset_of_its_noise_model():
    A, y = tr.Convolution(tr.gaussian_kernel((1.0, 1.0))), 97 + 2 * torch.randn(32, 36)
    box = tr.Convolution(torch.ones(3, 3) / 9, "replicate")
    x = tr.SplitBregman(A, noise=tr.NoiseModel([2.0], [-196.0]), penalty=box)(y[None])
    assert abs(x.mean() - 97) < 1


@pytest.mark.usefixtures("data")
def test_a_measured_capture_and_measured_cells():
    capture = measured_images.captures(held_out=False)[0]
    A = tr.Convolution(capture.kernel)
    for method in tr.SplitBregman(A), net(A):
        assert measured_images.shifted_psnr(method(capture.data), capture.truth) > 33
    y, x = (each[128:320, 128:320] for each in measured_images.fluorescence(held_out=False)[1][:2])
    filtered = [tensor(ndimage.gaussian_filter(y, sigma)) for sigma in (1.5, 2, 2.5, 3)]
    best = max(measured_images.fitted_psnr(each, x) for each in filtered)
    assert measured_images.fitted_psnr(net(tr.Convolution([[1.0]]))(y), x) > best
