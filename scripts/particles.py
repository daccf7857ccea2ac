"""`ParticleFlow`: accuracy, resolution and speed. It writes the tables of docs/particles.md.

python scripts/particles.py [accuracy] [pairs] [speed] [area]
"""

import sys

import numpy as np
import torch
from common import PICTURES, ROOT, race, seconds, table, write_sections
from matplotlib.figure import Figure
from particle_scenes import CROWD, SCENES, Scene, gaussian, scores
from scipy import ndimage
from torch.nn.utils.rnn import pad_sequence

import torchrecon as tr

# The design was tried on seeds below 1,000.
FIRST_SEED = 20_000


def drawn(scene, count):
    truths = [scene.draw(FIRST_SEED + k) for k in range(count)]
    return torch.tensor(np.stack([truth[0] for truth in truths])).float(), truths


def accuracy():
    rows = []
    for name, scene in SCENES.items():
        y, truths = drawn(scene, 100)
        jaccard, error = scores(scene, truths, tr.ParticleFlow(scene.operator()).locate(y))
        rows.append([name, f"{jaccard:.3f}", f"{error:.2f}"])
    return table("", ["100 scenes of", "Jaccard at 1 px", "Position error over the bound"], rows)


def as_list(x, stride, radius):
    """The main peaks of a grid solution that is smoothed by the radius, in samples of the data."""
    smooth = ndimage.gaussian_filter(x, stride * radius)
    is_peak = (smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > 0.25 * smooth.max())
    return np.argwhere(is_peak) / stride


def resolved_shares(distance, decibels, count=40, sigma=2.0, stride=4):
    """How often each solver gives two spikes, each within a quarter of their distance."""
    scene = Scene(gaussian(sigma, sigma), (19, 19), (24, 24), 2, 0, decibels)
    random = np.random.default_rng(FIRST_SEED)
    angles = random.uniform(0, np.pi, count)
    halves = distance * sigma / 2 * np.c_[np.sin(angles), np.cos(angles)]
    pairs = random.uniform(11, 12, (count, 1, 2)) + np.stack([halves, -halves], 1)
    clean = np.stack([scene.images(pair).sum(-1) for pair in pairs])
    y = torch.tensor(random.normal(clean, np.sqrt(np.mean(clean**2)) / 10 ** (decibels / 20)))
    spikes = tr.ParticleFlow(scene.operator(y.dtype), nonneg=True).locate(y)
    fine = tr.Convolution(tr.gaussian_kernel([stride * sigma] * 2, 73), stride=stride)
    radius = distance * sigma / 4
    lists = (
        [positions[amplitudes != 0] for positions, amplitudes in zip(*spikes, strict=True)],
        [as_list(x, stride, radius) for x in tr.PDEFPCBregman(fine, nonneg=True)(y).numpy()],
    )
    return [
        np.mean(
            [
                tr.metrics.match_points(*both, radius).jaccard == 1
                for both in zip(own, pairs, strict=True)
            ]
        )
        for own in lists
    ]


def pairs():
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.3])
    y, truths = drawn(CROWD, 1)
    left.imshow(y[0], cmap="gray")
    left.plot(*truths[0][1].T[::-1], "o", markerfacecolor="none", color="cyan", label="Truth")
    found = tr.ParticleFlow(CROWD.operator()).locate(y[0]).positions
    left.plot(found[:, 1], found[:, 0], "r+", label="ParticleFlow")
    left.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    distances = [0.2, 0.3, 0.4, 0.5, 0.7, 1.0, 1.4, 2.0]
    rows = []
    for colour, decibels in enumerate((20, 30, 40, 60)):
        shares = np.transpose([resolved_shares(distance, decibels) for distance in distances])
        right.plot(distances, shares[0], f"C{colour}o-", label=f"{decibels} dB")
        right.plot(distances, shares[1], f"C{colour}x:")
        closest = [np.array(distances)[own >= 0.9] for own in shares]
        rows.append(
            [f"{decibels} dB", *(f"{own[0]:.1f} σ" if len(own) else "None" for own in closest)]
        )
    right.set(xlabel="Distance in σ", ylabel="Share of pairs resolved")
    right.set_title("Solid: ParticleFlow. Dotted: the grid at a stride of 4.", fontsize=10)
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(PICTURES / "particles.png", dpi=90)
    return table("", ["Noise", "`ParticleFlow`", "`PDEFPCBregman`, stride 4"], rows)


