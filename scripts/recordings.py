"""Measured calcium traces with their recorded spikes."""

import numpy as np
from scipy.io import loadmat


def gcamp(folder):
    """(cell, trace, spikes a sample) of each recording."""
    for path in sorted((folder / "calcium").glob("CAttached_*.mat")):
        stored = loadmat(path, simplify_cells=True)["CAttached"]
        for each in stored if isinstance(stored, list) else [stored]:
            times = each["fluo_time"]
            events = each["events_AP"][np.isfinite(each["events_AP"])] / 1e4
            known = np.isfinite(times) & np.isfinite(each["fluo_mean"])
            times, step = times[known], np.nanmedian(np.diff(times))
            counts = np.histogram(events, np.append(times, times[-1] + step) - step / 2)[0]
            yield path.stem.split("_")[3], each["fluo_mean"][known].astype(float), counts


def spikefinder(folder):
    traces, counts = (
        np.genfromtxt(folder / "calcium" / f"5.test.{kind}.csv", delimiter=",", skip_header=1).T
        for kind in ("calcium", "spikes")
    )
    for trace, count in zip(traces, counts, strict=True):
        yield "spikefinder", trace[np.isfinite(trace)], count[np.isfinite(trace)]
