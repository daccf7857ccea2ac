import copy
import io
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchrecon as tr

KINDS = [
    tr.ISTA,
    tr.FISTA,
    tr.FPCBregman,
    tr.PDEFPCBregman,
    tr.LinearizedBregman,
    tr.MotionFlow,
    tr.NumericalGradISTA,
    partial(tr.NumericalGradISTA, loss="l1"),
    tr.NonlinearCG,
]
every_kind = pytest.mark.parametrize("kind", [*KINDS, tr.Lasso])


def blur():
    return tr.Convolution(tr.gaussian_kernel((1.2, 1.2), 5))


def scenes(count=2, shape=(10, 11)):
    return next(iter(DataLoader(tr.SpikeScenes(blur(), shape, count, density=0.05), count)))


def trained(kind=tr.PDEFPCBregman, layers=3, operator=None, **options):
    net = tr.Unrolled(kind(operator or blur()), layers, **options)
    for theta in net.theta.values():
        nn.init.uniform_(theta, -0.2, 0.2)
    return net


@pytest.mark.parametrize("kind", KINDS)
def test_starts_as_the_plain_solver(kind):
    y = scenes()[0].double()
    assert_close(tr.Unrolled(kind(blur()), 12)(y), kind(blur(), max_iter=12, tol=0)(y))


@every_kind
def test_every_setting_learns_and_follows_the_scale(kind):
    net, (y, x) = trained(kind, 8), scenes()
    y[1] = 0
    (net(y) - x).square().sum().backward()
    for theta in net.parameters():
        assert theta.grad.isfinite().all()
        assert theta.grad.any()
    assert_close(net(1e4 * y.double()), 1e4 * net(y.double()))


def test_the_trackers_prediction():
    A, frames = tr.RudinShapiro((64, 64)), tr.problems.moving_disc(4)
    tracker = tr.NewtonFlowTracker(A)
    net, state = tr.Unrolled(tracker, 30), tracker.solve(A(frames[:3])).state
    assert_close(net(A(frames[:3])), tracker.predict(state)[0], atol=2e-3, rtol=0)
    (net(state) - frames[3]).square().sum().backward()
    assert all(theta.grad.any() for theta in net.parameters())


@pytest.mark.parametrize("kind", [tr.FISTA, tr.PDEFPCBregman])
def test_gradcheck(kind):
    net = trained(kind, operator=tr.Convolution(nn.Parameter(torch.rand(3, 3)))).double()
    names, values = zip(*net.named_parameters(), strict=True)

    def run(y, *values):
        return torch.func.functional_call(net, dict(zip(names, values, strict=True)), y)

    assert torch.autograd.gradcheck(
        run, (torch.rand(6, 7).double().requires_grad_(), *values), fast_mode=True
    )


def test_state_dict_to_and_deepcopy():
    net, y, file = trained(), scenes()[0], io.BytesIO()
    torch.save(net.state_dict(), file)
    fresh = tr.Unrolled(tr.PDEFPCBregman(tr.Convolution(torch.ones(5, 5).double())), 3)
    fresh(y)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(fresh(y), net(y))
    assert_close(copy.deepcopy(net).to(torch.float64)(y.double()).float(), net(y))


@pytest.mark.parametrize(
    "kind", [tr.FISTA, tr.PDEFPCBregman, tr.LinearizedBregman, tr.MotionFlow, tr.Lasso]
)
def test_vmap_and_grad(kind):
    net, y = trained(kind), scenes()[0].double().requires_grad_()
    assert_close(torch.func.vmap(net)(y), net(y))
    net(y).square().sum().backward()
    assert_close(torch.func.vmap(torch.func.grad(lambda v: net(v).square().sum()))(y), y.grad)


