"""Score the net that `train.py` made, beside nets from a bare Adam loop and plain FISTA."""

import torch
from common import table
from torch.utils.data import DataLoader
from train import SHAPE, blur, build, decibels, whole

import torchrecon as tr


def scenes(sigma=2.0, **kind):
    return whole(tr.SpikeScenes(blur(sigma), SHAPE, 1024, seed=99, **kind))


def bare_loop(solver):
    net = tr.Unrolled(solver, layers=10)
    optimizer = torch.optim.Adam(net.parameters())
    for step, (y, x) in enumerate(DataLoader(tr.SpikeScenes(blur(2.0), SHAPE, 500 * 16), 16)):
        optimizer.param_groups[0]["lr"] = 0.05 if step < 350 else 0.01
        optimizer.zero_grad()
        tr.metrics.nmse(net(y), x).backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 1)
        optimizer.step()
    return net


def best_fista(A, y, x):
    runs = (
        tr.FISTA(A, lam, nonneg=True, max_iter=1000, tol=0)(y)
        for lam in (1e-4, 2e-4, 4e-4, 8e-4, 2e-3)
    )
    return min(decibels(found, x) for found in runs)


net = build()
tr.load_checkpoint("runs/train/checkpoint.pt", net=net)
(y, x), A = scenes(), blur(2.0)
nets = {
    "Ten `FISTA` layers, bare loop": bare_loop(tr.FISTA(A)),
    "Ten `PDEFPCBregman` layers, bare loop": bare_loop(tr.PDEFPCBregman(A)),
    "Ten `PDEFPCBregman` layers after a whitening filter, by `train.py`": net,
}
torch.set_grad_enabled(False)
rows = [[name, f"{decibels(each(y), x):.1f}"] for name, each in nets.items()]
table("NMSE", ["Net", "NMSE, dB"], rows)

rows = []
cases = {
    "As trained": {},
    "No noise": {"noise": 0},
    "Noise × 4": {"noise": 2e-3},
    "Density ÷ 4": {"density": 0.002},
    "Density × 3": {"density": 0.024},
    "σ = 1.5": {"sigma": 1.5},
    "σ = 3": {"sigma": 3.0},
}
for name, kind in cases.items():
    (y, x), sigma = scenes(**kind), kind.get("sigma", 2.0)
    moved = build(sigma)
    moved[1].theta.load_state_dict(net[1].theta.state_dict())
    rows.append([name, f"{decibels(moved(y), x):.1f}", f"{best_fista(blur(sigma), y, x):.1f}"])
y, x = scenes(2.2)
rows.append(["σ = 2.2, but told 2", f"{decibels(net(y), x):.1f}", f"{best_fista(A, y, x):.1f}"])
table("Elsewhere", ["Scenes", "The trained net", "1,000 steps of `FISTA` at its best λ"], rows)
