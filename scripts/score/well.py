"""A measured well log under a known wavelet, beside FISTA."""

import numpy as np
from scipy import signal

import torchrecon as tr
from score import baselines, files
from score.board import OURS, Result, compare, pooled
from score.runs import timed

LOG = "seismic/L-30_reflectivity.csv"
INTERVAL_SECONDS = 0.002
PEAK_HZ = 25
CUTOFF_HZ = 65
HALF_TAPS = 40
NOISE_SHARE = 0.1
DRAWS = 8
SECTION = 32
STEPS = 500


def ricker(frequency):
    squared = (np.pi * frequency * np.arange(-HALF_TAPS, HALF_TAPS + 1)) ** 2
    return (1 - 2 * squared) * np.exp(-squared)


def low_passed(trace):
    spectrum = np.fft.rfft(trace)
    spectrum[np.fft.rfftfreq(len(trace), INTERVAL_SECONDS) > CUTOFF_HZ] = 0
    return np.fft.irfft(spectrum, len(trace))


def lasso(trace, wavelet, noise):
    weight = noise * np.linalg.norm(wavelet)
    lipschitz = np.abs(signal.freqz(wavelet)[1]).max() ** 2

    def gradient(x):
        return np.correlate(np.convolve(x, wavelet, "same") - trace, wavelet, "same")

    def shrink(x, step):
        return x - x.clip(-step * weight, step * weight)

    return baselines.fista(gradient, shrink, np.zeros(len(trace)), lipschitz, STEPS)


def lines():
    truth = files.read_table(LOG)["reflectivity"]
    frequency = PEAK_HZ * INTERVAL_SECONDS
    wavelet = ricker(frequency)
    clean = np.convolve(truth, wavelet, "same")
    noise = NOISE_SHARE * clean.std()
    traces = np.random.default_rng(0).normal(clean, noise, (DRAWS, len(clean)))

    def correlation(x):
        x = np.asarray(x, float)
        return np.corrcoef(low_passed(x), low_passed(truth))[0, 1] if x.any() else 0.0

    ours = []
    theirs = []
    # One trace a run: together they would be fitted as a section, which averages the noise.
    for trace in traces:
        seconds, found = timed(tr.deconvolve, trace, f"ricker:{frequency}")
        ours.append(Result(correlation(found.activity), seconds, np.count_nonzero(found.activity)))
        seconds, x = timed(lasso, trace, wavelet, noise)
        theirs.append(Result(correlation(x), seconds, np.count_nonzero(x)))
    results = {OURS: pooled(ours), "FISTA": pooled(theirs)}
    scored = f"Correlation below {CUTOFF_HZ} Hz"
    told = compare(files.label(LOG), scored, results)

    section = np.random.default_rng(1).normal(clean, noise, (SECTION, len(clean)))
    seconds, found = timed(tr.deconvolve, section, "wavelet")
    score = np.mean([correlation(x) for x in found.activity])
    results = {OURS: Result(score, seconds, np.count_nonzero(found.activity))}
    seconds, xs = timed(lambda: [lasso(trace, wavelet, noise) for trace in section])
    score = np.mean([correlation(x) for x in xs])
    results["FISTA, told the wavelet"] = Result(score, seconds, np.count_nonzero(xs))
    return told + compare(files.label(LOG), f"The same, {SECTION} traces, no wavelet", results)
