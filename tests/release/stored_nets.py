"""The nets in stored/0.1.0/nets.pt: each kind of solver, on data whose noise shows or does not."""

from functools import partial

import torch

import torchrecon as tr

SOLVERS = {
    "ISTA": partial(tr.ISTA, transport=True),
    "FISTA": tr.FISTA,
    "Lasso": tr.Lasso,
    "FPC": tr.FPCBregman,
    "PDE": tr.PDEFPCBregman,
    "linearized": tr.LinearizedBregman,
    "motion": tr.MotionFlow,
    "l2": partial(tr.NumericalGradISTA, momentum=True),
    "huber": partial(tr.NumericalGradISTA, loss="huber"),
    "poisson": partial(tr.NumericalGradISTA, loss="poisson", momentum=True),
    "function": partial(tr.NumericalGradISTA, loss=lambda p, y: (p - y).cosh()),
    "CG": tr.NonlinearCG,
    "tracker": tr.NewtonFlowTracker,
}
NETS = [f"{solver} {scene}" for solver in SOLVERS for scene in ("noisy", "masked")]


def build(name):
    solver, scene = name.split()
    A = tr.Convolution(tr.gaussian_kernel((1.3, 1.3), 7))
    y = A(tr.problems.spikes((12, 12), 3)) + 0.01 * torch.randn(
        3 if solver == "tracker" else 1, 12, 12
    )
    if scene == "masked":
        mask = tr.Mask(torch.rand(12, 12) < 0.4)
        A, y = mask @ A, mask(y)
    layers = 5 if solver in ("CG", "tracker") else 24
    return tr.Unrolled(SOLVERS[solver](A), layers), (y.abs() if solver == "poisson" else y).double()


def adaptive_nets():
    """Those in stored/0.2.0/nets.pt, each with its data."""
    A, matrix = tr.Convolution(tr.gaussian_kernel((1.3, 1.3), 7)), torch.randn(12, 20)
    blurred = A(tr.problems.spikes((2, 12, 12), 6)) + 0.002 * torch.randn(2, 12, 12)
    batch = tr.Convolution(torch.rand(2, 3, 3), ndim=2)
    steps = [torch.nn.Conv2d(2, 2, 1) for _ in range(3)]
    nets = {
        "transport": (tr.Unrolled(tr.PDEFPCBregman(A, nonneg=True), 4, adaptive=True), blurred),
        "kernels": (tr.Unrolled(tr.FISTA(2 * batch + A), 3, adaptive=True), blurred),
        "batch": (tr.Unrolled(tr.FISTA(batch), 3, adaptive=True), blurred),
        "matrix": (tr.Unrolled(tr.FISTA(matrix), 3, adaptive=True, matrices=True), matrix[:, 0]),
        "LISTA": (tr.Unrolled(tr.ISTA(matrix), 3, matrices=True), matrix[:, 0]),
        "steps": (tr.Unrolled(tr.FISTA(A, 0), 3, prox=steps), blurred),
        "shared": (tr.Unrolled(tr.FISTA(A, 0), 3, prox=steps[0]), blurred),
    }
    return {name: (net.double(), y.double()) for name, (net, y) in nets.items()}
