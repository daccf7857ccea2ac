"""Photographs and a cardiac sequence, beside total variation that is tuned on the truth."""

import numpy as np
import photographs
import torch
from common import PICTURES, data_folder, table
from matplotlib.figure import Figure
from restoration import TASKS, crops, lines, measured, psnr, tuned
from scipy.io import loadmat

import torchrecon as tr

COUNT = 8


def solver_for(task, A):
    return tr.SplitBregman(A, noise=task.noise if task.is_noise_given else None)


def variation():
    x = crops(COUNT)
    rows = []
    for name, task in TASKS.items():
        A, y = measured(task, x)
        result = solver_for(task, A).solve(y)
        own = psnr(result.x, x)
        best = tuned(A, y, x, result.state.lam).maximum(own)
        rows.append([name, f"{best.mean():.2f}", f"{own.mean():.2f}", f"{(best - own).max():.2f}"])
    return table(
        "",
        ["PSNR, dB", "Tuned on the truth", "`SplitBregman`", "Its largest loss on one photograph"],
        rows,
    )


@torch.no_grad()
def prior():
    shrink = tr.LearnedShrink(pretrained=True)
    x = crops(COUNT)
    rows = []
    for name, task in TASKS.items():
        A, y = measured(task, x)
        results = solver_for(task, A)(y), tr.Unrolled(solver_for(task, A), 10, prox=shrink)(y)
        plain, learned = (psnr(each, x).mean() for each in results)
        rows.append([name, f"{learned:.2f}", f"{learned - plain:+.2f}"])
        if name == "Camera shake, 1%":
            draw(x, {"Data": y, "SplitBregman": results[0], "Ten layers": results[1]})
    torch.manual_seed(0)
    sigma = 25 / 255
    images = photographs.load(data_folder() / "images" / "bsd68")
    scores = [tr.metrics.psnr(shrink(x + sigma * torch.randn_like(x), sigma), x) for x in images]
    rows.append(["One call on all 68, whole, at σ = 25/255", f"{np.mean(scores):.2f}", ""])
    return table("", ["PSNR, dB", "Ten layers", "Over `SplitBregman`"], rows)


def draw(x, results, number=3):
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    for panel, (name, images) in zip(
        figure.subplots(1, 4), ({"Truth": x} | results).items(), strict=True
    ):
        panel.imshow(images[number, 0].numpy(), cmap="gray", vmin=0, vmax=1)
        panel.set_title(name if images is x else f"{name}, {psnr(images, x)[number]:.1f} dB")
        panel.axis("off")
    figure.savefig(PICTURES / "shake.jpg", dpi=100)


def cine():
    x = np.abs(
        np.moveaxis(loadmat(data_folder() / "sequences" / "dataCine8fr.mat")["image0"], -1, 0)
    )
    x = torch.tensor(x / x.max(), dtype=torch.float32)
    # The tracker's weights were chosen with the seeds 0 to 7.
    A = tr.MRI(torch.stack([lines(x.shape[1], seed=100 + k) for k in range(len(x))]))
    torch.manual_seed(0)
    y = A(x) + 0.01 * A.mask * torch.randn(x.shape, dtype=torch.complex64)
    solvers = {
        "Each frame alone, `SplitBregman`": tr.SplitBregman(A, noise=0.01),
        "Each frame alone, `NonlinearCG`": tr.NonlinearCG(A, noise=0.01),
        "`NewtonFlowTracker`, `temporal=True`": tr.NewtonFlowTracker(A, noise=0.01, temporal=True),
    }
    rows = []
    for name, solver in solvers.items():
        scores = tr.metrics.psnr(solver(y).abs(), x, 2)
        rows.append([name, f"{scores.mean():.2f}", f"{scores[1:].mean():.2f}"])
    return table("", ["PSNR, dB", "All eight frames", "After the first"], rows)
