"""Localising emitters: the Deep-STORM frames, simulations, precision, and false sources."""

from unittest import mock

import numpy as np
import torch
from common import data_folder, machine, seconds, table
from scipy import ndimage, spatial
from simulator import error_ratio, movie, points
from skimage.restoration import richardson_lucy

import torchrecon as tr
from torchrecon.pipeline.images import sparse_start

GRID = np.arange(64)


def profiles(centres, sigma):
    return np.exp(-((GRID - centres[:, None]) ** 2) / (2 * sigma**2)) / (sigma * np.sqrt(2 * np.pi))


def expose(places, photons, sigma, random):
    """Shot noise on a sloping background, a camera offset of 100, and read noise."""
    light = (photons[:, None] * profiles(places[:, 0], sigma)).T @ profiles(places[:, 1], sigma)
    return random.poisson(light + 50 + 0.8 * GRID + 0.4 * GRID[:, None]) + random.normal(
        100, 2, light.shape
    )


def crowded(sigma, faintest, frames=12):
    """0.03 emitters a pixel, with brightness spread over 4:1."""
    random = np.random.default_rng([round(100 * sigma), faintest])
    places = random.uniform(-0.5, 63.5, (frames, 123, 2))
    data = [
        expose(own, random.uniform(faintest, 4 * faintest, 123), sigma, random) for own in places
    ]
    return np.stack(data), np.c_[10 * np.repeat(range(frames), 123), places.reshape(-1, 2)]


def components(x, widths):
    """The centroids and sums of the peaks of a non-negative image. Each cell joins the nearest."""
    cells = np.argwhere(x > 0)
    mass = x[tuple(cells.T)]
    smooth = ndimage.gaussian_filter(x, 0.3 * widths, truncate=3)
    tops = np.argwhere((smooth > 0) & (smooth == ndimage.maximum_filter(smooth, 3)))
    owners = np.unique(spatial.KDTree(tops).query(cells)[1], return_inverse=True)[1]
    sums = np.bincount(owners, mass)
    moments = np.stack([np.bincount(owners, mass * column) for column in cells.T], 1)
    return moments / sums[:, None], sums


def best_jaccard(images, upsample, sigma, truth):
    """Of the peaks in some images, at the amplitude threshold that scores best."""
    found = [components(image, np.full(2, sigma * upsample)) for image in images]
    places = np.concatenate(
        [
            np.c_[np.full(len(a), 10 * n), (p + 0.5) / upsample - 0.5]
            for n, (p, a) in enumerate(found)
        ]
    )
    sums = np.concatenate([amplitudes for _, amplitudes in found])
    return max(
        tr.metrics.match_points(places[sums > least], truth).jaccard
        for least in np.geomspace(50, 2000, 15)
    )


def fista_in_its_place(blur, noise, nonneg, max_iter, **_):
    """As many steps of the Lasso with λ = σ‖k‖."""
    return tr.FISTA(blur, noise.float() * blur.kernel.norm(), nonneg=nonneg, max_iter=max_iter)


def compare(name, data, truth, sigma):
    found = tr.deconvolve(data, sigma=sigma, upsample=4)
    rate = len(data) / seconds(lambda: tr.deconvolve(data, sigma=sigma, upsample=4))
    told = [tr.deconvolve(data, sigma=sigma * factor).spikes for factor in (0.9, 1.1)]
    with mock.patch.object(sparse_start, "PDEFPCBregman", fista_in_its_place):
        unaided = tr.deconvolve(data, sigma=sigma, upsample=4).spikes
    # The baselines are given our background.
    flat, kernel = data - found.background.numpy(), tr.gaussian_kernel((sigma, sigma)).numpy()
    lucy = [richardson_lucy(frame.clip(1e-3), kernel, 200, clip=False) for frame in flat]
    fine = 16 * tr.gaussian_kernel((4 * sigma, 4 * sigma), 48)
    A = tr.Convolution(fine, origin=25, stride=4)
    fista = tr.FISTA(A, 0.25 * found.noise.float(), nonneg=True, max_iter=3000)(
        torch.from_numpy(flat).float()
    )
    scores = [
        tr.metrics.match_points(points(spikes), truth).jaccard
        for spikes in (found.spikes, *told, unaided)
    ]
    others = best_jaccard(fista.numpy(), 4, sigma, truth), best_jaccard(lucy, 1, sigma, truth)
    return [
        name,
        f"**{scores[0]:.3f}**",
        f"{scores[1]:.3f} / {scores[2]:.3f}",
        *(f"{s:.3f}" for s in (scores[3], *others)),
        f"{error_ratio(found.spikes, truth):.2f}",
        f"{rate:.0f}",
    ]


