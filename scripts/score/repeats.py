"""Fields that were exposed more than once: what is real is found again."""

import numpy as np
from scipy import ndimage

from score import files, runs
from score.baselines import deviation, laplacian_of_gaussian
from score.board import OURS, compare, section

STAR_SIGMA = 3.5
STAR_RADIUS = 4
# The peak of the cross-correlation of the cluster's core. That of the whole frames lies near zero.
STAR_SHIFT = (1, -12)
# Noise exceeds so many deviations at one given place in 40.
CONFIRMING = 2
SPHERE_SIGMAS = (2.1, 2.1)
SPHERE_RADIUS = 2
SPHERE_FRAMES = 4


def recurrence(run, frames, shift, radius):
    """The share of the sources of two successive frames that have a partner in the other."""
    earlier = run.points[run.points[:, 0] < frames - 1]
    later = run.points[run.points[:, 0] > 0]
    pairs = len(runs.match(earlier + np.r_[1, shift], later, radius).true)
    return run.scored(2 * pairs / max(len(earlier) + len(later), 1))


def in_both(points):
    """The stars that recur, at their places in each of the two exposures."""
    first = points[points[:, 0] == 0]
    second = points[points[:, 0] == 1]
    pairs = runs.match(first + np.r_[1, STAR_SHIFT], second, STAR_RADIUS)
    return np.r_[first[pairs.found], second[pairs.true]]


def share_of_the_first(run):
    """Of the first exposure's sources, those that are found again."""
    return run.scored(len(in_both(run.points)) / 2 / np.count_nonzero(run.points[:, 0] == 0))


def share_confirmed(run, second):
    """Of the first exposure's sources, those where a matched filter finds light in the second."""
    rows = second - np.median(second, 1, keepdims=True)
    response = ndimage.gaussian_filter(rows, STAR_SIGMA) - ndimage.gaussian_filter(
        rows, 5 * STAR_SIGMA
    )
    places = run.points[run.points[:, 0] == 0, 1:] + STAR_SHIFT
    values = ndimage.map_coordinates(response, places.T, order=1)
    return run.scored(np.mean(values > CONFIRMING * deviation(response).item()))


def cluster():
    exposures = [files.read(f"astronomy/M13_blue_000{n}.fits") for n in (1, 2)]
    # The baselines have no defence of their own against the many bad pixels.
    cleaned = [ndimage.median_filter(image.astype(float), 3) for image in exposures]
    sigmas = (STAR_SIGMA, STAR_SIGMA)
    found = {
        OURS: runs.joined([runs.ours(image) for image in exposures]),
        "sep": runs.joined(runs.peer("sep", cleaned, sigma=STAR_SIGMA)),
        "LoG": runs.baseline(laplacian_of_gaussian, np.stack(cleaned), sigmas),
    }
    shares = {who: recurrence(run, 2, STAR_SHIFT, STAR_RADIUS) for who, run in found.items()}
    stars = in_both(found["sep"].points)
    recalls = {
        who: found[who].scored(runs.match(found[who].points, stars, STAR_RADIUS).recall)
        for who in (OURS, "LoG")
    }
    onward = {who: share_of_the_first(run) for who, run in found.items()}
    file = "`M13_blue_000{1,2}.fits`"
    scored = f"Recall of the {len(stars) // 2} stars that sep finds in both"
    lines = compare(file, "Share that recurs", shares)
    lines += compare(file, "Share of the first that recurs", onward)
    confirmed = {who: share_confirmed(run, cleaned[1]) for who, run in found.items()}
    lines += compare(file, "Share of the first with light in the second", confirmed)
    return lines + compare(file, scored, recalls)


def spheres():
    """With both methods told that the spheres are dark, and with neither."""
    names = [f"sequences/bulk_water_{n:03}.png" for n in range(SPHERE_FRAMES)]
    frames = np.stack([files.read(name) for name in names]).astype(float)
    dark, bright = (
        runs.baseline(laplacian_of_gaussian, sign * frames, SPHERE_SIGMAS) for sign in (-1, 1)
    )
    either = runs.Run(dark.seconds + bright.seconds, np.r_[dark.points, bright.points])
    searches = {
        "dark spots": {OURS: runs.ours(-frames), "LoG": dark},
        "both signs": {OURS: runs.ours(frames, nonneg=False), "LoG": either},
    }
    lines = []
    for sought, found in searches.items():
        shares = {
            who: recurrence(run, len(frames), (0, 0), SPHERE_RADIUS) for who, run in found.items()
        }
        file = f"`bulk_water_00[0-{SPHERE_FRAMES - 1}].png`"
        lines += compare(file, f"Share that recurs, {sought}", shares)
    return lines


def run():
    return section(cluster() + spheres())
