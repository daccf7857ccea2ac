"""Ultrasound from blocks with one back wall, and the well log."""

import numpy as np
from common import data_folder
from scipy.io import loadmat
from waves import DEPTH, SPEED

from score import files, runs, well
from score.baselines import envelope_peaks
from score.board import OURS, compare, section

# In samples: each pulse's period, and the span that holds the whole of the back wall's echo.
ALUMINIUM_PERIOD = 5
ALUMINIUM_SPAN = 30
COPPER_PERIOD = 42
COPPER_SPAN = 350
# The samples from the start of the front wall's echo to the start of that span.
COPPER_DELAY = 3050
# The trace and the sample of each hole's apex, model-labelled on a picture of the scan.
HOLES = np.array([37.5, 945]) + np.arange(15)[:, None] * [14.5, 248]
HOLE_REACH = 2, 100


def both(traces, period):
    return {
        OURS: runs.ours(traces, "wavelet"),
        "Envelope": runs.baseline(envelope_peaks, traces, period),
    }


def holes(name, found):
    """The share that have a source at their apex."""
    results = {}
    for who, run in found.items():
        is_near = (np.abs(run.points[:, None] - HOLES) <= HOLE_REACH).all(2)
        results[who] = run.scored(is_near.any(0).mean())
    return compare(files.label(name), f"Recall of {len(HOLES)} holes", results)


def back_wall(name, traces, found, starts, span):
    """The share of the traces that have a source in the span, and that have exactly one."""
    some, one = {}, {}
    for who, run in found.items():
        trace = run.points[:, 0].astype(int)
        delay = run.points[:, 1] - starts[trace]
        counts = np.bincount(trace[(delay > 0) & (delay < span)], minlength=len(traces))
        some[who] = run.scored(np.mean(counts > 0))
        one[who] = run.scored(np.mean(counts == 1))
    lines = compare(files.label(name), f"Share of {len(traces):,} with a back wall", some)
    return lines + compare(files.label(name), "Share with exactly one source there", one)


def aluminium():
    name = "ultrasound/exp_data.mat7.mat"
    stored = loadmat(data_folder() / name, simplify_cells=True)["exp_data"]
    time = stored["time"]
    elements = stored["array"]["el_xc"]
    path = np.hypot(2 * DEPTH, elements[stored["tx"] - 1] - elements[stored["rx"] - 1])
    starts = (path / SPEED - time[0]) / (time[1] - time[0])
    traces = stored["time_data"].T
    return back_wall(name, traces, both(traces, ALUMINIUM_PERIOD), starts, ALUMINIUM_SPAN)


def copper():
    name = "ultrasound/CopperBlock_2degtTilt.mat"
    traces = loadmat(data_folder() / name)["ptx"].T
    front = (traces > traces.max() / 2).argmax(1)
    found = both(traces, COPPER_PERIOD)
    return back_wall(name, traces, found, front + COPPER_DELAY, COPPER_SPAN) + holes(name, found)


def run():
    return section(well.lines() + aluminium() + copper())
