"""The cost of one iteration, against peers and against the machine."""

import math
import tempfile

import deepinv
import torch
from common import race, table
from scipy.fft import next_fast_len

import torchrecon as tr
from bench.limits import bandwidth, fma_rate
from bench.small import deepinv_fista

SIZE, TAPS, STEPS, LAM = 512, 25, 200, 1e-6


def problem():
    """Positive data and a tiny λ keep the iterate dense."""
    torch.manual_seed(0)
    return tr.gaussian_kernel((3, 3), TAPS).float(), torch.rand(SIZE, SIZE)


def by_hand(kernel, y, steps):
    """FISTA with Aᵀy made once and one FFT pair a step."""
    padded = torch.zeros_like(y)
    padded[: len(kernel), : len(kernel)] = kernel
    spectrum = torch.fft.rfft2(padded.roll([-(len(kernel) // 2)] * 2, (0, 1)))
    correlation = torch.fft.irfft2(spectrum.conj() * torch.fft.rfft2(y))
    keep = 1 - spectrum.abs() ** 2
    x, z, t = torch.zeros_like(y), torch.zeros_like(y), 1.0
    for _ in range(steps):
        new = torch.nn.functional.softshrink(
            torch.fft.irfft2(torch.fft.rfft2(z).mul_(keep)).add_(correlation), LAM
        )
        t, last = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
        x, z = new, torch.lerp(x, new, 1 + (last - 1) / t)
    return x


def by_hand_padded(kernel, y, steps):
    """FISTA with a zero boundary: two FFT pairs a step, on a fast size that holds the overhang."""
    reach = len(kernel) // 2
    size = [next_fast_len(n + reach, real=True) for n in y.shape]
    padded = torch.zeros(size)
    padded[: len(kernel), : len(kernel)] = kernel
    spectrum = torch.fft.rfft2(padded.roll([-reach] * 2, (0, 1)))
    conjugate = spectrum.conj().resolve_conj()

    def filtered(values, by):
        return torch.fft.irfft2(torch.fft.rfft2(values, size).mul_(by), size)[: len(y), : len(y)]

    x, z, t = torch.zeros_like(y), torch.zeros_like(y), 1.0
    for _ in range(steps):
        gradient = filtered(filtered(z, spectrum) - y, conjugate)
        new = torch.nn.functional.softshrink(z - gradient, LAM)
        t, last = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
        x, z = new, torch.lerp(x, new, 1 + (last - 1) / t)
    return x


def ours_with_transport(kernel, y, steps):
    A = tr.Convolution(kernel)
    return tr.PDEFPCBregman(A, threshold=1e-3, noise=0, max_iter=steps, tol=0).solve(y).x


def by_deepinv(kernel, y, steps):
    physics = deepinv.physics.BlurFFT((1, *y.shape), kernel[None, None], device=y.device)
    return deepinv_fista(LAM, 1.0, steps)(y[None, None], physics)


def ours(kernel, y, steps, callbacks=(), boundary="circular"):
    solver = tr.FISTA(tr.Convolution(kernel, boundary), LAM, 1.0, False, max_iter=steps, tol=0)
    return solver.solve(y, callbacks=callbacks).x


def row(work, times, mine, theirs, unit=1):
    return [
        work,
        f"{1e3 * times[theirs] / unit:.2f}",
        f"{1e3 * times[mine] / unit:.2f}",
        f"{times[theirs] / times[mine]:.1f}× faster",
    ]


def cost(work, times, mine, base, unit=1):
    return [*row(work, times, mine, base, unit)[:3], f"{times[mine] / times[base]:.2f}× the time"]


def run():
    kernel, y = problem()
    assert torch.allclose(ours(kernel, y, 20), by_hand(kernel, y, 20), atol=1e-3)
    times = race(
        {
            kind.__name__: lambda kind=kind: kind(kernel, y, STEPS)
            for kind in (ours, by_hand, by_deepinv)
        }
    )
    rows = [
        row("A FISTA step against deepinv's `BlurFFT`", times, "ours", "by_deepinv", STEPS),
        row("A FISTA step against a torch loop with one FFT pair", times, "ours", "by_hand", STEPS),
    ]
    A = tr.Convolution(kernel)
    for name, data in (("dense", y), ("sparse", A(tr.problems.spikes(y.shape, 500)))):
        solvers = {
            kind: kind(A, threshold=1e-3, noise=0, max_iter=STEPS, tol=0)
            for kind in (tr.FPCBregman, tr.PDEFPCBregman)
        }
        times = race({kind: lambda s=s, data=data: s(data) for kind, s in solvers.items()}, 15)
        rows.append(
            cost(
                f"A PDE-FPC step against an FPC step, {name} iterate",
                times,
                tr.PDEFPCBregman,
                tr.FPCBregman,
                STEPS,
            )
        )
    with tempfile.TemporaryDirectory() as folder:
        times = race(
            {
                "quiet": lambda: ours(kernel, y, 500),
                "logged": lambda: ours(kernel, y, 500, [tr.TensorBoardLogger(folder)]),
            },
            9,
        )
    rows.append(
        cost(
            "A FISTA step logged to TensorBoard, over 500 steps, against none logged",
            times,
            "logged",
            "quiet",
            500,
        )
    )
    matrix, r = torch.randn(3000, 5000), torch.randn(3000)
    x = torch.randn(5000)
    products = {
        "Ax": lambda: matrix @ x,
        "rA": lambda: r @ matrix,
        "Ax, NumPy": lambda: matrix.numpy() @ x.numpy(),
    }
    times = race(products | {"fused": lambda: tr.ops.central_difference(matrix, r, 0.1)}, 15)
    rows.append(
        cost(
            "The ℓ1 central difference against the fastest matrix-vector product, 3000×5000",
            times,
            "fused",
            min(products, key=times.get),
        )
    )
    return table("", ["Work", "The other, ms", "This, ms", "Ratio"], rows)


def limits():
    kernel, y = problem()
    matrix, r, signals = torch.randn(3000, 5000), torch.randn(3000), torch.randn(16, 65536)
    rough = torch.rand(65, 65) / 65**2
    decay, traces = tr.Convolution(tr.rise_decay_kernel(1.5, 16), origin=0), torch.randn(8, 100_000)
    times = race(
        {
            "spectral": lambda: ours(rough, y, STEPS, boundary="zero"),
            "spectral pde": lambda: ours_with_transport(rough, y, STEPS),
            "recursion": lambda: decay(traces),
            "fista": lambda: ours(kernel, y, STEPS),
            "pde": lambda: ours_with_transport(kernel, y, STEPS),
            "central": lambda: tr.ops.central_difference(matrix, r, 0.1),
            "rudin": lambda: tr.ops.rudin_shapiro(signals),
        }
    )
    rate = fma_rate()
    # Four real FFTs, padded, of about 1.25·log₂ n multiply-adds a sample and two passes each.
    padded = (SIZE + len(rough) // 2) ** 2
    by_fft = 4 * 1.25 * math.log2(padded) * padded
    # A step is four passes of the taps, and touches some fields of the image's size.
    work = {
        "A FISTA step": (times["fista"] / STEPS, 4 * TAPS * y.numel(), 12 * y.nbytes, 6 * y.nbytes),
        "A PDE-FPC step": (
            times["pde"] / STEPS,
            (4 * TAPS + 30) * y.numel(),
            10 * y.nbytes,
            7 * y.nbytes,
        ),
        "A FISTA step by FFT": (
            times["spectral"] / STEPS,
            by_fft + 10 * y.numel(),
            26 * y.nbytes,
            8 * y.nbytes,
        ),
        "A PDE-FPC step by FFT": (
            times["spectral pde"] / STEPS,
            by_fft + 30 * y.numel(),
            24 * y.nbytes,
            9 * y.nbytes,
        ),
        "A rise and a decay, 8 × 100,000": (
            times["recursion"],
            2 * 6 * traces.numel(),
            2 * traces.nbytes,
            2 * traces.nbytes,
        ),
        "The ℓ1 central difference": (
            times["central"],
            3 * matrix.numel(),
            matrix.nbytes,
            matrix.nbytes,
        ),
        "Rudin–Shapiro, 16 × 256²": (
            times["rudin"],
            16 * signals.numel(),
            2 * signals.nbytes,
            2 * signals.nbytes,
        ),
    }
    rows = []
    for name, (took, operations, traffic, footprint) in work.items():
        speed = bandwidth(footprint)
        least = max(operations / rate, traffic / speed)
        rows.append(
            [
                name,
                f"{1e6 * took:.0f}",
                f"{1e6 * operations / rate:.0f}",
                f"{1e6 * traffic / speed:.0f} at {speed / 1e9:.0f} GB/s",
                f"{took / least:.1f}×",
            ]
        )
    header = [
        "Kernel",
        "µs",
        f"Least µs for its arithmetic, at {rate / 1e9:.0f} G FMA/s",
        "Least µs for its memory traffic",
        "Over the limit",
    ]
    return table("", header, rows)