def accuracy():
    folder = data_folder() / "microscopy"
    true = np.genfromtxt(folder / "positions_demo1.csv", delimiter=",", names=True)
    truth = np.c_[10 * (true["frame"] - 1), true["y_nm"] / 100 - 0.5, true["x_nm"] / 100 - 0.5]
    rows = [
        compare(
            "Deep-STORM, σ = 1.1",
            tr.io.read(folder / "ArtificialDataset_demo1.tif").data,
            truth,
            1.1,
        )
    ]
    for sigma, faintest in ((1.0, 1000), (1.25, 1000), (1.5, 1000), (1.5, 300)):
        rows.append(
            compare(
                f"σ = {sigma}, {faintest} to {4 * faintest} photons",
                *crowded(sigma, faintest),
                sigma,
            )
        )
    airy = movie(
        "Airy", 100, frames=12, size=64, count=90, sigma=1.25, photons=(1000, 4000), margin=0
    )
    rows.append(compare("Airy, 0.022 a pixel", airy.frames, airy.truth, airy.sigma))
    table(
        "Jaccard at 1 pixel",
        [
            "Frames",
            "torchrecon",
            "Told 0.9σ / 1.1σ",
            "FISTA as its start",
            "FISTA",
            "Richardson–Lucy",
            "Real over stated error",
            "Frames a second",
        ],
        rows,
    )


def precision(sigma=1.25, frames=40):
    random, rows = np.random.default_rng(0), []
    lattice = np.stack(np.meshgrid(*[np.arange(8, 64, 12)] * 2), -1).reshape(-1, 2)
    for photons in (300, 500, 2000, 10_000):
        places = lattice + random.uniform(-1, 1, (frames, *lattice.shape))
        data = np.stack([expose(own, np.full(len(own), photons), sigma, random) for own in places])
        truth = np.c_[10 * np.repeat(range(frames), len(lattice)), places.reshape(-1, 2)]
        spikes = tr.deconvolve(data, sigma=sigma).spikes
        matching, bounds = tr.metrics.match_points(points(spikes), truth), []
        for y, x in places[0]:
            spot = photons * np.outer(*profiles(np.array([y, x]), sigma))
            slope = spot * (GRID - x) / sigma**2
            variance = spot + 54 + 0.8 * GRID + 0.4 * GRID[:, None]
            bounds.append(1 / (slope**2 / variance).sum())
        squares = matching.distances**2 / 2, spikes["x_error"][matching.found] ** 2, bounds
        rows.append(
            [
                photons,
                f"{matching.recall:.1%}",
                *(f"{np.sqrt(np.mean(each)):.4f}" for each in squares),
            ]
        )
    table(
        "Isolated emitters, in pixels along one axis",
        ["Photons", "Found", "Error", "Stated error", "Cramér–Rao bound"],
        rows,
    )


def false_sources():
    random = np.random.default_rng(1)
    white = random.standard_normal((256, 64, 64))
    cases = {
        "Gaussian noise, σ = 1.2": (white, {"sigma": 1.2}),
        "Poisson noise of mean 10": (random.poisson(10, white.shape), {"sigma": 1.2}),
        "Noise smoothed over 0.7 pixels": (
            ndimage.gaussian_filter(white, (0, 0.7, 0.7)),
            {"sigma": 1.2},
        ),
        "Traces of Gaussian noise, `calcium:1.5,16`": (
            white.reshape(256, -1),
            {"kernel": "calcium:1.5,16"},
        ),
    }
    table(
        "Pure noise",
        ["Data", "Sources in 2²⁰ samples"],
        [
            [name, len(tr.deconvolve(data, **kernel).spikes)]
            for name, (data, kernel) in cases.items()
        ],
    )


if __name__ == "__main__":
    print(machine(), end="\n\n")
    accuracy()
    precision()
    false_sources()
