"""Textbook methods. They use nothing of torchrecon, so their scores stay put as it changes."""

import numpy as np
from scipy import ndimage, signal

DEVIATIONS = 5
MAD_TO_DEVIATION = 1.4826
# The median of a Rayleigh variable, which the envelope of noise is, over the noise's deviation.
RAYLEIGH_MEDIAN = np.sqrt(2 * np.log(2))


def deviation(values, axis=None):
    """A robust standard deviation, with the reduced axes kept."""
    centred = values - np.median(values, axis, keepdims=True)
    return MAD_TO_DEVIATION * np.median(np.abs(centred), axis, keepdims=True)


def maxima(image, least):
    """The indices of the local maxima above a level."""
    return np.argwhere((image == ndimage.maximum_filter(image, 3)) & (image > least))


def refined(image, peaks):
    """Each peak at the vertex of a parabola along each axis."""
    padded = np.pad(image, 1, mode="reflect")
    places = peaks.astype(float)
    for axis, step in enumerate(np.eye(image.ndim, dtype=int)):
        before, at, after = (padded[tuple((peaks + 1 + n * step).T)] for n in (-1, 0, 1))
        curvature = np.minimum(before - 2 * at + after, -np.finfo(float).tiny)
        places[:, axis] += (before - after) / (2 * curvature)
    return places


def laplacian_of_gaussian(data, sigmas, deviations=DEVIATIONS):
    """The frame and place of each maximum of the scale-normalised response."""
    ndim = len(sigmas)
    points = []
    for n, frame in enumerate(np.asarray(data, float).reshape(-1, *data.shape[-ndim:])):
        # A truncated kernel does not quite sum to zero, so the offset must go first.
        frame = np.nan_to_num(frame - np.nanmedian(frame))
        response = -sum(
            sigma**2 * ndimage.gaussian_filter(frame, sigmas, order)
            for sigma, order in zip(sigmas, 2 * np.eye(ndim, dtype=int), strict=True)
        )
        # Plane by plane, since the outer planes of a volume are noisier after filtering.
        peaks = maxima(response, deviations * deviation(response, (-2, -1)))
        points.append(np.c_[np.full(len(peaks), n), refined(response, peaks)])
    return np.concatenate(points)


def envelope_peaks(traces, period):
    """The trace and time of each prominent peak of the envelope, smoothed over a period."""
    envelopes = np.abs(signal.hilbert(traces - traces.mean(1, keepdims=True)))
    points = []
    for n, envelope in enumerate(ndimage.gaussian_filter1d(envelopes, period / 2)):
        noise = np.median(envelope) / RAYLEIGH_MEDIAN
        times = signal.find_peaks(envelope, prominence=DEVIATIONS * noise)[0]
        points.append(np.c_[np.full(len(times), n), times])
    return np.concatenate(points)


def fista(gradient, shrink, start, lipschitz, steps):
    """Beck and Teboulle's method. `shrink` takes a point and the step size."""
    x = start
    ahead = start
    momentum = 1.0
    for _ in range(steps):
        new = shrink(ahead - gradient(ahead) / lipschitz, 1 / lipschitz)
        new_momentum = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        ahead = new + (momentum - 1) / new_momentum * (new - x)
        x = new
        momentum = new_momentum
    return x
