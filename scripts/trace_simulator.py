"""Traces with known sources. Nothing here uses the product's kernels."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal


class Indicator(NamedTuple):
    """Times are in samples."""

    rise: float
    decay: float
    rate: float  # bursts a sample
    noise: float  # over the height of one spike's transient


INDICATORS = {
    "Fast, 30 Hz": Indicator(0.5, 5, 0.01, 0.15),
    "Medium, 60 Hz": Indicator(2, 20, 0.005, 0.25),
    "Slow, 60 Hz": Indicator(5, 70, 0.003, 0.2),
    "Slow and busy": Indicator(4, 90, 0.012, 0.2),
    "Slow, 8 Hz": Indicator(0.6, 10, 0.02, 0.12),
}


def cell(indicator, seed, length=12_000):
    """Fluorescence and spike counts, with bursts, cooperativity, saturation and bleaching."""
    random = np.random.default_rng(seed)
    rise, decay = np.array(indicator[:2]) * random.lognormal(0, 0.25, 2)
    starts = random.uniform(0, length, random.poisson(indicator.rate * length))
    bursts = [t + np.cumsum(random.exponential(2 * rise, random.geometric(0.55))) for t in starts]
    times = np.concatenate(bursts)
    times = times[times < length - 1]
    calcium = np.bincount((8 * times).astype(int), random.normal(1, 0.15, len(times)), 8 * length)
    for constant in (decay, rise, rise / 4):
        calcium = signal.lfilter([1], [1, -np.exp(-1 / (8 * constant))], calcium)
    lag = np.zeros(int(80 * decay))
    lag[0] = 1
    for constant in (decay, rise, rise / 4):
        lag = signal.lfilter([1], [1, -np.exp(-1 / (8 * constant))], lag)
    bound = (calcium[::8].clip(0) / lag.max()) ** random.uniform(1, 1.4)
    light = bound / (1 + bound / random.uniform(10, 30))
    t = np.arange(length)
    drift = ndimage.gaussian_filter1d(random.normal(size=length), 10 * decay)
    neuropil = signal.lfilter([0.3], [1, -0.95], random.normal(size=length))
    heart = np.sin(np.cumsum(random.normal(0.55, 0.02, length)))
    noise = random.normal(size=length) * np.sqrt(1 + light / 4) + 0.3 * neuropil + 0.5 * heart
    trace = (5 + light + 0.2 * drift / drift.std()) * (0.75 + 0.25 * np.exp(-3 * t / length))
    return trace + indicator.noise * noise, np.bincount(np.rint(times).astype(int), None, length)


def ricker(t, frequency=0.1):
    u = (np.pi * frequency * t) ** 2
    return (1 - 2 * u) * np.exp(-u)


def ringing(t, phase=0.0, radians=0.7, width=7.0):
    return np.cos(radians * t + phase) * np.exp(-0.5 * (t / width) ** 2)


def transient(t, rise=1.5, decay=16.0):
    shape = np.exp(-t.clip(0) / decay) - np.exp(-t.clip(0) / rise)
    return shape / shape.max()


def echoes(pulse, noise, seed, shape=(24, 900), spacing=90, smoothing=0.0, signed=True):
    """Unrelated traces, and (trace, time) of each source. Amplitudes are 0.4 to 1."""
    random, (count, length) = np.random.default_rng(seed), shape
    times = random.uniform(20, length - 20, (count, length // spacing))
    heights = random.uniform(0.4, 1, times.shape) * random.choice([1 - 2 * signed, 1], times.shape)
    clean = (heights[..., None] * pulse(np.arange(length) - times[..., None])).sum(1)
    scatter = random.normal(size=shape)
    scatter = ndimage.gaussian_filter1d(scatter, smoothing) if smoothing else scatter
    truth = np.c_[np.repeat(range(count), times.shape[1]), times.ravel()]
    return clean + noise * scatter / scatter.std(), truth


def uneven_echoes(spread, noise, seed):
    """Pulses scatter by this share in length, half of it in pitch, and twice it in radians."""
    phase, pitch, length = np.random.default_rng(seed).normal(0, spread, (3, 24, 1, 1))
    shape = 2 * phase, 0.9 * np.exp(pitch / 2), 4 * np.exp(length)
    return echoes(lambda t: ringing(t, *shape), noise, seed, spacing=200)


def section(pulse, noise, seed, shape=(80, 300)):
    """Folded and faulted horizons, one of which ends half-way, and each source's (trace, time)."""
    random, (count, length) = np.random.default_rng(seed), shape
    x = np.arange(count)[:, None]
    depths = np.arange(40, length - 30, 35) + random.uniform(-8, 8)
    times = depths + 6 * np.sin(x / 18 + depths / 90) + 9 * (x > 0.7 * count)
    heights = random.uniform(0.4, 1, len(depths)) * random.choice([-1, 1], len(depths))
    heights = heights * ((x < count / 2) | (np.arange(len(depths)) != 2))
    clean = (heights[..., None] * pulse(np.arange(length) - times[..., None])).sum(1)
    truth = np.c_[np.nonzero(heights)[0], times[heights != 0]]
    return clean + random.normal(0, noise, shape), truth
