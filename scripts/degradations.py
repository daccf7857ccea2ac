"""Noise as cameras make it, and blurs of a scene that goes on beyond the frame.

It uses NumPy, SciPy and Pillow alone, so that it can judge the library.
"""

import io

import numpy as np
from PIL import Image
from scipy import ndimage, signal

PADDING = {"zero": "constant", "circular": "wrap", "reflect": "reflect", "replicate": "edge"}


def shake(random, size=11):
    """The path of a camera whose speed is a random walk."""
    path = random.normal(size=(200, 2)).cumsum(0).cumsum(0)
    path = np.round((size - 1) * (path - path.min(0)) / np.ptp(path, axis=0)).astype(int)
    kernel = np.zeros((size, size))
    np.add.at(kernel, tuple(path.T), 1 / len(path))
    return kernel


def gaussian(sigma):
    line = signal.windows.gaussian(2 * int(np.ceil(3 * sigma)) + 1, sigma)
    return np.outer(line, line) / line.sum() ** 2


def disc(radius):
    """A lens out of focus."""
    steps = np.arange(-radius, radius + 1)
    inside = np.hypot(steps[:, None], steps) <= radius
    return inside / inside.sum()


def blurred(scene, kernel, boundary=None):
    """The frame in the middle of the scene, and its data. The kernel is square and odd."""
    reach = len(kernel) // 2
    frame = scene[reach : len(scene) - reach, reach : scene.shape[1] - reach]
    if boundary is not None:
        scene = np.pad(frame, reach, PADDING[boundary])
    return frame, signal.fftconvolve(scene, kernel, "valid")


# Each takes an image in [0, 1], the size of the noise in its middle tones, and a generator.


def white(image, sigma, random):
    return image + sigma * random.normal(size=image.shape)


def jpeg(image, sigma, random):
    pixels = np.clip(255 * white(image, sigma, random), 0, 255).round().astype(np.uint8)
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=int(random.integers(60, 96)))
    return np.asarray(Image.open(file)) / 255


def demosaiced(image, sigma, random):
    """The green channel of a Bayer sensor, with every other pixel filled in by its neighbours."""
    raw = white(image, sigma, random)
    filled = ndimage.convolve(raw, np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4, mode="mirror")
    return np.where(np.indices(image.shape).sum(0) % 2, filled, raw)


def correlated(image, sigma, random):
    noise = ndimage.gaussian_filter(random.normal(size=image.shape), 0.7)
    return image + sigma * noise / noise.std()


def photons(image, sigma, random):
    gain = 4 * sigma**2 / 0.5
    return gain * random.poisson(image.clip(0) / gain)


def clipped(image, sigma, random):
    """The sensor saturates in the brightest twentieth of the frame."""
    return np.minimum(white(image, sigma, random), np.quantile(image, 0.95))


NOISES = {
    "White": white,
    "JPEG": jpeg,
    "Demosaiced": demosaiced,
    "Correlated": correlated,
    "Photons": photons,
    "Clipped": clipped,
}
