"""Total variation: one iteration against a torch loop, and the time to a peer's PSNR."""

import os
import time
from functools import partial

import deepinv
import sigpy.mri
import torch
from common import race, table
from restoration import TASKS, crops, lines, measured, shake
from torch.nn import functional

import torchrecon as tr

STEPS = 30


def by_hand(kernel, y, lam, steps, threshold=0.05):
    """Split Bregman with circular differences, and every spectrum made once."""
    rho = lam / threshold
    padded = torch.zeros_like(y)
    padded[: len(kernel), : len(kernel)] = kernel
    blur = torch.fft.rfft2(padded.roll([-(len(kernel) // 2)] * 2, (0, 1)))
    down, across = (
        4 * (torch.pi * f(len(y))).sin() ** 2 for f in (torch.fft.fftfreq, torch.fft.rfftfreq)
    )
    inverse = 1 / (blur.abs() ** 2 + rho * (down[:, None] + across))
    correlation = torch.fft.irfft2(blur.conj() * torch.fft.rfft2(y))
    z = b = y.new_zeros(2, *y.shape)
    for _ in range(steps):
        w = z - b
        spread = w[0].roll(1, 0) - w[0] + w[1].roll(1, 1) - w[1]
        x = torch.fft.irfft2(inverse * torch.fft.rfft2(correlation + rho * spread))
        v = 1.7 * torch.stack([x.roll(-1, 0) - x, x.roll(-1, 1) - x]) - 0.7 * z + b
        b = v * (threshold / v.square().sum(0).sqrt().clamp(min=threshold))
        z = v - b
    return x


def two_splits(kernel, y, lam, steps, mu=0.1, rho=0.01):
    """The method of Almeida and Figueiredo, for a scene beyond the frame. It returns the frame."""
    reach = len(kernel) // 2
    sides = [2 * reach, 0] * 2
    data, seen = functional.pad(y, sides), functional.pad(torch.ones_like(y), sides)
    u = functional.pad(y[None], sides, "replicate")[0]
    blur = torch.fft.rfft2(kernel, u.shape)
    down, across = (
        4 * (torch.pi * f(len(u))).sin() ** 2 for f in (torch.fft.fftfreq, torch.fft.rfftfreq)
    )
    inverse = 1 / (mu * blur.abs() ** 2 + rho * (down[:, None] + across))
    of_u, of_z = mu * blur.conj() * inverse, rho * inverse
    c = torch.zeros_like(u)
    z = b = u.new_zeros(2, *u.shape)
    for _ in range(steps):
        w = z - b
        spread = w[0].roll(1, 0) - w[0] + w[1].roll(1, 1) - w[1]
        spectrum = of_u * torch.fft.rfft2(u - c) + of_z * torch.fft.rfft2(spread)
        x = torch.fft.irfft2(spectrum)
        v = torch.fft.irfft2(blur * spectrum) + c
        u = (data + mu * v) / (seen + mu)
        c = v - u
        v = torch.stack([x.roll(-1, 0) - x, x.roll(-1, 1) - x]) + b
        b = v * (lam / rho / v.square().sum(0).sqrt().clamp(min=lam / rho))
        z = v - b
    return x[reach:-reach, reach:-reach]


def row(work, peer, times, unit=1):
    theirs, ours = (1e3 * times[name] / unit for name in ("peer", "ours"))
    return [work, peer, f"{theirs:.2f}", f"{ours:.2f}", f"{theirs / ours:.1f}×"]


def iteration():
    A, y = measured(TASKS["Gaussian blur of 1.6, noise 1%"], crops(3, 320)[1, 0])
    work = {
        "ours": partial(tr.SplitBregman(A, 1e-3, max_iter=10 * STEPS, tol=0).solve, y),
        "peer": partial(by_hand, A.kernel.float(), y, 1e-3, 10 * STEPS),
    }
    return row("One iteration", "A torch loop", race(work, 3), 10 * STEPS)


def to_a_psnr(work, name, peer, A, y, x, lam, counts):
    def score(result):
        return tr.metrics.psnr(torch.as_tensor(result).abs().reshape(x.shape), x)

    def ours(steps):
        return tr.SplitBregman(A, lam, max_iter=steps, tol=0).solve(y).x

    goal = score(tr.SplitBregman(A, lam)(y)) - 0.05
    for count in counts:
        start = time.perf_counter()
        reached = score(peer(count))
        took = time.perf_counter() - start
        if reached >= goal:
            break
    steps = next(k for k in range(1, 200) if score(ours(k)) >= min(reached, goal))
    times = race({"ours": partial(ours, steps)}, 2) | {"peer": took}
    return row(f"{work}, to {min(reached, goal):.2f} dB", f"{name}, {count} iterations", times)


def deblurring(lam=6e-4):
    x = crops(3)[1:2]
    A, y = measured(TASKS["Gaussian blur of 1.6, noise 1%"], x)
    physics = deepinv.physics.BlurFFT(x.shape[1:], A.kernel.float()[None, None])

    def peer(steps):
        optim = deepinv.optim
        prior = optim.TVPrior(n_it_max=5)
        return optim.FISTA(optim.L2(), prior, lambda_reg=lam, stepsize=1.0, max_iter=steps)(
            y, physics
        )

    return to_a_psnr(
        "Deblurring", "deepinv's FISTA", peer, A, y, x, lam, (10, 15, 20, 30, 45, 70, 100, 150)
    )


def unknown_borders(steps, lam=1e-3):
    """Over four photographs and kernels, to the mean PSNR that the loop has after so many steps."""
    torch.manual_seed(0)
    problems = []
    for number, scene in enumerate(crops(4)[:, 0]):
        kernel = shake(2 * number)
        y = tr.Convolution(kernel, "valid")(scene)
        reach = len(kernel) // 2
        x = scene[reach:-reach, reach:-reach]
        problems.append((tr.Convolution(kernel), y + 0.01 * torch.randn_like(y), x))

    def peer():
        return [two_splits(A.kernel, y, lam, steps) for A, y, _ in problems]

    def ours(count):
        return [tr.SplitBregman(A, lam, max_iter=count, tol=0)(y) for A, y, _ in problems]

    def score(results):
        return sum(tr.metrics.psnr(z, x) for z, (*_, x) in zip(results, problems, strict=True)) / 4

    goal = score(peer())
    count = next(k for k in range(1, 200) if score(ours(k)) >= goal)
    times = race({"ours": partial(ours, count), "peer": peer}, 3)
    work = f"Unknown borders, to {goal:.2f} dB in {count} iterations"
    return row(work, f"A torch loop of two splits, {steps} iterations", times, len(problems))


def choosing_lam():
    x = crops(3)[1, 0]
    y = tr.Convolution(shake(), "valid")(x)
    y = y + 0.01 * torch.randn_like(y)
    solver = tr.SplitBregman(tr.Convolution(shake()))
    given = tr.SplitBregman(solver.operator, float(solver.solve(y).state.lam))
    times = race({"ours": partial(solver, y), "peer": partial(given, y)}, 3)
    return row("Unknown borders, with the noise and λ found", "The same with λ given", times)


def coils(lam=1e-3):
    x = crops(3)[1, 0]
    maps = sigpy.mri.birdcage_maps((8, *x.shape), dtype="complex64")
    A = tr.MRI(lines(len(x)), maps)
    y = A(x) + 0.01 * A.mask * torch.randn(maps.shape, dtype=torch.complex64)

    def peer(steps):
        app = sigpy.mri.app.TotalVariationRecon
        return app(y.numpy(), maps, 0.8 * lam, max_iter=steps, show_pbar=False).run()

    return to_a_psnr("8-coil MRI", "sigpy", peer, A, y, x, lam, (25, 50, 100, 300))


def run():
    if "TORCHRECON_DATA" not in os.environ:
        return "This needs the public data.\n"
    header = ["Work", "Peer", "Peer, ms", "torchrecon, ms", "Speed"]
    borders = [unknown_borders(steps) for steps in (10, 20, 60)]
    return table("", header, [iteration(), *borders, choosing_lam(), deblurring(), coils()])
