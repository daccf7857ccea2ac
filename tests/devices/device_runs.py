"""Run everything on the pretend device, and print what happened as JSON.

python device_runs.py cuda|mps [PART OF A NAME]
"""

import gc
import json
import sys
import traceback
import warnings
from functools import partial

import torch

import torchrecon as tr

SHAPE = 12, 12


def kernel():
    return tr.gaussian_kernel((1.0, 1.0), 5)  # in float64, as users get it


def blur():
    return tr.Convolution(kernel())


def physics():
    import deepinv

    return tr.as_operator(deepinv.physics.Inpainting((1, *SHAPE), mask=0.7))


def function(device):
    weights = torch.rand(SHAPE).to(device)
    return tr.FunctionOperator(lambda x: (weights * x).cumsum(-1) / 6, SHAPE)


# From a device to an operator that `.to(device)` completes.
OPERATORS = {
    "Convolution": lambda _: blur(),
    "Convolution, any": lambda _: tr.Convolution(torch.rand(5, 5) / 12, "reflect", stride=2),
    "Convolution, batched": lambda _: tr.Convolution(torch.rand(2, 1, 3, 3) / 4, ndim=2),
    "Mask": lambda _: tr.Mask(torch.rand(SHAPE) < 0.8) @ blur(),
    "Matrix": lambda _: tr.Matrix(torch.randn(9, 12, dtype=torch.float64) / 3),
    "Fourier": lambda _: tr.Fourier(torch.rand(SHAPE) < 0.5),
    "RudinShapiro": lambda _: tr.RudinShapiro(SHAPE, 0.5),
    "FiniteDifference": lambda _: tr.FiniteDifference(),
    "Hessian": lambda _: tr.Hessian(),
    "FilterBank": lambda _: tr.FilterBank(torch.randn(2, 1, 3, 3).double() / 3),
    "MRI": lambda _: tr.MRI(torch.rand(SHAPE) < 0.5, torch.randn(2, *SHAPE, dtype=torch.cdouble)),
    "Wavelet": lambda _: tr.Wavelet(SHAPE, "haar", 1),
    "FunctionOperator": function,
    "Operator": lambda _: 2.0 * blur().H - blur(),
    "as_operator": lambda _: physics(),
}
SOLVERS = {
    "ISTA": tr.ISTA,
    "FISTA": partial(tr.FISTA, transport=True),
    "FISTA, groups": partial(tr.FISTA, penalty=tr.GroupL1(torch.arange(144).reshape(SHAPE) // 4)),
    "FISTA, weights": partial(tr.FISTA, penalty=tr.WeightedL1(torch.ones(SHAPE).double())),
    "FISTA, rows": partial(tr.FISTA, penalty=tr.RowSparse()),
    "Lasso": partial(tr.Lasso, lam=0.5),
    "FPCBregman": tr.FPCBregman,
    "PDEFPCBregman": tr.PDEFPCBregman,
    "LinearizedBregman": tr.LinearizedBregman,
    "MotionFlow": tr.MotionFlow,
    "ParticleFlow": partial(tr.ParticleFlow, noise=0.5),
    "SplitBregman": partial(tr.SplitBregman, lam=0.1),
    "SplitBregman, learned": lambda A, **options: tr.SplitBregman(
        tr.Convolution(A.kernel, "circular"), penalty=tr.LearnedShrink(), noise=0.1, **options
    ),
    "NonlinearCG": tr.NonlinearCG,
    "NumericalGradISTA": tr.NumericalGradISTA,
    "NumericalGradISTA, l1": partial(tr.NumericalGradISTA, loss="l1"),
    "NumericalGradISTA, poisson": partial(
        tr.NumericalGradISTA, loss="poisson", background=0.1, tol=0.01
    ),
    "NewtonFlowTracker": partial(tr.NewtonFlowTracker, predictor="auto"),
}


def iterations(name):
    """Enough for the costly reviews: the search over supports, and the solve for counts."""
    return {"PDEFPCBregman": 21, "ParticleFlow": 1, "NumericalGradISTA, poisson": 51}.get(name, 3)


def with_solver(name, device):
    known = {"noise": 0.015} if name == "PDEFPCBregman" else {}
    return SOLVERS[name](blur(), max_iter=iterations(name), **known)


def unrolled(name, device):
    return tr.Unrolled(SOLVERS[name](blur(), max_iter=3), 2)


def with_operator(name, device):
    return tr.FISTA(OPERATORS[name](device), lam=0.01, max_iter=3)


def adaptive(name, device):
    kind = tr.PDEFPCBregman if name == "Convolution" else tr.FPCBregman
    solver = kind(OPERATORS[name](device), noise=None if name == "Operator" else 0.02)
    return tr.Unrolled(solver, 2, adaptive=True, matrices=name == "Matrix")


def left_on_the_host(name, device):
    """Its kernel and its weights follow the data."""
    net = adaptive(name, device)
    net.to = lambda _: net
    return net


RUNS = {
    f"{make.__name__}: {name}": partial(make, name)
    for make, names in [
        (with_solver, SOLVERS),
        (unrolled, SOLVERS.keys() - {"ParticleFlow"}),
        (with_operator, OPERATORS),
        (adaptive, OPERATORS),
        (left_on_the_host, ["Convolution", "Convolution, any"]),
    ]
    for name in names
}


def outcome(make, device):
    """The result, the same where a graph is recorded, and a gradient."""
    torch.manual_seed(0)
    model = make(device).to(device)
    solver = getattr(model, "solver", model)
    x = torch.zeros(2, 1, *SHAPE)
    x[:, :, 3, 4] = 30
    x[1, :, 8, 7] = 20
    y = solver.operator(x.to(device))
    y = y + 0.05 * torch.rand(y.shape).to(device)
    results = [model(y)] if model is solver else []  # a net takes the same way with no graph
    if getattr(model, "max_iter", 0) > 21:  # a graph changes nothing after the first steps
        model.max_iter = 3
    recorded = model(y.requires_grad_())
    recorded.abs().square().sum().backward()
    return *results, recorded.detach(), y.grad


def distance(make, kind):
    """The largest relative one between what the device and the CPU give."""
    from pretend_device import DEVICE, pretending

    with tr.ops.plain():
        expected = outcome(make, "cpu")
        with pretending(kind):
            found = outcome(make, DEVICE)
            assert {each.device for each in found} == {DEVICE}
            found = [each.cpu() for each in found]
    return max(
        float(tr.metrics.relative_error(*pair)) for pair in zip(found, expected, strict=True)
    )


def waits(name, kind, count):
    """Those of a run of so many iterations, or of a net of so many layers, in training."""
    from pretend_device import DEVICE, pretending

    torch.manual_seed(0)
    y = blur()(torch.rand(2, *SHAPE))
    if name in SOLVERS:
        model = SOLVERS[name](blur(), max_iter=count, tol=0)
    else:
        model = tr.Unrolled(tr.PDEFPCBregman(blur()), count, adaptive=name == "adaptive")
    with tr.ops.plain(), pretending(kind) as device:
        x = model.to(DEVICE)(y.to(DEVICE))
        if x.requires_grad:
            x.sum().backward()
        return device.waits


def waits_of_more_steps(name, kind):
    counts = (1, 3) if name in ("plain", "adaptive") else (2, 19)
    return [waits(name, kind, count) for count in counts]


CHECKS = {name: partial(distance, make) for name, make in RUNS.items()}
# These choose what to do next at each step, so they wait at each.
CHOOSING = "NewtonFlowTracker", "ParticleFlow"
STEPPED = [name for name in SOLVERS if "," not in name and name not in CHOOSING]
WAITS = {f"waits: {n}": partial(waits_of_more_steps, n) for n in (*STEPPED, "plain", "adaptive")}


def main(kind, part=""):
    warnings.simplefilter("ignore")
    gc.disable()  # its passes over all of torch are slow, and this process is short
    report = {}
    for name, check in (CHECKS | WAITS).items():
        if part in name:
            try:
                report[name] = check(kind)
            except Exception:
                report[name] = traceback.format_exc()
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
