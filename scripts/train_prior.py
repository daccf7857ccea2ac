"""Train `LearnedShrink` on photographs. Run it again to resume.

At first it learns to remove white noise. Later, half of each batch comes from plug-and-play runs,
whose noise is coloured: a prior that has never met such noise keeps it, and the runs amplify it.

    python scripts/train.py prior FOLDER

The weights go to LOGDIR/learned_shrink.pt.
"""

import argparse
from pathlib import Path

import photographs
import torch
from torch.utils.tensorboard import SummaryWriter

import torchrecon as tr

BATCH, SIDE = 12, 52
# So many photographs are kept out for validation.
HELD_OUT = 10
# The steps on white noise alone.
WHITE_STEPS = 5500


def denoising_loss(prior, images, count):
    """At noise levels from 0.008 to 0.25."""
    x = photographs.patches(images, count, SIDE)
    sigma = (0.09 + 0.41 * torch.rand(count, 1, 1, 1)) ** 2
    errors = prior(x + sigma * torch.randn_like(x), sigma) - x
    # The error grows about as σ does, so this weighs all levels alike.
    return (errors.square() / sigma).mean()


def between(low, high):
    return low * (high / low) ** torch.rand(()).item()


def degradation():
    """A random operator, and a noise level that is usual with it."""
    kind = torch.randint(7, ())
    if kind == 0:
        return tr.Convolution([[1.0]]), between(0.03, 0.2)
    if kind == 1:
        rows = (
            torch.rand(SIDE, 1)
            < 0.15 + (-(((torch.arange(SIDE)[:, None] - SIDE // 2) / 4) ** 2)).exp()
        )
        return tr.MRI(rows), between(0.005, 0.03)
    bell = tr.gaussian_kernel([between(0.8, 3)] * 2)
    kernel = bell if kind < 4 else photographs.random_shake()
    return tr.Convolution(kernel, "circular"), between(0.005, 0.06)


class Run:
    """Ten plug-and-play steps on a patch, which hand their input to the training loop."""

    def __init__(self, images):
        self.x = photographs.patches(images, 1, SIDE)[0]
        A, noise = degradation()
        y = A(self.x)
        self.solver = tr.SplitBregman(A, noise=noise, penalty=self.denoised)
        self.state = self.solver.init(y + noise * torch.randn_like(y))
        self.result = None

    def denoised(self, v, sigma):
        self.input = v.real, sigma
        return v if self.result is None else self.result.to(v)

    def next_input(self):
        self.result = None
        self.solver.step(self.state)
        return self.input

    def advance(self, result):
        self.result = result
        self.state = self.solver.step(self.state)


def restoration_loss(prior, images, runs):
    """Of one more step of each run. A run that has ended is replaced."""
    while len(runs) < BATCH // 2:
        runs.append(Run(images))
    v, sigma = map(torch.stack, zip(*(run.next_input() for run in runs), strict=True))
    results = prior(v, sigma)
    errors = (results - torch.stack([run.x for run in runs])).square().mean((1, 2, 3))
    for run, result in zip(runs, results.detach(), strict=True):
        run.advance(result)
    # Some end early, so that the runs are at different steps.
    runs[:] = [run for run in runs if run.state.iteration < 10 and torch.rand(()) > 0.02]
    return 0.01 * (errors + 1e-4).log().mean()


@torch.no_grad()
def validate(prior, images, writer, step, sigma=25 / 255):
    noise = torch.randn(images.shape, generator=torch.Generator().manual_seed(0))
    result = prior(images + sigma * noise, sigma)
    score = tr.metrics.psnr(result, images, 3).mean().item()
    writer.add_scalar("psnr/validation", score, step)
    writer.add_image("denoised", result[0].clamp(0, 1), step)
    print(f"step {step}: validation PSNR {score:.2f} dB", flush=True)


def main(words):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", help="of PNG photographs of one size")
    parser.add_argument("--logdir", type=Path, default=Path("runs/prior"))
    parser.add_argument("--steps", type=int, default=10_500)
    parser.add_argument("--every", type=int, default=500, help="steps between checkpoints")
    options = parser.parse_args(words)
    images = photographs.load(options.folder)
    validation = torch.stack(images[:HELD_OUT])
    torch.manual_seed(0)
    prior = tr.LearnedShrink()
    hidden = [prior.first, *prior.middle]
    others = [p for p in prior.parameters() if all(p is not h for h in hidden)]
    optimizers = {
        "muon": torch.optim.Muon(hidden, 0.01, weight_decay=0.01),
        "adam": torch.optim.Adam(others, 2e-3, betas=(0.9, 0.99)),
    }
    path = options.logdir / "checkpoint.pt"
    done = tr.load_checkpoint(path, prior=prior, **optimizers) if path.exists() else 0
    runs = []
    with SummaryWriter(options.logdir, purge_step=done + 1) as writer:
        for step in range(done + 1, options.steps + 1):
            torch.manual_seed(step)
            if step <= WHITE_STEPS:
                loss = denoising_loss(prior, images[HELD_OUT:], BATCH)
            else:
                loss = denoising_loss(prior, images[HELD_OUT:], BATCH // 2) * 2 / 3
                loss = loss + restoration_loss(prior, images[HELD_OUT:], runs) / 3
            prior.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(prior.parameters(), 0.02)
            share = min(step / 50, 1 - (step - 1) / options.steps)
            for optimizer in optimizers.values():
                optimizer.param_groups[0]["lr"] = share * optimizer.defaults["lr"]
                optimizer.step()
            writer.add_scalar("loss/training", loss.item(), step)
            if step % options.every == 0 or step == options.steps:
                validate(prior, validation, writer, step)
                tr.save_checkpoint(path, step, prior=prior, **optimizers)
                torch.save(prior.state_dict(), options.logdir / "learned_shrink.pt")
