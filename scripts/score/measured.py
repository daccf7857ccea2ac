"""Measured images and cameras' noise, with only the kernel given, beside simple baselines."""

import degradations
import measured_images as files
import numpy as np
import torch
from common import PICTURES, data_folder, table
from matplotlib.figure import Figure
from restoration import crops, lines, shake
from scipy import ndimage

import torchrecon as tr

HALVES = {False: "", True: ", held out"}


def layers(A):
    return tr.Unrolled(tr.SplitBregman(A), 10, prox=tr.LearnedShrink(pretrained=True))


def tuned(score, A, y, around, noise=None):
    """The best score of total variation, over λ in steps of √2 from `around`."""

    def at(step):
        return score(tr.SplitBregman(A, around * 2 ** (step / 2), noise, tol=1.5e-3)(y))

    scores = {step: at(step) for step in (-1, 0, 1)}
    while (best := max(scores, key=scores.get)) in (min(scores), max(scores)) and abs(best) < 12:
        further = best + (1 if best > 0 else -1)
        scores[further] = at(further)
    return max(scores.values())


def compared(score, A, y):
    """The scores of total variation, of ten layers, and of total variation tuned on the truth."""
    result = tr.SplitBregman(A).solve(y)
    return score(result.x), score(layers(A)(y)), tuned(score, A, y, float(result.state.lam))


def row(name, scores, baselines):
    """Each row of `scores` has the data, total variation, ten layers, and then the baselines."""
    data, variation, learned, *others = (f"{mean:.2f}" for mean in np.mean(scores, 0))
    named = "; ".join(f"{value}, {label}" for value, label in zip(others, baselines, strict=True))
    return [name, data, variation, learned, named]


def captures(held_out):
    scores = []
    for y, x, kernel, _ in files.captures(held_out):
        score = lambda z, x=x: files.shifted_psnr(z, x)  # noqa: E731
        scores.append([score(y), *compared(score, tr.Convolution(kernel), y)])
    return row(f"Eight captures of camera shake{HALVES[held_out]}", scores, ["tuned TV"])


def pairs(held_out):
    scores, widefield = [], []
    for y, x, kernel, bm3d in files.fluorescence(held_out):
        score = lambda z, x=x: files.fitted_psnr(torch.as_tensor(z), x)  # noqa: E731
        A = tr.Convolution(kernel)
        result = tr.SplitBregman(A).solve(y)
        ours = [score(y), score(result.x), score(layers(A)(y))]
        variation = [
            tuned(score, A, y, float(result.state.lam), each)
            for each in (tr.estimate_noise(y), None)
        ]
        filtered = max(score(ndimage.gaussian_filter(y, s)) for s in np.geomspace(0.5, 4, 22))
        hessian = score(tr.SplitBregman(A, transform=tr.Hessian())(y))
        scores.append([*ours, *variation, filtered, hessian])
        if bm3d is not None:
            widefield.append([*ours, score(bm3d)])
    labels = (
        "tuned TV with our weights",
        "tuned TV with none",
        "a tuned Gaussian filter",
        "our `Hessian`",
    )
    return [
        row(f"Four fluorescence pairs{HALVES[held_out]}", scores, labels),
        row("The three widefield ones among them", widefield, ["BM3D"]),
    ]


def bars():
    y, x, kernel, _ = files.bars()
    A = tr.Convolution(kernel, origin=[n // 2 for n in kernel.shape])
    circular = tr.Convolution(kernel, "circular", A.origin)
    lucy, scores = torch.full_like(y, float(y.mean())), []
    for _ in range(500):
        lucy = lucy * circular.adjoint(y / circular(lucy).clamp(min=1e-6))
        scores.append(files.fitted_psnr(lucy, x))
    results = y, tr.SplitBregman(A)(y), layers(A)(y)
    scores = [*(files.fitted_psnr(each, x) for each in results), max(scores)]
    return row("The bars, a simulated volume", [scores], ["the best of 500 Richardson–Lucy steps"])


def scans():
    kspace, coils, image = files.full_scan()
    A = tr.MRI(lines(len(image), 0.4), coils)
    y, peak = A.mask * kspace, float(image.abs().max())

    def score(x):
        return float(tr.metrics.psnr(x.abs(), image.abs(), peak=peak))

    full = [score(A.adjoint(y)), *compared(score, A, y)]
    kspace, coils, given, check = files.sparse_scan()
    A, y = tr.MRI(given, coils), given * kspace

    def checked(x):
        return float(-10 * tr.metrics.nmse(tr.MRI(check, coils)(x), check * kspace).log10())

    sparse = [checked(A.adjoint(y)), *compared(checked, A, y)]
    return [
        row("MRI with 16 coils and 40% of the lines", [full], ["tuned TV"]),
        row("MRI with 8 coils, on samples that were left out", [sparse], ["tuned TV"]),
    ]


def draw():
    capture, cells = files.captures(True)[1], files.fluorescence(True)[0]
    hand = np.load(data_folder() / "images" / "diffusercam_hand.npz")
    lensless = torch.from_numpy(hand["data"])
    columns = {
        "Camera shake, by ten layers": (capture.data, layers(tr.Convolution(capture.kernel))),
        "Cells, by ten layers": (cells.data, layers(tr.Convolution(cells.kernel))),
        "A lensless camera, by total variation": (
            lensless,
            tr.SplitBregman(tr.Convolution(hand["psf"])),
        ),
    }
    figure = Figure(figsize=(10.5, 6.6), layout="constrained")
    for panels, (title, (y, method)) in zip(figure.subplots(2, 3).T, columns.items(), strict=True):
        for panel, image, name in zip(panels, (y, method(y)), ("The data", title), strict=True):
            panel.imshow(image.numpy(), cmap="gray", vmin=0, vmax=float(image.quantile(0.998)))
            panel.set(title=name, xticks=[], yticks=[])
    figure.savefig(PICTURES / "measured.jpg", dpi=90)


@torch.no_grad()
def run():
    rows = [*map(captures, HALVES), *pairs(False), *pairs(True), bars(), *scans()]
    draw()
    return table("", ["PSNR, dB", "The data", "`SplitBregman`", "Ten layers", "Baselines"], rows)


@torch.no_grad()
def noises():
    scenes = crops(6, 160)[:, 0].double().numpy()
    blurs = {
        "Gaussian blur": (degradations.gaussian(1.5), 0.02),
        "camera shake": (shake(0).numpy(), 0.01),
        "no blur": (np.ones((1, 1)), 0.05),
    }
    rows = []
    for kind, add_noise in degradations.NOISES.items():
        for name, (kernel, sigma) in blurs.items():
            random, scores = np.random.default_rng(0), []
            for scene in scenes:
                x, y = degradations.blurred(scene, kernel)
                x, y = (torch.tensor(each).float() for each in (x, add_noise(y, sigma, random)))
                score = lambda z, x=x: float(tr.metrics.psnr(z, x))  # noqa: E731
                scores.append([score(y), *compared(score, tr.Convolution(kernel), y)])
            scores = np.array(scores)
            least = (scores[:, 1:3].min(1) - scores[:, 0]).min()
            rows.append([f"{kind}, {name}", *(f"{m:.2f}" for m in scores.mean(0)), f"{least:+.2f}"])
    header = ["PSNR, dB", "The data", "`SplitBregman`", "Ten layers", "Tuned TV", "Least gain"]
    return table("", header, rows)
