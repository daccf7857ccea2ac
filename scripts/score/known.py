"""Images with a truth, a catalogue, marks or a known count."""

import numpy as np

from score import crowd, files, runs, stars
from score.baselines import laplacian_of_gaussian
from score.board import OURS, compare, section

BEADS = 6
# A box that holds the wide beads, and a least gradient above their rings.
BEAD_SETTINGS = {"box": 13, "least": 5000}
SMFISH_SIGMAS = (1.2, 1.5, 1.5)
# The marks name a whole plane, and are not fitted.
MARK_RADIUS = 2


def catalogue():
    name = "astronomy/spitzer_example_image.fits"
    image = files.read(name)
    listed = files.read_table("astronomy/spitzer_catalog_pixels.csv")
    truth = np.c_[np.zeros(len(listed)), listed["y_row"], listed["x_col"]]
    found = {OURS: runs.ours(image), "sep": runs.peer("sep", [image])[0]}
    results = {who: run.scored(runs.match(run.points, truth).recall) for who, run in found.items()}
    return compare(files.label(name), f"Recall of {len(truth)} stars", results)


def beads():
    name = "microscopy/Beads-AS-Exp.tif"
    planes = files.read(name)
    found = {OURS: runs.ours(planes), "Picasso": runs.peer("Picasso", [planes], **BEAD_SETTINGS)[0]}
    results = {
        who: run.scored(np.count_nonzero(np.bincount(run.points[:, 0].astype(int)) == BEADS))
        for who, run in found.items()
    }
    return compare(files.label(name), f"Planes of {len(planes)} with six", results, digits=0)


def by_channel(stack, channels):
    """Each method's runs on some channels of a ZCYX stack, with the channels as frames."""
    volumes = [stack[:, channel] for channel in channels]
    ours = [runs.ours(volume, sigma=SMFISH_SIGMAS) for volume in volumes]
    theirs = [runs.baseline(laplacian_of_gaussian, volume, SMFISH_SIGMAS) for volume in volumes]
    return {OURS: runs.joined(ours), "LoG": runs.joined(theirs)}


def marked(stem):
    stack = files.read(f"{stem}.tif")
    marks = files.read_table(f"{stem}_marks.csv")
    lines = []
    for channel in np.unique(marks["channel"]).astype(int):
        own = marks[marks["channel"] == channel]
        truth = np.c_[np.zeros(len(own)), own["z"], own["y"], own["x"]]
        results = {
            who: run.scored(runs.match(run.points, truth, MARK_RADIUS).recall)
            for who, run in by_channel(stack, [channel]).items()
        }
        file = f"{files.label(f'{stem}.tif')}, channel {channel}"
        lines += compare(file, f"Recall of {len(truth)} marks", results)
    return lines


def blank():
    name = "microscopy/smfish_blank.tif"
    stack = files.read(name)
    found = by_channel(stack, range(stack.shape[1]))
    results = {who: run.scored(len(run.points)) for who, run in found.items()}
    scored = "Rows, fewer is better"
    return compare(files.label(name), scored, results, digits=0, is_lower_better=True)


def run():
    smfish = marked("microscopy/smfish_2") + marked("microscopy/smfish_4") + blank()
    return section(crowd.lines() + catalogue() + stars.lines() + beads() + smfish)
