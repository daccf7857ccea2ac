"""Train adaptive transport layers on simulated scenes. Run it again to resume.

python scripts/train.py --logdir runs/train
torchrun --nproc-per-node 2 scripts/train.py --logdir runs/train

`python scripts/train.py prior FOLDER` trains `LearnedShrink` on photographs instead.
"""

import argparse
import json
import os
import sys
from pathlib import Path

import torch
import train_prior
from torch import distributed, nn
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter
from torchvision.transforms import v2
from torchvision.utils import make_grid

import torchrecon as tr

SHAPE = (1, 32, 32)
# The squared error of a scene below which it counts as solved.
FLOOR = 0.05
# The options that may change when a run is resumed.
FREE = ("logdir", "workers", "stop_after", "every")


def parse():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--logdir", type=Path, default=Path("runs/train"))
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--batch", type=int, default=32, help="scenes a step, over all processes")
    parser.add_argument("--rate", type=float, default=0.04)
    parser.add_argument("--layers", type=int, default=10)
    parser.add_argument("--sigma", type=float, default=2.0)
    parser.add_argument("--density", type=float, default=0.008)
    parser.add_argument("--noise", type=float, default=5e-4)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=0, help="processes that make scenes")
    parser.add_argument("--every", type=int, default=100, help="steps between checkpoints")
    parser.add_argument("--stop-after", type=int, help="pause at this step")
    return parser.parse_args()


def blur(sigma):
    return tr.Convolution(tr.gaussian_kernel((sigma, sigma)))


def build(sigma, layers, checkpoint):
    """A checkpoint of version 0.1.0 holds plain layers after a whitening filter."""
    A = blur(sigma)
    if checkpoint.exists() and "0.kernel" in torch.load(checkpoint, "cpu")["parts"]["net"]:
        B = tr.Convolution(tr.whitening_kernel(A.kernel), "replicate")
        return nn.Sequential(B, tr.Unrolled(tr.PDEFPCBregman(B @ A, noise=0, nonneg=True), layers))
    return tr.Unrolled(tr.PDEFPCBregman(A, nonneg=True), layers, adaptive=True)


def whole(scenes):
    return next(iter(DataLoader(scenes, len(scenes))))


def decibels(x, truth):
    return 10 * tr.metrics.nmse(x, truth).log10().item()


@torch.no_grad()
def validate(net, y, x, writer, step):
    before, net = net if isinstance(net, nn.Sequential) else (nn.Identity(), net)
    result = net.solve(before(y), truth=x)
    writer.add_scalar("loss/validation_db", score := decibels(result.x, x), step)
    per_layer = {name: trace.flatten(1).mean(1) for name, trace in result.history.items()}
    for name, values in (per_layer | net.learned()).items():
        for layer, value in enumerate(values, 1):
            writer.add_scalar(f"{name}/layer_{layer:02}", value, step)
    rows = torch.cat([y[:8] / y[:8].amax(), result.x[:8], x[:8]])
    writer.add_image("data, result, truth", make_grid(rows.clamp(0, 1), 8, pad_value=0.5), step)
    writer.flush()
    print(f"step {step}: validation NMSE {score:.1f} dB", flush=True)


class Settings:
    """Stored in the checkpoint, so that a run is never resumed as another."""

    def __init__(self, options):
        self.values = {name: value for name, value in vars(options).items() if name not in FREE}

    def state_dict(self):
        return self.values

    def load_state_dict(self, values):
        if values != self.values:
            raise SystemExit(
                f"This run was started with {json.dumps(values)}: repeat those options, or take "
                "another --logdir."
            )


def main():
    options = parse()
    rank, processes = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if options.batch % processes:
        raise SystemExit(f"--batch must be a multiple of the {processes} processes.")
    device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu"
    path = options.logdir / "checkpoint.pt"
    net = build(options.sigma, options.layers, path).to(device)
    optimizer = torch.optim.Adam(net.parameters(), options.rate, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, options.steps)
    parts = {
        "settings": Settings(options),
        "net": net,
        "optimizer": optimizer,
        "schedule": schedule,
    }
    done = tr.load_checkpoint(path, **parts) if path.exists() else 0
    model = net
    if processes > 1:
        distributed.init_process_group("gloo" if device == "cpu" else "nccl")
        model = nn.parallel.DistributedDataParallel(net, broadcast_buffers=False)

    # A step always gets the same scenes, however often the run was resumed and however it is split.
    kind = {"density": options.density, "noise": options.noise}
    flips = v2.Compose([v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])
    scenes = tr.SpikeScenes(
        blur(options.sigma),
        SHAPE,
        options.steps * options.batch,
        transform=flips,
        seed=2 * options.seed,
        **kind,
    )
    last = min(options.steps, options.stop_after or options.steps)
    own = range(done * options.batch + rank, last * options.batch, processes)
    loader = DataLoader(
        scenes, options.batch // processes, sampler=own, num_workers=options.workers
    )
    validation = [
        t.to(device)
        for t in whole(
            tr.SpikeScenes(blur(options.sigma), SHAPE, 1024, seed=2 * options.seed + 1, **kind)
        )
    ]
    writer = SummaryWriter(options.logdir, purge_step=done + 1) if rank == 0 else None

    for step, (y, x) in enumerate(loader, done + 1):
        errors = (model(y.to(device)) - x.to(device)).square().flatten(1).sum(1)
        # The logarithm keeps a rare scene that fails from outweighing the others.
        loss = (errors + FLOOR).log().mean()
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1)
        optimizer.step()
        schedule.step()
        if writer:
            writer.add_scalar("loss/training", loss.item(), step)
            if step % options.every == 0 or step == last:
                validate(net, *validation, writer, step)
                tr.save_checkpoint(path, step, **parts)
    if writer:
        writer.close()
    if processes > 1:
        distributed.destroy_process_group()


if __name__ == "__main__":
    if sys.argv[1:2] == ["prior"]:
        train_prior.main(sys.argv[2:])
    else:
        main()
