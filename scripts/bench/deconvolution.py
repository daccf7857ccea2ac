"""Other kernels and shapes: a measured PSF, a volume, and long traces."""

import os
from functools import partial

import deepinv
import numpy as np
import pylops
import torch
from common import data_folder, one_thread, race, table
from oasis.functions import oasisAR1
from skimage.restoration import richardson_lucy

import torchrecon as tr
from bench import steps
from bench.small import deepinv_fista

STEPS = 30


def compare(name, work, unit=1):
    times = race(work)
    mine = times.pop("ours")
    verdicts = {
        peer: f"{took / mine:.2f}× faster" if took > mine else f"**{mine / took:.2f}× slower**"
        for peer, took in times.items()
    }
    return [
        [name, peer, f"{1e3 * times[peer] / unit:.2f}", f"{1e3 * mine / unit:.2f}", verdict]
        for peer, verdict in verdicts.items()
    ]


def measured_psf():
    from astropy.io import fits

    psf = fits.getdata(data_folder() / "astronomy" / "irac_ch2_flight.fits").astype(np.float32)
    kernel, y = torch.from_numpy(psf / psf.sum()), steps.problem()[1]
    work = {
        "ours": lambda: steps.ours(kernel, y, STEPS),
        "deepinv": lambda: steps.by_deepinv(kernel, y, STEPS),
        "A torch loop with one FFT pair": lambda: steps.by_hand(kernel, y, STEPS),
        "scikit-image, a Richardson–Lucy step": lambda: richardson_lucy(
            y.numpy(), kernel.numpy(), STEPS
        ),
    }
    return compare("A FISTA step, 512², measured 81×81 PSF", work, STEPS)


def not_separable():
    """A ring around an elongated core."""
    y, x = torch.meshgrid(*[torch.arange(-32.0, 33)] * 2, indexing="ij")
    kernel = (-((x + y) ** 2) / 40 - (x - y) ** 2 / 16).exp() + 0.1 * (
        -((x.hypot(y) - 20) ** 2) / 20
    ).exp()
    kernel, data, count = kernel / kernel.sum(), steps.problem()[1], steps.STEPS
    rows = []
    for boundary, peer, by_hand in (
        ("circular", "A torch loop with one FFT pair", steps.by_hand),
        ("zero", "A torch loop with two padded FFT pairs", steps.by_hand_padded),
    ):
        ours = partial(steps.ours, kernel, data, boundary=boundary)
        assert torch.allclose(ours(20), by_hand(kernel, data, 20), atol=1e-3)
        work = {"ours": partial(ours, count), peer: partial(by_hand, kernel, data, count)}
        rows += compare(f"A FISTA step, 512², 65×65 not separable, {boundary}", work, count)
    work = {
        "ours": partial(steps.ours_with_transport, kernel, data, count),
        "That loop, which has no transport": partial(steps.by_hand_padded, kernel, data, count),
    }
    return rows + compare("A PDE-FPC step, the same", work, count)


def volume():
    kernel, y = tr.gaussian_kernel((1.5, 2, 2)).float(), torch.rand(48, 128, 128)

    def by_pylops():
        A = pylops.signalprocessing.ConvolveND(
            y.shape, kernel.numpy(), [n // 2 for n in kernel.shape], (0, 1, 2), dtype="float32"
        )
        pylops.optimization.sparsity.fista(
            A, y.numpy().ravel(), niter=STEPS, eps=2 * steps.LAM, alpha=1, tol=0
        )

    def by_deepinv():
        physics = deepinv.physics.Blur(kernel[None, None], padding="circular", use_fft=True)
        deepinv_fista(steps.LAM, 1.0, STEPS)(y[None, None], physics)

    work = {
        "ours": lambda: steps.ours(kernel, y, STEPS),
        "deepinv": by_deepinv,
        "pylops": by_pylops,
        "scikit-image, a Richardson–Lucy step": lambda: richardson_lucy(
            y.numpy(), kernel.numpy(), STEPS
        ),
    }
    return compare("A FISTA step, 48×128×128", work, STEPS)


def traces():
    decay, lam = 16, 0.5
    kernel = tr.rise_decay_kernel(0, decay, 160)
    A = tr.Convolution(kernel, origin=0)
    y = A((torch.rand(8, 100_000) < 0.01).double()) + 0.1 * torch.randn(8, 100_000)

    def oasis():
        return np.stack([oasisAR1(trace, np.exp(-1 / decay), lam=lam)[1] for trace in y.numpy()])

    def objective(x):
        return float((A(x) - y).square().sum() / 2 + lam * x.sum())

    def ours(tol):
        return tr.Lasso(tr.Convolution(kernel, origin=0), lam, nonneg=True, tol=tol)(y)

    best = objective(ours(1e-6))
    tol = next(tol for tol in np.logspace(-1, -6, 11) if objective(ours(tol)) < best * (1 + 1e-4))
    return compare(
        "8 traces of 100,000 samples, AR(1), objective within 1e-4",
        {"ours": lambda: ours(tol), "OASIS": oasis},
    )


def run():
    rows = not_separable() + (measured_psf() if "TORCHRECON_DATA" in os.environ else []) + volume()
    with one_thread():
        rows += traces()
    return table("", ["Work", "Peer", "Peer, ms", "torchrecon, ms", "torchrecon is"], rows)
