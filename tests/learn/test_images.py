"""Nets for images, and training as people do it."""

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import distributed, nn
from torch.testing import assert_close
from torch.utils.tensorboard import SummaryWriter

import torchrecon as tr


def blur(boundary="circular"):
    kernel = torch.zeros(5, 5)
    kernel[[0, 1, 2, 2, 3], [0, 1, 2, 3, 3]] = 0.2
    return tr.Convolution(kernel, boundary)


def test_the_prior_is_small_and_follows_scale_and_offset():
    prior = tr.LearnedShrink(pretrained=True)
    assert sum(p.numel() for p in prior.parameters()) <= 100_000
    v, sigma = torch.rand(2, 3, 21, 5), torch.tensor([0.1, 0.2])
    assert_close((prior(300 * v - 70, 300 * sigma) + 70) / 300, prior(v, sigma), atol=1e-4, rtol=0)
    assert_close(prior(v, 0), v)


def test_the_prior_gives_the_same_in_strips(monkeypatch):
    prior, v = tr.LearnedShrink(pretrained=True), torch.rand(2, 1, 171, 21, requires_grad=True)

    def run():
        x = prior(v, 0.1)
        return x, torch.autograd.grad(x.square().sum(), v)

    whole = run()
    monkeypatch.setattr("torchrecon.learn.shrink._STRIP", 1000)
    assert_close(run(), whole, atol=1e-5, rtol=1e-4)


@torch.no_grad()
def test_layers_with_the_prior_beat_total_variation_on_a_photograph(data):
    import photographs

    x = photographs.load(data / "images" / "bsd68")[1][None, :, 100:228, 100:228]
    y = blur()(x) + 0.02 * torch.randn_like(x)
    solver = tr.SplitBregman(blur())
    layers = tr.Unrolled(solver, 10, prox=tr.LearnedShrink(pretrained=True))(y)
    assert tr.metrics.psnr(layers, x) > tr.metrics.psnr(solver(y), x) + 0.3
    assert_close(tr.SplitBregman(blur(), penalty=tr.LearnedShrink(pretrained=True))(y), layers)


@pytest.mark.parametrize("boundary", ["circular", "reflect"])
@torch.no_grad()
def test_an_adaptive_net_does_not_jump_with_the_size(boundary):
    """Above 2,500 unknowns the inverse is no longer by a decomposition."""
    net = tr.Unrolled(tr.FPCBregman(blur(boundary), noise=0.001), 1, adaptive=True)
    errors = []
    for shape in (20, 20), (51, 51):
        x = torch.zeros(shape)
        x[10, 10] = 1
        errors.append(net(blur(boundary)(x))[10, 10])
    assert_close(*errors, rtol=0.05, atol=0)


@pytest.fixture
def process_group(tmp_path):
    store = distributed.FileStore(str(tmp_path / "store"), 1)
    distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    yield
    distributed.destroy_process_group()


@pytest.mark.usefixtures("process_group")
def test_no_parameter_is_unused_under_distributed_data_parallel():
    nets = [
        tr.Unrolled(tr.FISTA(blur(), lam=0), 2, prox=nn.Conv2d(1, 1, 1)),
        tr.Unrolled(tr.SplitBregman(blur(), noise=0.1), 2, prox=tr.LearnedShrink()),
        tr.Unrolled(tr.SplitBregman(blur("zero"), noise=0.1), 1),
        tr.Unrolled(tr.PDEFPCBregman(blur()), 1),
    ]
    for net in nets:
        model = nn.parallel.DistributedDataParallel(net)
        for _ in range(2):
            model(torch.rand(2, 1, 16, 16)).square().mean().backward()
        assert all(p.grad.isfinite().all() for p in net.parameters())


@pytest.mark.parametrize("checkpointing", [False, True])
def test_autocast_reaches_the_users_network_alone(checkpointing):
    seen = []
    network = nn.Conv2d(1, 1, 3, padding=1)
    network.register_forward_hook(lambda _, inputs, out: seen.append((inputs[0].dtype, out.dtype)))
    net = tr.Unrolled(tr.FISTA(blur(), lam=0), 2, prox=network, checkpointing=checkpointing)
    with torch.autocast("cpu", torch.bfloat16):
        x = net(torch.rand(2, 1, 16, 16))
    x.sum().backward()
    assert set(seen) == {(torch.float32, torch.bfloat16)}


def test_deepinvs_wavelet_prior_and_red():
    optim = pytest.importorskip("deepinv").optim
    v = torch.rand(2, 1, 16, 16)

    def one_step(prior):
        return tr.ISTA(tr.Convolution([[1.0]]), 0.1, 1.0, penalty=prior, max_iter=1)(v)

    assert_close(
        one_step(optim.WaveletPrior(level=2)), optim.WaveletPrior(level=2).prox(v, gamma=0.1)
    )
    # With a denoiser that gives 0, RED's penalty is ‖x‖²/2.
    assert_close(one_step(optim.RED(lambda x, _: 0 * x)), v / 2, atol=1e-3, rtol=0)


def test_validations_make_one_curve():
    x = torch.rand(3, 32, 32)
    solver = tr.SplitBregman(blur(), lam=0.01)
    with SummaryWriter("run") as writer:
        for step in 10, 20, 30:
            logger = tr.TensorBoardLogger(writer, step=step)
            result = solver.solve(blur()(x), truth=x, callbacks=[logger])
    log = EventAccumulator("run").Reload()
    assert set(log.Tags()["scalars"]) == {"residual", "l1", "error", "psnr", "objective"}
    assert [event.step for event in log.Scalars("psnr")] == [10, 20, 30]
    assert log.Scalars("psnr")[0].value == pytest.approx(
        tr.metrics.psnr(result.x, x, 2).mean().item(), 1e-4
    )
    variation = tr.FiniteDifference()(result.x).norm(dim=1).sum((1, 2))
    objective = result.state.misfit**2 / 2 + 0.01 * variation
    assert log.Scalars("objective")[0].value == pytest.approx(objective.mean().item(), 1e-4)
