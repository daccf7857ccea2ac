"""Train `LearnedShrink` to denoise photographs. Run it again to resume.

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


def denoising_loss(prior, images):
    """At noise levels from 0.008 to 0.25."""
    x = photographs.patches(images, BATCH, SIDE)
    sigma = (0.09 + 0.41 * torch.rand(BATCH, 1, 1, 1)) ** 2
    errors = prior(x + sigma * torch.randn_like(x), sigma) - x
    # The error grows about as σ does, so this weighs all levels alike.
    return (errors.square() / sigma).mean()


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
    with SummaryWriter(options.logdir, purge_step=done + 1) as writer:
        for step in range(done + 1, options.steps + 1):
            torch.manual_seed(step)
            loss = denoising_loss(prior, images[HELD_OUT:])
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
