"""Train nets by a plain Adam loop on log NMSE, and score them: `learned_layers.py [SECTION …]`."""

import sys

import torch
from common import table
from torch import nn

import torchrecon as tr

NOISE, RATE = 5e-4, 0.05
# A few hard scenes make most of the error after a blur.
SCENES = 4096


def decibels(x, truth):
    return 10 * tr.metrics.nmse(x, truth).log10()


def trained(net, draw, steps, batch, rate=RATE):
    """`draw` gives y, x and the arguments of the call."""
    torch.manual_seed(0)
    optimizer = torch.optim.Adam(net.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        y, x, given = draw(batch)
        optimizer.zero_grad()
        decibels(net(y, **given), x).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1)
        optimizer.step()
        schedule.step()
    return net


@torch.no_grad()
def score(net, draw, count=SCENES):
    torch.manual_seed(1)
    y, x, given = draw(count)
    return f"{decibels(net(y, **given), x):.1f}"


@torch.no_grad()
def median_score(net, draw):
    torch.manual_seed(1)
    y, x, given = draw(SCENES)
    each = (decibels(*pair) for pair in zip(net(y, **given), x, strict=True) if pair[1].any())
    return f"{torch.stack(list(each)).median():.1f}"


def compressed(matrix, snr=None):
    def draw(batch):
        x = torch.randn(batch, 500) * (torch.rand(batch, 500) < 0.1)
        y = x @ matrix.T
        return y + (0 if snr is None else y.std() * 10 ** (-snr / 20) * torch.randn_like(y)), x, {}

    return draw


def blur(sigmas):
    """Gaussians of 25 taps: one, or one a problem."""
    line = (-0.5 * (torch.arange(-12.0, 13) / torch.as_tensor(sigmas)[..., None]) ** 2).exp()
    line = line / line.sum(-1, keepdim=True)
    return tr.Convolution(line[..., :, None] * line[..., None, :], ndim=2)


def blurred(sigmas=(2.0, 2.0), noises=(1, 1), density=0.008):
    """σ and the noise are drawn from their ranges for each scene."""
    fixed = blur(sigmas[0])

    def draw(batch):
        A = fixed if sigmas[0] == sigmas[1] else blur(torch.empty(batch).uniform_(*sigmas))
        x = (torch.rand(batch, 32, 32) < density) * (0.5 + torch.rand(batch, 32, 32) / 2)
        noise = NOISE * noises[0] * (noises[1] / noises[0]) ** torch.rand(batch, 1, 1)
        return A(x) + noise * torch.randn_like(x), x, {"operator": A}

    return draw


def transport_net(**options):
    return tr.Unrolled(tr.PDEFPCBregman(blur(2.0), nonneg=True), 10, **options)


class DeepinvISTA(nn.Module):
    def __init__(self, matrix):
        import deepinv

        super().__init__()
        step = float(torch.linalg.matrix_norm(matrix, 2)) ** -2
        self.physics = deepinv.physics.LinearPhysics(lambda x: x @ matrix.T, lambda y: y @ matrix)
        self.net = deepinv.unfolded.unfolded_builder(
            "PGD",
            params_algo={"stepsize": [step] * 16, "lambda": [0.2] * 16},
            trainable_params=["stepsize", "lambda"],
            data_fidelity=deepinv.optim.L2(),
            prior=deepinv.optim.L1Prior(),
            max_iter=16,
        )
        # Its trace of the cost fails on a learned λ, and no layer needs that.
        self.net.has_cost = self.net.fixed_point.iterator.has_cost = False

    def forward(self, y):
        return self.net(y, self.physics)


def on_true_support(matrix, draw):
    torch.manual_seed(1)
    y, x, _ = draw(SCENES)
    fit = torch.zeros_like(x)
    for row, own, support in zip(fit, y, x != 0, strict=True):
        row[support] = torch.linalg.lstsq(matrix[:, support], own).solution
    return f"{decibels(fit, x):.1f}"


