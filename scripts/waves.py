"""Reflectors under coloured noise and unknown wavelets, and in measured files."""

from functools import partial

import numpy as np
import trace_simulator as simulated
from common import data_folder, table
from scipy.io import loadmat
from scipy.signal import find_peaks

import torchrecon as tr
import torchrecon.io

SEEDS = range(91_000, 91_004)
# Of the aluminium block, in metres and seconds.
DEPTH, SPEED = 0.04, 6300


def jaccard(spikes, truth, radius):
    found = np.c_[1e3 * spikes["frame"], spikes["t"]]
    return tr.metrics.match_points(found, truth * [1e3, 1], radius).jaccard


def scenes():
    """A name, the kernel that is told, the radius of a match, and (traces, truth) of each run."""
    low_passed = [simulated.echoes(simulated.ricker, 0.08, s, smoothing=1.5) for s in SEEDS]
    yield "Ricker, 8% of low-passed noise", "ricker:0.1", 1, low_passed
    yield "The same", "ricker", 1, low_passed
    yield "The same", "wavelet", 1, low_passed
    ringing = [
        simulated.echoes(partial(simulated.ringing, phase=phase), 0.05, SEEDS[0] + seed)
        for seed, phase in enumerate(np.arange(8) * np.pi / 8)
    ]
    yield "Ringing at eight phases, 5% of noise", "wavelet", 3, ringing
    yield "Ringing at the first phase", simulated.ringing(np.arange(-28, 29)), 3, ringing[:1]
    uneven = [simulated.uneven_echoes(0.1, 0.01, seed) for seed in SEEDS]
    yield "Ringing that differs between traces, 1% of noise", "wavelet", 3, uneven
    for noise in 0.05, 0.2, 0.35:
        sections = [simulated.section(simulated.ricker, noise, seed) for seed in SEEDS]
        yield f"A faulted section, {noise:.0%} of noise", "ricker:0.1", 1, sections


def simulations():
    rows = []
    for name, kernel, radius, runs in scenes():
        scores = [jaccard(tr.deconvolve(y, kernel).spikes, truth, radius) for y, truth in runs]
        told = f"`{kernel}`" if isinstance(kernel, str) else "The true array"
        rows.append([name, told, radius, f"{np.mean(scores):.3f}", f"{min(scores):.3f}"])
    table("Simulated", ["Traces", "Kernel", "Radius", "Jaccard", "The worst run"], rows)


def back_wall():
    """The echo from 40 mm down, between each pair of the probe's elements."""
    stored = loadmat(data_folder() / "ultrasound" / "exp_data.mat7.mat", simplify_cells=True)
    stored = stored["exp_data"]
    traces, time, x = stored["time_data"].T, stored["time"], stored["array"]["el_xc"]
    path = np.hypot(2 * DEPTH, x[stored["tx"] - 1] - x[stored["rx"] - 1])
    expected = (path / SPEED - time[0]) / (time[1] - time[0])
    spikes = tr.deconvolve(traces, "wavelet").spikes
    late = spikes["t"] - expected[spikes["frame"]]
    is_near = (late > 0) & (late < 30)  # the whole of the echo's ringing
    counts = np.bincount(spikes["frame"][is_near], minlength=len(traces))
    delays = late[is_near & (counts[spikes["frame"]] == 1)]
    low, middle, high = np.percentile(delays, [5, 50, 95])
    shares = [f"{np.mean(counts.clip(max=2) == n):.1%}" for n in (1, 0, 2)]
    header = ["Traces with one source", "None", "More", "Delay in samples (5% to 95%)"]
    table("The back wall", header, [[*shares, f"{middle:.1f} ({low:.1f} to {high:.1f})"]])


def horizons():
    """The strongest lobes of F3's mean trace, and the traces with a source of that sign there."""
    traces = tr.io.read(data_folder() / "seismic" / "f3.sgy").data
    spikes, mean = tr.deconvolve(traces, "wavelet").spikes, traces.mean(0)
    tops = [(t, sign) for sign in (1, -1) for t in find_peaks(sign * mean, distance=6)[0]]
    rows = []
    for t, sign in sorted(sorted(tops, key=lambda top: -abs(mean[top[0]]))[:5]):
        is_on = (np.abs(spikes["t"] - t) <= 2.5) & (sign * spikes["amplitude"] > 0)
        on = np.unique(spikes["frame"][is_on])
        rows.append([t, f"{len(on) / len(traces):.0%}", np.diff(on).max() - 1])
    table("F3", ["Horizon's sample", "Traces with a source", "The longest gap"], rows)
    first = (traces != 0).argmax(1)[spikes["frame"]]
    print("Sources in the mute:", np.count_nonzero(spikes["t"] < first - 0.5))


if __name__ == "__main__":
    simulations()
    back_wall()
    horizons()
