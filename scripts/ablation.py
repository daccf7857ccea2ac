"""Switch off each correction and veto of the image pipeline in turn, and score what is left."""

from dataclasses import astuple
from functools import cache
from unittest import mock

import numpy as np
from common import table
from microscopy import crowded
from scipy import ndimage
from score import files, known, runs, stars
from simulator import KINDS, movie, points

import torchrecon as tr

IMAGES = "torchrecon.pipeline.images."
# What takes the place of each.
SWITCHES = {
    "Sharp samples and pits": ("outliers.drop_sharp_samples", lambda *_: False),
    "Steps in the background": ("fixed_pattern.fit_steps", lambda *_: False),
    "Stripes in the background": ("calibrate.survey.striped_axes", lambda *_: ()),
    "Sources in saturated patches": ("detection.add_saturated", lambda *_: None),
    "A frame's own focus": ("focus.better_focus", lambda *_: None),
    "A frame's own trial as a crowd": ("crowding.is_unlike_the_run", lambda *_: False),
    "Hidden pairs": ("deblend.split_hidden_pairs", lambda sources, _: sources),
    "Aperture correction": ("aperture.aperture_corrected", lambda _, sources, __: sources),
    "Veto of background peaks": ("vetoes.background_peaks.is_background_peak", lambda *_: False),
    "Veto of extended objects": ("vetoes.extended_objects.is_part_of_an_object", lambda *_: False),
    "Veto of detector hits": ("vetoes.detector.is_too_sharp", lambda *_: False),
}
SIZE = 112
Y, X = np.indices((SIZE, SIZE))


def on(background, count=20, **options):
    """Sources on this light, or with these samples missing."""
    made = movie("exact", count=count, sigma=1.3, **options)
    light = np.random.default_rng(0).poisson(np.nan_to_num(background), made.frames.shape)
    is_seen = ~np.isnan(background[tuple(made.truth[:, 1:].round().astype(int).T)])
    return made.frames + light + 0 * background, made.truth[is_seen]


def hits():
    """Cosmic rays whose charge has spread to 2×2 samples."""
    made = movie("exact", count=20, sigma=1.3)
    frames = made.frames.copy()
    for frame, y, x in np.random.default_rng(0).integers(0, (4, SIZE, SIZE), (16, 3)):
        frames[frame, y : y + 2, x : x + 2] += 300
    return frames, made.truth


def low_pixels():
    """Faint sources on a sensor of which one sample in fifty reads far too low."""
    made = movie("exact", count=20, sigma=1.3, photons=(400, 1200))
    is_low = np.random.default_rng(0).random(made.frames.shape) < 0.02
    return made.frames - 120 * is_low, made.truth


def striped():
    """Faint sources on a sensor whose columns each have an offset."""
    made = movie("exact", count=20, sigma=1.3, photons=(300, 900))
    return made.frames + np.random.default_rng(0).normal(0, 8, SIZE), made.truth


def trails():
    made = movie("exact", count=10, sigma=1.1, photons=(2e4, 2e5))
    return ndimage.convolve(made.frames, np.eye(7)[None] / 7), made.truth


def crowded_start():
    crowd, sparse = (movie("exact", 0, n, 64, count, 1.25) for n, count in ((2, 130), (60, 6)))
    later = sparse.truth + np.array([20, 0, 0])
    return np.r_[crowd.frames, sparse.frames], np.r_[crowd.truth, later]


@cache
def scenes():
    """Frames and their truth."""
    made = {kind: movie(kind, 100, frames=8) for kind in KINDS}
    return {kind: (own.frames, own.truth) for kind, own in made.items()} | {
        "heavy saturation": astuple(movie("saturation", 1, count=12, photons=(2e3, 4e7)))[:2],
        "a crowd": crowded(1.5, 1000),
        "a crowded start": crowded_start(),
        "stars": stars.field(0),
        "cosmic rays": hits(),
        "low pixels": low_pixels(),
        "trails": trails(),
        "a fibre": on(300 * np.exp(-((Y - 56 + 8 * np.sin(X / 15)) ** 2) / 5)),
        "a mound": on(150 * np.exp(-((Y - 50) ** 2 + (X - 60) ** 2) / 98)),
        "a mosaic": on(400.0 * ((Y // 40 + 2 * (X // 50)) % 3)),
        "stripes": striped(),
        "a mask": on(np.where((Y // 28 + X // 28) % 2, np.nan, 0), count=40),
    }


def spitzer_flux_agreement():
    """1 less the scatter of the fluxes about the catalogue's."""
    spikes = tr.deconvolve(files.read("astronomy/spitzer_example_image.fits")).spikes
    listed = files.read_table("astronomy/spitzer_catalog_pixels.csv")
    pairs = tr.metrics.match_points(points(spikes)[:, 1:], np.c_[listed["y_row"], listed["x_col"]])
    ratios = spikes["amplitude"][pairs.found] / listed["flux_mJy"][pairs.true]
    return 1 - 1.4826 * np.median(np.abs(ratios / np.median(ratios) - 1))


def scores():
    found = {
        name: tr.metrics.match_points(points(tr.deconvolve(frames).spikes), truth).jaccard
        for name, (frames, truth) in scenes().items()
    }
    planes = tr.deconvolve(files.read("microscopy/Beads-AS-Exp.tif")).spikes["frame"]
    found["the bead stack"] = np.mean(np.bincount(planes) == known.BEADS)
    marks = files.read_table("microscopy/smfish_2_marks.csv")
    spots = runs.ours(files.read("microscopy/smfish_2.tif")[:, 0], sigma=known.SMFISH_SIGMAS)
    truth = np.c_[0 * marks["z"], marks["z"], marks["y"], marks["x"]]
    found["smFISH"] = runs.match(spots.points, truth, known.MARK_RADIUS).recall
    return found | {"Spitzer's fluxes": spitzer_flux_agreement()}


def row(name, target, stand_in, whole):
    with mock.patch(IMAGES + target, stand_in):
        without = scores()
    ranked = sorted(whole, key=lambda scene: without[scene] - whole[scene])
    best, worst = (
        f"{each}: {without[each]:.3f} to {whole[each]:.3f}" for each in ranked[:: len(ranked) - 1]
    )
    return [name, best, worst if without[ranked[-1]] > whole[ranked[-1]] else "None"]


if __name__ == "__main__":
    whole = scores()
    rows = [row(name, *switch, whole) for name, switch in SWITCHES.items()]
    table("", ["Stage", "Its largest gain", "Its largest loss"], rows)
