"""Calcium traces against their electrically recorded spikes, beside OASIS."""

from dataclasses import replace

import numpy as np
import recordings
from common import data_folder
from oasis.functions import deconvolve as oasis
from scipy import ndimage

import torchrecon as tr
from score.board import OURS, Result, compare, pooled, section
from score.runs import timed

SMOOTHING_SECONDS = 0.1
SHIFTS_SECONDS = np.linspace(0, 0.3, 31)
GCAMP_RATE = 60.06
SPIKEFINDER_RATE = 100
FAR_BEHIND = 0.2
EVENTS = "Our events alone"
SHIFTED = "OASIS, shifted"


def correlation(activity, spikes, rate, shift=0.0):
    """Of the smoothed activity, moved earlier by some seconds, with the smoothed spikes."""
    found, true = (
        ndimage.gaussian_filter1d(np.asarray(each, float), SMOOTHING_SECONDS * rate)
        for each in (activity, spikes)
    )
    found = ndimage.shift(found, -shift * rate, order=1)
    return np.corrcoef(found, true)[0, 1] if found.any() else 0.0


def with_ours(trace, spikes, rate):
    """The results of the activity, and of the events alone."""
    seconds, found = timed(tr.deconvolve, trace, "calcium")
    return [
        Result(correlation(x, spikes, rate), seconds, rows)
        for x, rows in (
            (found.activity, np.count_nonzero(found.activity)),
            (found.x, len(found.spikes)),
        )
    ]


def with_oasis(trace, spikes, rate):
    """The result at each shift."""
    np.random.seed(0)  # noqa: NPY002 (OASIS replaces an unstable decay by a random one)
    seconds, found = timed(oasis, trace.astype(float), penalty=1)
    rows = np.count_nonzero(found.s > 0)
    scores = [correlation(found.s, spikes, rate, shift) for shift in SHIFTS_SECONDS]
    return [Result(score, seconds, rows) for score in scores]


def cell_results(cells):
    """Each method's results on the cells of one data set, which share the best shift."""
    activity, events = zip(*(with_ours(*cell) for cell in cells), strict=True)
    by_shift = list(zip(*(with_oasis(*cell) for cell in cells), strict=True))
    return {
        OURS: activity,
        EVENTS: events,
        "OASIS": by_shift[0],
        SHIFTED: max(by_shift, key=lambda results: pooled(results).score),
    }


def mean_lines(file, results):
    means = {who: pooled(own) for who, own in results.items()}
    return compare(file, f"Mean of {len(results[OURS])}", means)


def far_behind_lines(file, results):
    """The cells in which each of torchrecon and OASIS is far behind the other."""
    pairs = zip(results[OURS], results["OASIS"], strict=True)
    leads = np.array([ours.score - theirs.score for ours, theirs in pairs])
    counts = {
        OURS: replace(pooled(results[OURS]), score=np.count_nonzero(leads < -FAR_BEHIND)),
        "OASIS": replace(pooled(results["OASIS"]), score=np.count_nonzero(leads > FAR_BEHIND)),
    }
    scored = f"Cells over {FAR_BEHIND} behind the other"
    return compare(file, scored, counts, digits=0, is_lower_better=True)


def stored_cells(path):
    stored = np.load(path)
    count = sum(key.startswith("trace") for key in stored)
    return [(stored[f"trace{k}"], stored[f"spikes{k}"], stored[f"rate{k}"]) for k in range(count)]


def run():
    folder = data_folder()
    paths = sorted((folder / "calcium" / "ground_truth").glob("*.npz"))
    sets = {path.stem: cell_results(stored_cells(path)) for path in paths}
    everything = {
        who: [cell for results in sets.values() for cell in results[who]]
        for who in (OURS, EVENTS, "OASIS", SHIFTED)
    }
    lines = mean_lines("`ground_truth/`", everything)
    lines += far_behind_lines("`ground_truth/`", everything)
    for name, results in sets.items():
        lines += mean_lines(f"`{name}`", results)
    for file, recorded, rate in (
        ("`CAttached_*.mat`", recordings.gcamp, GCAMP_RATE),
        ("`5.test.calcium.csv`", recordings.spikefinder, SPIKEFINDER_RATE),
    ):
        cells = [(trace, spikes, rate) for _, trace, spikes in recorded(folder)]
        lines += mean_lines(file, cell_results(cells))
    return section(lines)
