"""Frames as instruments make them, with their truth. Nothing here uses torchrecon.

Each source is drawn on a finer grid and summed over the pixels. A camera adds shot noise, a gain,
an offset and read noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, spatial, special

FINE = 3
# The distance between frames in `points`, so that no match crosses from one to the next.
APART = 10


@dataclass(frozen=True)
class Movie:
    frames: np.ndarray
    truth: np.ndarray  # rows of APART × frame, y and x
    photons: np.ndarray
    sigma: float  # the width of the Gaussian nearest to the typical source


def points(spikes):
    """A spike table in the form of `Movie.truth`."""
    axes = [name for name in ("z", "y", "x") if name in spikes.dtype.names]
    return np.column_stack([APART * spikes["frame"], *(spikes[name] for name in axes)])


def error_ratio(spikes, truth):
    """The root mean square of each error in place over the one stated, for sources within 1 px."""
    found = points(spikes)
    distances = spatial.distance.cdist(found, truth)
    own, true = optimize.linear_sum_assignment(np.minimum(distances, 1) ** 2)
    is_near = distances[own, true] < 1
    stated = np.c_[spikes["y_error"], spikes["x_error"]][own]
    return np.sqrt(np.mean(((found[own] - truth[true])[:, -2:] / stated)[is_near] ** 2))


def gaussian(dy, dx, tall, wide=None, angle=0.0):
    along = dy * np.cos(angle) + dx * np.sin(angle)
    across = dx * np.cos(angle) - dy * np.sin(angle)
    return np.exp(-((along / tall) ** 2 + (across / (wide or tall)) ** 2) / 2)


def airy(dy, dx, sigma):
    phase = 1.3 * np.hypot(dy, dx) / sigma + 1e-9
    return (2 * special.j1(phase) / phase) ** 2


def moffat(dy, dx, sigma, power=2.5):
    return (1 + (dy**2 + dx**2) * (2 ** (1 / power) - 1) / (1.177 * sigma) ** 2) ** -power


def hills(random, size, length):
    """A smooth random field of unit deviation."""
    field = ndimage.gaussian_filter(random.standard_normal((size, size)), length, mode="wrap")
    return field / field.std()


def cell(random, size):
    """A textured ellipse whose edge is as sharp as a lens allows."""
    y, x = np.indices((size, size)) - random.uniform(0.4, 0.6, (2, 1, 1)) * size
    inside = np.hypot(y / 0.3, x / 0.38) + 8 * hills(random, size, 10) < size
    return ndimage.gaussian_filter(inside * (150 + 35 * hills(random, size, 2.5)).clip(0), 1.2)


def spoil(random, frames):
    """Hot pixels and column offsets in every frame, and a cosmic ray or two in each."""
    size = frames.shape[-1]
    rows, columns = random.integers(0, size, (2, 20))
    frames[:, rows, columns] += np.geomspace(100, 10_000, 20)
    for frame in frames:
        for start in random.uniform(5, size - 6, (2, 2)):
            angle = random.uniform(0, np.pi)
            track = start + np.arange(random.integers(1, 5))[:, None] * [
                np.sin(angle),
                np.cos(angle),
            ]
            frame[tuple(track.round().astype(int).T)] += random.uniform(500, 3000)
    return frames + random.normal(0, 6, size)


def _astigmatic(random, sigma, angle):
    depth = random.uniform(-1, 1)
    widths = 0.8 * sigma * np.hypot(1, [depth - 0.6, depth + 0.6])
    return lambda dy, dx: gaussian(dy, dx, *widths, angle)


def _shape(kind, random, sigma, across, angle):
    """One source's image, as a function of the offset. `across` is its x over the frame's width."""
    if kind in ("bright Airy", "Airy"):
        return lambda dy, dx: airy(dy, dx, sigma)
    if kind == "Moffat, 70:1":
        return lambda dy, dx: moffat(dy, dx, sigma)
    if kind == "astigmatism":
        return _astigmatic(random, sigma, angle)
    if kind == "defocus":
        sigma = 0.87 * sigma * np.hypot(1, random.uniform(-1.2, 1.2))
    if kind == "mixed widths":
        sigma = random.uniform(1.1, 1.5)
    if kind == "varying width":
        sigma = sigma * (0.8 + 0.4 * across)
    return lambda dy, dx: gaussian(dy, dx, sigma)


KINDS = (
    "bright Airy",
    "Moffat, 70:1",
    "defocus",
    "varying width",
    "astigmatism",
    "haze",
    "textured cell",
    "hot pixels",
    "saturation",
    "resampled",
)
_PHOTONS = {"bright Airy": (2e4, 8e4), "Moffat, 70:1": (2e3, 1.4e5), "saturation": (2e3, 4e5)}


def movie(kind, seed=0, frames=4, size=112, count=30, sigma=None, photons=None, margin=3):
    """One of `KINDS`, "Airy", "mixed widths" or "exact". The seed picks the width and gain."""
    random = np.random.default_rng([seed, *kind.encode()])
    sigma = sigma or random.uniform(1.1, 1.5)
    gain, angle = random.uniform(0.7, 2), random.choice([0, random.uniform(0, np.pi)])
    places = random.uniform(margin, size - 1 - margin, (frames, count, 2))
    faintest, brightest = photons or _PHOTONS.get(kind, (2e3, 8e3))
    counts = np.exp(random.uniform(np.log(faintest), np.log(brightest), (frames, count)))
    reach = round((20 if "Airy" in kind or "Moffat" in kind else 8) * sigma)
    side = 2 * reach + 1
    offsets = (np.arange(FINE * side) + 0.5) / FINE - 0.5 - reach
    light = np.zeros((frames, size + 2 * side, size + 2 * side))
    for frame, index in np.ndindex(frames, count):
        y, x = places[frame, index]
        shape = _shape(kind, random, sigma, x / size, angle)
        spot = shape(offsets[:, None] + round(y) - y, offsets + round(x) - x)
        spot = spot.reshape(side, FINE, side, FINE).sum((1, 3))
        top, left = round(y) + side - reach, round(x) + side - reach
        light[frame, top : top + side, left : left + side] += (
            spot * counts[frame, index] / spot.sum()
        )
    light = light[:, side:-side, side:-side] + 30
    if kind == "haze":
        light += [80 * hills(random, size, random.uniform(4, 8)).clip(0) for _ in light]
    if kind == "textured cell":
        light += [cell(random, size) for _ in light]
    data = gain * random.poisson(light) + random.normal(100, 2, light.shape)
    if kind == "hot pixels":
        data = spoil(random, data)
    if kind == "saturation":
        data = data.round().clip(max=4095)
    if kind == "resampled":
        data = ndimage.gaussian_filter(data, (0, 0.7, 0.7))
    truth = np.c_[APART * np.repeat(range(frames), count), places.reshape(-1, 2)]
    return Movie(data.astype(np.float32), truth, gain * counts.ravel(), sigma)
