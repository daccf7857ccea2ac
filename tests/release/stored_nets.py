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


def operators():
    """Each way in which an operator can shape the defaults, on an unknown of 8×8."""
    random = torch.Generator().manual_seed(0)
    weights, rough = torch.rand(8, 8, generator=random), torch.rand(3, 4, generator=random)
    matrix = torch.randn(6, 8, generator=random)
    mask, taps = tr.Mask(weights * (weights > 0.3)), tr.gaussian_kernel((1.1, 1.1), 5)
    A = tr.Convolution(taps)
    return {
        "circular": tr.Convolution(taps, "circular"),
        "reflect": tr.Convolution(rough, "reflect"),
        "valid": tr.Convolution(taps, "valid"),
        "stride": tr.Convolution(taps, stride=2),
        "multiple": -3 * tr.Convolution(taps, "circular"),
        "masked multiple": mask @ (2 * A),
        "multiple of masked": 2 * (mask @ A),
        "two masks": mask @ (mask @ A),
        "scaled mask": (2 * mask) @ A,
        "mask": mask,
        "mask on rows": tr.Mask(mask.mask[0]) @ A,
        "two blurs": A @ tr.Convolution(rough, "circular"),
        "sum": A + tr.Convolution(rough),
        "adjoint": A.H,
        "matrix": tr.Matrix(matrix),
        "masked matrix": tr.Mask(mask.mask[0, :6]) @ tr.Matrix(matrix),
        "sparse": tr.Matrix(matrix.relu().to_sparse()),
        "fourier": tr.Fourier(weights < 0.6, real=True),
        "rudin": tr.RudinShapiro((8, 8), 0.6),
        "function": tr.FunctionOperator(A.forward, (8, 8)),
    }


def nets_on_operators():
    """Those in stored/0.2.0/operator_nets.pt, each with its data."""
    x = tr.problems.spikes((8, 8), 3, dtype=torch.float64)
    for name, A in operators().items():
        y = A(x)
        y = y + 0.02 * torch.randn_like(y) * (y != 0)
        for kind in "ISTA", "PDE", "huber":
            yield f"{kind} on {name}", tr.Unrolled(SOLVERS[kind](A), 12).double(), y
        yield f"adaptive on {name}", tr.Unrolled(tr.PDEFPCBregman(A), 3, adaptive=True).double(), y


def solvers_with_tensors():
    """Those whose keys are in stored/0.2.0/operator_nets.pt: every setting that can be a tensor."""
    A, one = tr.Matrix(torch.eye(2)), torch.tensor(1.0)
    transport = {"transport": True, "dt": one}
    return torch.nn.ModuleList(
        [
            tr.ISTA(A, one, one, penalty=tr.GroupL1([0, 1]), **transport),
            tr.FISTA(A, one, one, **transport),
            tr.Lasso(A, noise=one),
            tr.PDEFPCBregman(A, one, one, noise=one, dt=one),
            tr.LinearizedBregman(A, one, one, noise=one, **transport),
            tr.MotionFlow(A, one),
            tr.NumericalGradISTA(A, one, "huber", one, step=one, delta=one, **transport),
            tr.NumericalGradISTA(A, loss="poisson", background=one),
            tr.NewtonFlowTracker(A, one, smoothing=one, noise=one),
        ]
    )


def image_nets():
    """Those in stored/0.3.0/nets.pt, each with its data."""
    torch.manual_seed(0)
    A = tr.Convolution(tr.gaussian_kernel((1.3, 1.3), 7), "circular")
    y = A(tr.problems.moving_disc(1, size=32)[None]) + 0.02 * torch.randn(1, 1, 32, 32)
    mri = tr.MRI(torch.rand(32, 1) < 0.7, torch.randn(2, 32, 32, dtype=torch.complex64))
    shrink = tr.LearnedShrink(pretrained=True)
    return {
        "variation": (tr.Unrolled(tr.SplitBregman(A), 3), y.double()),
        "coils": (tr.Unrolled(tr.SplitBregman(mri, noise=0.02), 2), mri(y.double())),
        "prior": (tr.Unrolled(tr.SplitBregman(A), 3, prox=shrink), y),
    }