def sensing():
    torch.manual_seed(2)
    matrix = nn.functional.normalize(torch.randn(250, 500), dim=0)
    draws = compressed(matrix), compressed(matrix, 30)
    nets = {
        "`adaptive=True`": lambda: tr.Unrolled(tr.FISTA(matrix), 16, adaptive=True),
        "`matrices=True`, as LISTA": lambda: tr.Unrolled(tr.FISTA(matrix), 16, matrices=True),
        "Neither": lambda: tr.Unrolled(tr.FISTA(matrix), 16),
    }
    rows = [
        [name, *(score(trained(make(), d, 400, 64), d) for d in draws)]
        for name, make in nets.items()
    ]
    theirs = (
        min(
            float(score(trained(DeepinvISTA(matrix), d, 400, 64, rate), d))
            for rate in (0.002, 0.005, 0.015, RATE)
        )
        for d in draws
    )
    rows.append(["deepinv's unrolled ISTA, at the best of four rates", *theirs])
    rows.append(["A fit on the true support", *(on_true_support(matrix, d) for d in draws)])
    table("250×500", ["16 layers", "No noise", "30 dB"], rows)


def best_fista(y, operator, x):
    runs = (
        tr.FISTA(operator, lam, nonneg=True, max_iter=1000, tol=0)(y) for lam in (1e-4, 3e-4, 1e-3)
    )
    return min(runs, key=lambda found: decibels(found, x))


def noise():
    draw, tests = blurred(noises=(0.25, 4)), [blurred(noises=(n, n)) for n in (0.25, 1, 4)]
    untransported = tr.Unrolled(tr.FISTA(blur(2.0), nonneg=True), 10, adaptive=True)
    nets = {
        "`adaptive=True`": trained(transport_net(adaptive=True), draw, 900, 24),
        "The same, untrained": transport_net(adaptive=True),
        "Without transport and refit": trained(untransported, draw, 900, 24),
        "Not adaptive": trained(transport_net(), draw, 900, 24),
    }
    rows = [
        [name, *(score(net, d) for d in tests), median_score(net, tests[1])]
        for name, net in nets.items()
    ]
    rows.append(["1,000 steps of `FISTA` at its best λ"])
    for test in tests:
        torch.manual_seed(1)
        y, x, given = test(SCENES)
        rows[-1].append(f"{decibels(best_fista(y, x=x, **given), x):.1f}")
    rows[-1].append("")
    table("Noise", ["Ten layers", "Noise ÷ 4", "5e-4", "× 4", "The median scene at 5e-4"], rows)


def kernels():
    tests = [blurred((sigma, sigma)) for sigma in (1.5, 2.0, 3.0)]
    one = trained(transport_net(adaptive=True), blurred((1.5, 3.0)), 900, 24)
    own = (score(trained(transport_net(adaptive=True), d, 900, 24), d) for d in tests)
    rows = [
        ["One net for σ from 1.5 to 3", *(score(one, d) for d in tests)],
        ["A net for each", *own],
    ]
    table("Kernels", ["Ten adaptive layers", "σ = 1.5", "2", "3"], rows)


class Denoiser(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(3, 12, 3, padding=1), nn.ReLU(), nn.Conv2d(12, 3, 3, padding=1)
        )

    def forward(self, v):
        return v + 0.1 * self.layers(v)


def priors():
    """Blurred colour tiles, which are not sparse."""
    import deepinv

    A = tr.Convolution(tr.gaussian_kernel((1.2, 1.2)), "reflect")

    def draw(batch):
        x = torch.rand(batch, 3, 4, 4).repeat_interleave(6, -1).repeat_interleave(6, -2)
        x = x.roll(torch.randint(6, (2,)).tolist(), (-2, -1))
        return A(x) + 0.03 * torch.randn_like(x), x, {}

    torch.manual_seed(0)
    net = trained(tr.Unrolled(tr.FISTA(A, 0), 5, prox=Denoiser()), draw, 400, 16, 0.01)
    methods = {
        "The data": lambda y: y,
        "`FISTA` with deepinv's `TVPrior`": tr.FISTA(
            A, 0.01, penalty=deepinv.optim.TVPrior(n_it_max=20), max_iter=40, tol=0
        ),
        "Five layers that share a denoiser of 663 weights": net,
    }
    table(
        "Priors",
        ["Method", "NMSE, dB"],
        [[name, score(each, draw, 64)] for name, each in methods.items()],
    )


SECTIONS = {each.__name__: each for each in (sensing, noise, kernels, priors)}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
