"""Spike inference on measured calcium traces, beside OASIS."""

import warnings

import numpy as np
from common import PICTURES, data_folder, table
from matplotlib.figure import Figure
from oasis.functions import deconvolve as oasis
from recordings import gcamp, spikefinder
from scipy.ndimage import gaussian_filter1d
from trace_simulator import INDICATORS, cell

import torchrecon as tr

RISE, DECAY = 1.5, 16
SEEDS = range(91_000, 91_008)


def score(found, counts):
    return np.corrcoef(*(gaussian_filter1d(np.asarray(v, float), 3) for v in (found, counts)))[0, 1]


d, r = np.exp(-1 / DECAY), np.exp(-1 / RISE)
ARRAY = tr.rise_decay_kernel(RISE, DECAY).numpy()
# Ours, and OASIS's two models.
GIVEN = f"calcium:{RISE},{DECAY}", (d,), (d + r, -d * r)
FITTED = "calcium", (None,), (None, None)


def row(name, data, kernel, *models):
    """An AR model puts a spike after the onset, so it also gets its best shift for this row."""
    data = [(y, counts) for _, y, counts in data]
    ours = [score(tr.deconvolve(y, kernel).x, counts) for y, counts in data]
    cells = [name, f"{np.mean(ours):.3f}", f"{min(ours):.3f}"]
    for g in models:
        runs = [(oasis(y, g=g, penalty=1).s, counts) for y, counts in data]
        means = [np.mean([score(np.roll(s, -k), n) for s, n in runs]) for k in range(4)]
        cells.append(f"{means[0]:.3f}, {max(means):.3f}")
    return cells


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cells = list(gcamp(data_folder()))
    rows = [
        row("GCaMP6f, fitted", cells, *FITTED),
        row("GCaMP6f, given", cells, *GIVEN),
        row("GCaMP6f, given as an array", cells, ARRAY, *GIVEN[1:]),
        row("spikefinder, fitted", spikefinder(data_folder()), *FITTED),
    ]
    for name, indicator in INDICATORS.items():
        simulated = [(name, *cell(indicator, seed)) for seed in SEEDS]
        rows.append(row(f"Simulated. {name}", simulated, *FITTED))
    header = ["torchrecon", "Its worst", "OASIS AR(1), and shifted", "OASIS AR(2), and shifted"]
    table("Mean correlation", ["Recordings and time constants", *header], rows)

    _, y, counts = cells[0]
    start = np.convolve(counts, np.ones(1500), "valid").argmax()
    shown, figure = slice(start, start + 1500), Figure(figsize=(10, 4.6), layout="constrained")
    found = tr.deconvolve(y, "calcium")
    lines = {"Fluorescence": y, "Activity": found.activity, "Events": found.x}
    lines["Recorded spikes"] = counts
    for panel, (name, line) in zip(figure.subplots(4, sharex=True), lines.items(), strict=True):
        panel.plot(line[shown], linewidth=0.7)
        panel.set_title(name, fontsize=9, loc="left")
    figure.savefig(PICTURES / "calcium.png", dpi=75)
