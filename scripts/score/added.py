"""Images with no truth: the recall of faint sources that are added to them."""

import numpy as np
from injection import injected

from score import files, runs
from score.baselines import laplacian_of_gaussian
from score.board import OURS, compare, section

# Each file's peer, its copies with added sources, and their width. A width is the median of
# least-squares Gaussian fits to the file's own spots, rounded.
FILES = {
    "microscopy/pMHC_AF647.npz": ("Picasso", 2, (1.1, 1.1)),
    "microscopy/test_bg_sub.dax": ("Picasso", 1, (0.9, 1.1)),
    "microscopy/tubulins1_00020.tif": ("Picasso", 4, (0.8, 0.8)),
    "microscopy/deconSTORM_microtubuledata.mat": ("Picasso", 1, (1.1, 1.1)),
    "microscopy/FakeTracks.tif": (None, 1, (1.5, 1.0)),
    "microscopy/img_hybiss_2d.tif": (None, 4, (1.4, 1.3)),
    "microscopy/xyz_16bit__spots.tif": (None, 3, (0.8, 1.0, 1.2)),
    "astronomy/sep_image.fits": ("sep", 4, (1.1, 1.1)),
    "astronomy/spitzer_example_image.fits": ("sep", 3, (0.75, 0.75)),
}
# Added sources keep clear of every maximum that might be a source.
OCCUPIED_DEVIATIONS = 4
# Picasso's box does not fit nearer to the edge, so sources there are not scored.
MARGIN = 4
# LoG's scale over the sources' width: the first suits a crowd, the second white noise.
LOG_SCALES = {"LoG": 1, "LoG, wide": np.sqrt(2)}


def with_sources(data, sigmas, random):
    """A copy of the data with added sources, and the frame and place of those that are scored."""
    occupied = laplacian_of_gaussian(data, sigmas, OCCUPIED_DEVIATIONS)
    frames = data.astype(float).reshape(-1, *data.shape[-len(sigmas) :])
    truth = []
    for n, frame in enumerate(frames):
        taken = occupied[occupied[:, 0] == n, 1:]
        frames[n], places = injected(frame, taken, np.array(sigmas), random)
        truth.append(np.c_[np.full(len(places), n), places])
    truth = np.concatenate(truth)
    last = np.array(data.shape[-2:]) - 1
    is_inside = ((truth[:, -2:] >= MARGIN) & (truth[:, -2:] <= last - MARGIN)).all(1)
    return frames.reshape(data.shape), truth[is_inside]


def recall(name, peer, copies, sigmas):
    data = files.read(name)
    random = np.random.default_rng(0)
    changed, truths = zip(*(with_sources(data, sigmas, random) for _ in range(copies)), strict=True)
    movies = [data, *changed]
    options = {"sigma": sigmas} if len(sigmas) == 3 else {}
    found = {OURS: [runs.ours(movie, **options) for movie in movies]}
    if peer:
        found[peer] = runs.peer(peer, movies)
    for who, scale in LOG_SCALES.items():
        widths = scale * np.array(sigmas)
        found[who] = [runs.baseline(laplacian_of_gaussian, movie, widths) for movie in movies]
    count = sum(map(len, truths))
    results = {}
    for who, (untouched, *others) in found.items():
        pairs = zip(others, truths, strict=True)
        hits = sum(len(runs.match(run.points, truth).true) for run, truth in pairs)
        results[who] = untouched.scored(hits / count)
    return compare(files.label(name), f"Recall of {count}", results)


def run():
    return section([line for name, row in FILES.items() for line in recall(name, *row)])
