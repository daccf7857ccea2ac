"""Train unrolled layers end to end against camera shake, beside a hand-written MoDL.

Both have five layers and about as many weights, and see the same 40×40 patches. They are scored on
whole photographs. It writes its table into docs/images.md.
"""

import itertools

import photographs
import torch
from common import ROOT, data_folder, table, write_sections
from restoration import shake
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchrecon as tr

LAYERS, STEPS, BATCH, NOISE = 5, 200, 6, 0.01


class MoDL(nn.Module):
    """A residual denoiser in turn with an exact data step (Aggarwal, Mani and Jacob, 2019)."""

    def __init__(self, kernel, widths=(1, 52, 52, 52, 52, 1)):
        super().__init__()
        self.kernel = kernel
        layers = [(nn.Conv2d(a, b, 3, padding=1), nn.ReLU()) for a, b in itertools.pairwise(widths)]
        self.denoiser = nn.Sequential(*itertools.chain(*layers))[:-1]
        nn.init.zeros_(self.denoiser[-1].weight)
        self.log_weight = nn.Parameter(torch.tensor(0.03).log())

    def forward(self, y):
        shape = y.shape[-2:]
        padded = torch.zeros(shape)
        padded[: len(self.kernel), : len(self.kernel)] = self.kernel
        blur = torch.fft.rfft2(padded.roll([-(len(self.kernel) // 2)] * 2, (0, 1)))
        correlation = blur.conj() * torch.fft.rfft2(y)
        weight = self.log_weight.exp()

        def fitted(z):
            target = correlation + weight * torch.fft.rfft2(z)
            return torch.fft.irfft2(target / (blur.abs() ** 2 + weight), shape)

        x = fitted(y)
        for _ in range(LAYERS):
            x = fitted(x + self.denoiser(x))
        return x


def measured(A, x):
    return A(x) + NOISE * torch.randn_like(x)


@torch.no_grad()
def score(net, A, images):
    torch.manual_seed(0)
    return sum(tr.metrics.psnr(net(measured(A, x[None])), x[None]) for x in images) / len(images)


def train(net, A, images, writer):
    groups = [
        {"params": [p], "lr": 0.03 if p.numel() <= LAYERS else 1e-3} for p in net.parameters()
    ]
    optimizer = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)
    torch.manual_seed(0)
    for step in range(STEPS):
        x = photographs.patches(images, BATCH, 40)
        loss = (net(measured(A, x)) - x).square().mean().log()
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1)
        optimizer.step()
        schedule.step()
        writer.add_scalar("loss", loss.item(), step)


def run():
    training = photographs.load(data_folder() / "images" / "train400")
    whole = photographs.load(data_folder() / "images" / "bsd68")[::17]
    A = tr.Convolution(shake(), "circular")
    torch.manual_seed(0)
    nets = {
        "Unrolled": tr.Unrolled(tr.SplitBregman(A, noise=NOISE), LAYERS, prox=tr.LearnedShrink()),
        "MoDL": MoDL(shake()),
    }
    rows = []
    for name, net in nets.items():
        before = score(net, A, whole)
        with SummaryWriter(f"runs/deblurring/{name}") as writer:
            train(net, A, training, writer)
        weights = sum(p.numel() for p in net.parameters())
        rows.append([name, f"{weights:,}", f"{before:.2f}", f"{score(net, A, whole):.2f}"])
    return table("", ["Net", "Weights", "Untrained, dB", f"After {STEPS} steps, dB"], rows)


if __name__ == "__main__":
    write_sections(ROOT / "docs" / "images.md", {"trained": run}, [])
