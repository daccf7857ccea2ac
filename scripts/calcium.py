"""Spike inference on measured calcium traces, beside OASIS."""

import warnings

import numpy as np
from common import PICTURES, data_folder, table
from matplotlib.figure import Figure
from oasis.functions import deconvolve as oasis
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter1d

import torchrecon as tr

RISE, DECAY = 1.5, 16


def recordings():
    """(cell, trace, spikes a sample) of each recording."""
    for path in sorted((data_folder() / "calcium").glob("CAttached_*.mat")):
        stored = loadmat(path, simplify_cells=True)["CAttached"]
        for each in stored if isinstance(stored, list) else [stored]:
            times = each["fluo_time"]
            events = each["events_AP"][np.isfinite(each["events_AP"])] / 1e4
            known = np.isfinite(times) & np.isfinite(each["fluo_mean"])
            times, step = times[known], np.nanmedian(np.diff(times))
            counts = np.histogram(events, np.append(times, times[-1] + step) - step / 2)[0]
            yield path.stem.split("_")[3], each["fluo_mean"][known].astype(float), counts


def spikefinder():
    traces, counts = (
        np.genfromtxt(
            data_folder() / "calcium" / f"5.test.{kind}.csv", delimiter=",", skip_header=1
        ).T
        for kind in ("calcium", "spikes")
    )
    for trace, count in zip(traces, counts, strict=True):
        yield "spikefinder", trace[np.isfinite(trace)], count[np.isfinite(trace)]


def score(found, counts):
    return np.corrcoef(*(gaussian_filter1d(np.asarray(v, float), 3) for v in (found, counts)))[0, 1]


d, r = np.exp(-1 / DECAY), np.exp(-1 / RISE)
GIVEN = {
    "torchrecon": lambda y: tr.deconvolve(y, f"calcium:{RISE},{DECAY}").x,
    "OASIS AR(1)": lambda y: oasis(y, g=(d,), penalty=1).s,
    "OASIS AR(2)": lambda y: oasis(y, g=(d + r, -d * r), penalty=1).s,
}
FITTED = {
    "torchrecon": lambda y: tr.deconvolve(y, "calcium").x,
    "OASIS AR(1)": lambda y: oasis(y, g=(None,), penalty=1).s,
    "OASIS AR(2)": lambda y: oasis(y, g=(None, None), penalty=1).s,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cells = list(recordings())
    rows = []
    for name, data, methods in (
        ("GCaMP6f, given", cells, GIVEN),
        ("GCaMP6f, fitted", cells, FITTED),
        ("spikefinder, fitted", list(spikefinder()), FITTED),
    ):
        runs = [([method(y) for method in methods.values()], counts) for _, y, counts in data]
        scores = np.array([[score(x, counts) for x in found] for found, counts in runs])
        earlier = np.mean([score(np.roll(found[-1], -1), counts) for found, counts in runs])
        rows.append([name, *(f"{s:.3f}" for s in scores.mean(0)), f"{earlier:.3f}"])
    table(
        "Mean correlation",
        ["Recordings and time constants", *GIVEN, "AR(2), a sample earlier"],
        rows,
    )

    _, y, counts = cells[0]
    start = np.convolve(counts, np.ones(1500), "valid").argmax()
    shown, figure = slice(start, start + 1500), Figure(figsize=(10, 3.6), layout="constrained")
    lines = {"Fluorescence": y, "Found": GIVEN["torchrecon"](y).numpy(), "Recorded spikes": counts}
    for panel, (name, line) in zip(figure.subplots(3, sharex=True), lines.items(), strict=True):
        panel.plot(line[shown], linewidth=0.7)
        panel.set_title(name, fontsize=9, loc="left")
    figure.savefig(PICTURES / "calcium.png", dpi=75)
