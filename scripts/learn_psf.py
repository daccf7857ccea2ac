"""Learn an unknown PSF from raw frames alone, through `ParticleFlow`.

python scripts/learn_psf.py                # simulated frames, whose PSF is known for the score
python scripts/learn_psf.py movie.npz      # your own
tensorboard --logdir runs
"""

import argparse
import warnings

import numpy as np
import torch
from matplotlib.figure import Figure
from particle_scenes import Scene
from torch.utils.tensorboard import SummaryWriter

import torchrecon as tr

TAPS, PATCH, BATCH = 15, 32, 32


def lopsided(offsets):
    """A slanted core with a faint lobe beside it. Its centroid is at 0."""
    y, x = np.moveaxis(offsets + np.array([0.2, 0.3]), -1, 0)
    core = np.exp(-((x + y) ** 2) / 10 - (x - y) ** 2 / 5.6) / np.sqrt(2.5 * 1.4)
    return core + np.exp(-((y - 1.2) ** 2 + (x - 1.8) ** 2) / 4) / 10


def patches(frames):
    """A batch from random places."""
    corners = (
        torch.randint(n, (BATCH,)) for n in np.subtract(frames.shape, (0, PATCH - 1, PATCH - 1))
    )
    return torch.stack(
        [frames[t, y : y + PATCH, x : x + PATCH] for t, y, x in zip(*corners, strict=True)]
    )


def distance(kernel, truth):
    """The relative ℓ2 error after the best shift and scale, which no data can tell."""
    shift = torch.zeros(2, requires_grad=True)
    optimizer = torch.optim.LBFGS([shift], line_search_fn="strong_wolfe", tolerance_change=1e-12)

    def error():
        optimizer.zero_grad()
        moved = tr.Convolution(kernel).render(TAPS // 2 + shift[None], torch.ones(1), truth.shape)
        loss = 1 - torch.cosine_similarity(moved.flatten(), truth.flatten(), 0) ** 2
        loss.backward()
        return loss

    optimizer.step(error)
    return error().item() ** 0.5


def train(frames, steps, writer, truth=None):
    kernel = torch.nn.Parameter(tr.gaussian_kernel((1.5, 1.5), TAPS).float())
    optimizer = torch.optim.SGD([kernel], lr=0.5, momentum=0.5)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.05, steps)
    # While the kernel is wrong, extra spikes must not make up for it.
    for step, tol in enumerate(np.geomspace(0.4, 0.05, steps)):
        layer = tr.ParticleFlow(
            tr.Convolution(kernel), nonneg=True, background=True, tol=tol, max_iter=3
        )
        state = layer.solve(patches(frames)).state
        # In these units, the curvature in each tap is about 1.
        loss = state.residual.square().sum() / (2 * state.amplitudes.detach().square().sum())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            kernel /= kernel.sum()
        writer.add_scalar("loss", loss.item(), step)
        writer.add_scalar("spikes", (state.amplitudes != 0).sum() / BATCH, step)
        writer.add_image("kernel", (kernel / kernel.max()).detach().relu(), step, dataformats="HW")
        if truth is not None:
            writer.add_scalar("error", distance(kernel.detach(), truth), step)
    return kernel.detach()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="A movie. Without one, frames are simulated.")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--logdir", default="runs/psf")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    warnings.filterwarnings("ignore", "few spikes")  # which is so until the kernel is right
    if options.file:
        frames = torch.from_numpy(tr.io.read(options.file).data.astype(np.float32))
        truth = None
    else:
        scene = Scene(lopsided, (TAPS, TAPS), (48, 48), 12, 0, 20, margin=0)
        seeds = range(200 * options.seed, 200 * (options.seed + 1))
        frames = torch.tensor(np.stack([scene.draw(seed)[0] for seed in seeds])).float() + 0.3
        truth = scene.operator().kernel
    with SummaryWriter(options.logdir) as writer:
        kernel = train(frames, options.steps, writer, truth)
    np.save(f"{options.logdir}/kernel.npy", kernel.numpy())
    width = kernel.sum() / (2 * kernel.norm() * np.pi**0.5)
    print(f"The kernel is as wide as a Gaussian of σ = {width:.2f}, and lies in {options.logdir}.")
    shown = {"Learned": kernel} | ({} if truth is None else {"True": truth})
    figure = Figure(figsize=(3 * len(shown), 3), layout="constrained")
    for panel, (name, image) in zip(
        np.ravel(figure.subplots(1, len(shown))), shown.items(), strict=True
    ):
        panel.imshow(image.numpy())
        panel.set_title(name)
    figure.savefig(f"{options.logdir}/kernel.png", dpi=80)
    if truth is not None:
        print(f"It is within {distance(kernel, truth):.1%} of the true one.")


if __name__ == "__main__":
    main()
