"""Deep-STORM's crowded frames against their truth, beside FISTA on a finer grid."""

import numpy as np
from scipy import ndimage

from score import baselines, files, runs
from score.board import OURS, compare

MOVIE = "microscopy/ArtificialDataset_demo1.tif"
TRUTH = "microscopy/positions_demo1.csv"
PIXEL_NM = 100
SIGMA = 1.1
UPSAMPLE = 4
STEPS = 2000
LEAST_AMPLITUDES = np.geomspace(50, 2000, 15)


def to_pixels(cells):
    return (cells + 0.5) / UPSAMPLE - 0.5


def solve(frame):
    """The non-negative Lasso on the finer grid, with a free constant background."""
    size = len(frame)
    offsets = np.arange(size)[:, None] - to_pixels(np.arange(UPSAMPLE * size))
    blur = np.exp(-((offsets / SIGMA) ** 2) / 2) / (SIGMA * np.sqrt(2 * np.pi))
    blur[np.abs(offsets) > 5 * SIGMA] = 0  # subnormal numbers are slow
    blur = blur.astype(np.float32)
    # Second differences along both axes take out the spots and multiply the noise by 6.
    noise = baselines.deviation(np.diff(np.diff(frame, 2, 0), 2, 1)).item() / 6
    weight = noise * float(np.square(blur).sum(0).max())

    def gradient(x):
        residual = blur @ x @ blur.T - frame
        return blur.T @ (residual - residual.mean()) @ blur

    def shrink(x, step):
        return (x - step * weight).clip(0)

    start = np.zeros((UPSAMPLE * size,) * 2, np.float32)
    return baselines.fista(gradient, shrink, start, float(np.linalg.norm(blur, 2)) ** 4, STEPS)


def clumps(frames):
    """The frame, centroid and sum of each connected clump of the solutions."""
    found = []
    for n, frame in enumerate(frames.astype(np.float32)):
        x = solve(frame)
        labels, count = ndimage.label(x > 0)
        each = np.arange(1, count + 1)
        places = to_pixels(np.array(ndimage.center_of_mass(x, labels, each)))
        found.append(np.c_[np.full(count, n), places, ndimage.sum_labels(x, labels, each)])
    return np.concatenate(found)


def lines():
    frames = files.read(MOVIE)
    table = files.read_table(TRUTH)
    places = np.c_[table["y_nm"], table["x_nm"]] / PIXEL_NM - 0.5
    truth = np.c_[table["frame"] - 1, places]

    def result(run):
        return run.scored(runs.match(run.points, truth).jaccard)

    seconds, found = runs.timed(clumps, frames)
    cut = [runs.Run(seconds, found[found[:, 3] > least, :3]) for least in LEAST_AMPLITUDES]
    results = {
        OURS: result(runs.ours(frames)),
        "FISTA": max(map(result, cut), key=lambda each: each.score),
    }
    return compare(files.label(MOVIE), "Jaccard", results)