def sliding_frank_wolfe(y, sigma):
    """Add a spike at the peak of Aᵀr and slide all by Levenberg–Marquardt, while the BIC falls.

    It knows the Gaussian's formula. The idea is that of Denoyelle, Duval, Peyré and Soubies (2019).
    """
    axis = torch.arange(float(len(y)))
    blur = (-((axis[:, None] - axis) ** 2) / (2 * sigma**2)).exp()

    def linearized(spikes):
        offsets = axis - spikes[:, 1:, None]
        down, across = (-(offsets**2) / (2 * sigma**2)).exp().unbind(1)
        images = down[:, :, None] * across[:, None, :]
        lit = spikes[:, :1, None] * images
        slopes = lit * offsets[:, 0, :, None] / sigma**2, lit * offsets[:, 1, None, :] / sigma**2
        return y - lit.sum(0), torch.stack([images, *slopes], 1).reshape(-1, y.numel())

    def slid(spikes, damping=1e-3):
        residual, jacobian = linearized(spikes)
        for _ in range(30):
            normal = jacobian @ jacobian.T
            normal.diagonal().mul_(1 + damping)
            trial = spikes + torch.linalg.solve(normal, jacobian @ residual.flatten()).view(-1, 3)
            left, slopes = linearized(trial)
            gain = 1 - left.square().sum() / residual.square().sum()
            if gain > 0:
                spikes, residual, jacobian = trial, left, slopes
            if abs(gain) < 0.1 / y.numel():  # the χ² at which the library stops too
                break
            damping *= 0.25 if gain > 0 else 10
        return spikes, residual

    spikes, residual = torch.zeros(0, 3), y
    while True:
        peak, cell = (blur @ residual @ blur).flatten().max(0)
        new = torch.tensor([[peak / (torch.pi * sigma**2), *divmod(int(cell), len(y))]])
        trial, left = slid(torch.cat([spikes, new]))
        gain = y.numel() * (residual.square().sum() / left.square().sum()).log()
        if not gain > 3 * np.log(4 * y.numel()):
            return spikes
        spikes, residual = trial, left


def speed():
    y, truths = drawn(CROWD, 200)
    found = {}

    def ours():
        found["`ParticleFlow`"] = tr.ParticleFlow(CROWD.operator(), nonneg=True).locate(y)

    def peer():
        lists = pad_sequence([sliding_frank_wolfe(frame, 1.5) for frame in y], batch_first=True)
        found["Sliding Frank–Wolfe"] = lists[..., 1:], lists[..., 0]

    times = race({"`ParticleFlow`": ours})
    times["Sliding Frank–Wolfe"] = seconds(peer)
    least = times["`ParticleFlow`"]
    rows = [
        [
            name,
            f"{took:.2f}",
            f"{took / least:.1f}×",
            f"{scores(CROWD, truths, found[name])[0]:.3f}",
        ]
        for name, took in times.items()
    ]
    return table("", ["200 crowded frames", "Seconds", "Time over ours", "Jaccard"], rows)


def area():
    A = CROWD.operator()
    solver = tr.ParticleFlow(A, nonneg=True)
    rows = []
    for side in 128, 256, 512, 1024:
        torch.manual_seed(FIRST_SEED)
        positions = (side - 1) * torch.rand(side**2 // 100, 2)
        y = A.render(positions, 0.5 + torch.rand(len(positions)) / 2, (side, side))
        y += 0.01 * torch.randn(side, side)
        match = tr.metrics.match_points(solver.locate(y).positions, positions)
        took = min(seconds(lambda y=y: solver.locate(y)) for _ in range(2))
        rows.append([f"{side}²", f"{1e6 * took / side**2:.1f}", f"{match.jaccard:.3f}"])
    return table("", ["A spike in 100 pixels, anywhere", "µs a pixel", "Jaccard"], rows)


if __name__ == "__main__":
    sections = {"accuracy": accuracy, "pairs": pairs, "speed": speed, "area": area}
    write_sections(ROOT / "docs" / "particles.md", sections, sys.argv[1:])