@pytest.mark.parametrize("kind", [tr.FISTA, tr.PDEFPCBregman])
def test_compile_and_export(kind):
    net, (y, other) = trained(kind, 2), scenes(4)[0].split(2)
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")
    assert_close(compiled(y), net(y))
    assert_close(
        *(torch.autograd.grad(f(y).sum(), net.theta["step"]) for f in (compiled, net)),
        atol=1e-4,
        rtol=1e-4,
    )
    assert_close(torch.export.export(net, (y,)).module()(other), net(other))


def test_autocast_keeps_full_precision():
    net, y = trained(), scenes()[0]
    solver = tr.FISTA(torch.randn(11, 20), max_iter=20)
    with torch.autocast("cpu"):
        inside = net(y), solver(y)
    assert_close(inside, (net(y), solver(y)))


class Solved(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, seed):
        y = torch.rand(160, 160, generator=torch.Generator().manual_seed(seed))
        return tr.PDEFPCBregman(blur(), max_iter=5)(y)


def test_workers_after_the_kernels_ran_in_the_parent():
    assert_close(list(DataLoader(Solved())), list(DataLoader(Solved(), num_workers=2, timeout=60)))


def test_without_gradients_it_runs_the_tuned_kernels(monkeypatch):
    net, y = trained(), scenes()[0]
    expected = net(y)
    monkeypatch.setattr("torchrecon.ops.descent.transport", None)
    with torch.no_grad():
        assert_close(net(y), expected)


def test_tied_layers_and_a_module_as_the_shrink():
    y, solver = scenes()[0], tr.PDEFPCBregman(blur())
    assert_close(tr.Unrolled(solver, shrink=nn.Softshrink(1.0))(y), tr.Unrolled(solver)(y))
    net = tr.Unrolled(solver, 4, tied=True, shrink=nn.Conv2d(1, 1, 3, padding=1))
    net(y).sum().backward()
    assert solver.penalty is None
    assert sum(p.grad.count_nonzero() for p in net.parameters()) == 5 + 10


def saved_bytes(work):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.nbytes) or t, lambda t: t
    ):
        return work(), sum(sizes)


def test_checkpointing_saves_memory_and_changes_nothing():
    net, y, runs = trained(layers=8), scenes()[0], []
    for net.checkpointing in (False, True):
        x, size = saved_bytes(lambda: net(y))
        runs.append((torch.autograd.grad(x.square().sum(), list(net.parameters())), size))
    assert_close(runs[0][0], runs[1][0])
    assert runs[1][1] < runs[0][1] / 10


def test_the_kernel_is_calibrated_through_the_net():
    y = scenes(8, (16, 16))[0]
    A = tr.Convolution(nn.Parameter(tr.gaussian_kernel((2.0, 0.7), 5)))
    net, before = tr.Unrolled(tr.FISTA(A), 5), (A.kernel - blur().kernel).norm().item()
    wanted = tr.Unrolled(tr.FISTA(blur()), 5)(y).detach()
    optimizer = torch.optim.Adam([A.kernel], 3e-3)
    for _ in range(100):
        optimizer.zero_grad()
        (net(y) - wanted).square().sum().backward()
        optimizer.step()
    assert (A.kernel - blur().kernel).norm() < 0.3 * before


@pytest.mark.parametrize(
    "options", [{}, {"debias": True}, {"nonneg": True}, {"penalty": tr.RowSparse()}]
)
def test_lasso_differentiates_implicitly(options):
    def solve(y, lam, kernel):
        return tr.Lasso(tr.Convolution(kernel), lam, tol=1e-15, **options)(y)

    inputs = torch.randn(2, 9), torch.tensor(0.5), torch.tensor([0.3, 1, -0.2])
    assert torch.autograd.gradcheck(
        solve, [t.double().requires_grad_() for t in inputs], eps=1e-4, atol=1e-3, fast_mode=True
    )


def test_lassos_graph_does_not_grow_with_its_iterations():
    y = scenes()[0].requires_grad_()
    few, many = (
        saved_bytes(partial(tr.Lasso(blur(), 1e-3, max_iter=n, tol=0), y))[1] for n in (5, 500)
    )
    assert few == many
