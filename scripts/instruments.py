"""Ten kinds of imperfect frame, beside Picasso and sep: `make .venv-peers` first."""

import pickle
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import ROOT, table
from simulator import APART, KINDS, error_ratio, movie, points

import torchrecon as tr

SEEDS = range(100, 106)


def peers_on(movies):
    with tempfile.TemporaryDirectory() as folder:
        frames, result = Path(folder) / "frames.npz", Path(folder) / "result.pickle"
        np.savez(frames, *(each.frames for each in movies))
        python = ROOT / ".venv-peers" / "bin" / "python"
        subprocess.run([python, ROOT / "scripts" / "peers.py", frames, result], check=True)
        return list(pickle.loads(result.read_bytes()).values())


def jaccard(found, each):
    return tr.metrics.match_points(found[np.isfinite(found).all(1)], each.truth).jaccard


def scores(each, rough, peers):
    told, blind = (
        tr.deconvolve(each.frames, sigma=sigma).spikes for sigma in (rough * each.sigma, None)
    )
    best = (max(jaccard(own * [APART, 1, 1], each) for own in peer) for peer in peers.values())
    ours = (jaccard(points(spikes), each) for spikes in (told, blind))
    return *ours, *best, error_ratio(told, each.truth)


if __name__ == "__main__":
    movies = [movie(kind, seed) for kind in KINDS for seed in SEEDS]
    roughness = np.resize([0.8, 1.2], len(movies))
    results = np.array(list(map(scores, movies, roughness, peers_on(movies))))
    results = results.reshape(len(KINDS), len(SEEDS), -1)
    rows = [
        [name, f"**{told:.3f}**", f"{worst:.3f}", *(f"{s:.3f}" for s in others), f"{errors:.2f}"]
        for name, worst, (told, *others, errors) in zip(
            (*KINDS, "Mean"),
            np.r_[results[..., 0].min(1), results[..., 0].min(1).mean()],
            np.r_[results.mean(1), results.mean((0, 1))[None]],
            strict=True,
        )
    ]
    header = ["Frames", "torchrecon", "Its worst movie", "With no σ", "Picasso", "sep"]
    table("Jaccard at 1 pixel", [*header, "Real over stated error"], rows)
