"""The tracker on the moving disc of Kleinsteuber and Hawe, and on measured sequences."""

from itertools import pairwise

import numpy as np
import torch
from common import PICTURES, data_folder, machine, race, table
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image
from scipy.io import loadmat

import torchrecon as tr

SEEN = 5
PREDICTORS = {
    "Hold": {"predictor": "hold"},
    "Newton, exact Hessian": {"hessian": "exact"},
    "Newton": {},
    "Transport": {"predictor": "transport"},
    "Auto": {"predictor": "auto"},
}


def predictions(A, state, previous, steps):
    """By each predictor, and by plain extrapolation of the last two frames."""
    found = {
        name: tr.NewtonFlowTracker(A, **options).predict(state, steps)
        for name, options in PREDICTORS.items()
    }
    ahead = torch.arange(1, steps + 1)[:, None, None]
    return {"Hold": found["Hold"], "Extrapolate": state.x + ahead * (state.x - previous)} | found


def disc(speed, angle=0.0, seen=3, steps=5):
    frames, A = tr.problems.moving_disc(seen + steps, speed, angle), tr.RudinShapiro((64, 64))
    result = tr.NewtonFlowTracker(A).solve(A(frames[:seen]))
    return frames[seen:], predictions(A, result.state, result.x[-2], steps)


def disc_tables():
    def scores(runs):
        return {
            name: torch.stack([tr.metrics.psnr(found[name], true, 2) for true, found in runs])
            for name in runs[0][1]
        }

    first = scores([disc(0.1)])
    rows = [[name, *(f"{s:.1f}" for s in each[0])] for name, each in first.items()]
    table(
        "PSNR at 0.1 pixels a frame",
        ["Frames ahead", 1, 2, 3, 4, 5],
        [["The paper", 57.2, 51.5, 34.9, 33.3, 29.0], *rows],
    )
    rows, largest, gain = [], 0, np.inf
    for speed in (0.1, 0.25, 1, 3):
        runs = [disc(speed, 2 * np.pi * turn / 13, 3 + turn % 5, 20) for turn in range(13)]
        each = scores(runs)
        largest = max(largest, *(found["Newton"].abs().max() for _, found in runs))
        gain = (each["Auto"] - each["Hold"])[:, 0].min() if speed == 1 else gain
        rows.append(
            [
                speed,
                *(
                    " / ".join(f"{s:.1f}" for s in psnr.mean(0)[[0, 4, 19]])
                    for psnr in each.values()
                ),
            ]
        )
    table("Mean PSNR 1 / 5 / 20 frames ahead", ["Pixels a frame", *first], rows)
    print(
        f"Largest value in a Newton prediction: {largest:.2f}. Least gain of auto: {gain:.1f} dB.\n"
    )


def figure():
    picture = Figure(figsize=(9.5, 7.6), layout="constrained")
    rows = [(0.1, "Newton"), (1, "Hold"), (1, "Newton"), (1, "Auto")]
    for panels, (speed, name) in zip(picture.subplots(4, 5), rows, strict=True):
        true, found = disc(speed)
        for ahead, (panel, x, truth) in enumerate(zip(panels, found[name], true, strict=True), 1):
            panel.imshow(x.numpy(), cmap="gray", vmin=0, vmax=1.1)
            panel.add_patch(Circle((24 + speed * (2 + ahead), 32), 9, fill=False, color="lime"))
            panel.set(
                title=f"+{ahead}: {tr.metrics.psnr(x, truth):.1f} dB",
                xticks=[],
                yticks=[],
                xlim=(10, 46),
                ylim=(50, 14),
            )
        panels[0].set_ylabel(f"{name}, {speed} px a frame")
    picture.savefig(PICTURES / "tracking.png", dpi=70)


def cost(size, speed):
    frames = tr.problems.moving_disc(SEEN + 1, speed, 0.5, size=size)
    A = tr.RudinShapiro((size, size))
    tracker, ys = tr.NewtonFlowTracker(A), A(frames)
    state = tracker.solve(ys[:SEEN]).state
    work = {
        "solve": lambda: tr.NonlinearCG(A)(ys[-1]),
        "predict": lambda: tracker.predict(state),
        "step": lambda: tracker.step(state, ys[-1]).x,
    }
    times = race(work, 11)
    shares = (f"{times[name] / times['solve']:.2f}" for name in ("predict", "step"))
    scores = (f"{tr.metrics.psnr(work[name](), frames[-1]):.1f}" for name in ("solve", "step"))
    return [f"{size}²", speed, f"{1e3 * times['solve']:.0f} ms", *shares, *scores]


def measured():
    folder = data_folder() / "sequences"
    water = np.stack(
        [Image.open(path).convert("L") for path in sorted(folder.glob("bulk_water_*.png"))]
    )
    sequences = {
        "Cardiac cine": np.abs(np.moveaxis(loadmat(folder / "dataCine8fr.mat")["image0"], -1, 0)),
        "Spheres in water": water,
    }
    rows = []
    for name, values in sequences.items():
        frames = torch.tensor(values / values.max(), dtype=torch.float32)
        for rate in (0.2, 0.3):
            A = tr.RudinShapiro(frames.shape[1:], rate)
            states = list(tr.NewtonFlowTracker(A).iterate(A(frames)))
            found = [predictions(A, now, before.x, 1) for before, now in pairwise(states[1:-1])]
            scores = [tr.metrics.psnr(torch.stack([s.x for s in states]), frames, 2)]
            scores += [
                tr.metrics.psnr(torch.cat([each[key] for each in found]), frames[3:], 2)
                for key in found[0]
            ]
            rows.append([name, f"{rate:.0%}", *(f"{score.mean():.1f}" for score in scores)])
    table("Mean PSNR", ["Sequence", "Sampled", "Reconstruction", *found[0]], rows)


if __name__ == "__main__":
    print(machine(), end="\n\n")
    header = [
        "Size",
        "Pixels a frame",
        "Solve from nothing",
        "`predict`, share",
        "`step`, share",
        "PSNR, solve",
        "PSNR, `step`",
    ]
    table("Cost", header, [cost(size, speed) for size in (64, 256) for speed in (0.1, 1)])
    disc_tables()
    figure()
    measured()
