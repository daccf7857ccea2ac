"""Add faint sources to measured files, and count how many of them are found."""

import numpy as np
from common import data_folder, table
from scipy import ndimage, spatial

import torchrecon as tr

DEVIATIONS, REPEATS = 8, 4


def measured():
    """(name, frames, the arguments of `deconvolve`) of each file."""
    folder = data_folder()
    for name in ("microscopy/img_hybiss_2d.tif", "microscopy/tubulins1_00020.tif"):
        yield name, tr.io.read(folder / name).data, {}
    name = "microscopy/test_bg_sub.dax"
    yield name, np.fromfile(folder / name, ">u2").reshape(-1, 256, 256), {}
    for name in ("astronomy/sep_image.fits", "astronomy/spitzer_example_image.fits"):
        yield name, tr.io.read(folder / name).data, {}
    name = "microscopy/xyz_16bit__spots.tif"
    yield name, tr.io.read(folder / name).data, {"sigma": (1, 1.2, 1.2)}


def band(image, sigmas):
    """A difference of Gaussians at the sources' scale."""
    return ndimage.gaussian_filter(image, sigmas) - ndimage.gaussian_filter(image, 2 * sigmas)


def spot(shape, place, sigmas):
    offsets = np.ix_(*(np.arange(n) - at for n, at in zip(shape, place, strict=True)))
    return np.exp(
        -sum((each / sigma) ** 2 for each, sigma in zip(offsets, sigmas, strict=True)) / 2
    )


def injected(frame, taken, sigmas, random):
    """The frame with Gaussian spots five widths from any other source, and their places.

    A deviation is the robust spread of `band` within eight widths of the spot.
    """
    filled = np.where(np.isfinite(frame), frame, np.nanmedian(frame))
    swings, result, places = np.abs(band(filled, sigmas)), frame.copy(), []
    shape, reach = np.array(frame.shape), np.round(8 * sigmas).astype(int)
    unit = band(spot(2 * reach + 1, reach, sigmas), sigmas).max()
    for place in random.uniform(2 * sigmas, shape - 1 - 2 * sigmas, (200, len(shape))):
        others = np.array([*taken, *places]).reshape(-1, len(shape))
        is_free = (np.linalg.norm((others - place) / sigmas, axis=1) > 5).all()
        if is_free and len(places) < min(60, frame.size / np.prod(reach) / 12):
            around = tuple(
                slice(max(int(at) - n, 0), int(at) + n) for at, n in zip(place, reach, strict=True)
            )
            deviation = 1.4826 * np.median(swings[around])
            result += DEVIATIONS * deviation / unit * spot(shape, place, sigmas)
            places.append(place)
    return result, np.reshape(places, (-1, len(shape)))


def places_in(spikes, frame):
    axes = [name for name in "zyx" if name in spikes.dtype.names]
    return np.column_stack([spikes[name][spikes["frame"] == frame] for name in axes])


def recall(name, data, options):
    random, data = np.random.default_rng(0), np.asarray(data, float)
    plain = tr.deconvolve(data, **options)
    sigmas = np.array(plain.kernel.split(":")[1].split(","), float)
    frames, misses = data.reshape(-1, *data.shape[-len(sigmas) :]), []
    for _ in range(REPEATS):
        added = [
            injected(frame, places_in(plain.spikes, n), sigmas, random)
            for n, frame in enumerate(frames)
        ]
        spikes = tr.deconvolve(np.stack([frame for frame, _ in added]), **options).spikes
        for n, (_, places) in enumerate(added):
            misses += list(spatial.KDTree(places_in(spikes, n)).query(places)[0] > 1)
    return [
        f"`{name}`",
        f"`{plain.kernel}`",
        len(plain.spikes),
        len(misses),
        f"{1 - np.mean(misses):.1%}",
    ]


if __name__ == "__main__":
    header = ["File", "Kernel", "Sources", "Added", "Found within a pixel"]
    table(
        f"Sources added at {DEVIATIONS} deviations", header, [recall(*each) for each in measured()]
    )
