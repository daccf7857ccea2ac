"""Stars of very different brightness under a telescope's measured, undersampled PSF."""

import numpy as np
from scipy import ndimage

from score import files, runs
from score.baselines import laplacian_of_gaussian
from score.board import OURS, compare, pooled

PSF = "astronomy/irac_ch2_flight.fits"
OVERSAMPLING = 3.957
SIGMA = 0.8
SIZE = 200
STARS = 150
PHOTONS = (2e3, 2e5)
SKY = 100
FIELDS = 4


def field(seed):
    """A frame with shot noise, and the frame and place of each star."""
    random = np.random.default_rng(seed)
    psf = files.read(PSF).astype(float).clip(0)
    centre = np.array(ndimage.center_of_mass((psf - psf.max() / 2).clip(0)))
    places = random.uniform(3, SIZE - 4, (STARS, 2))
    light = np.full((SIZE, SIZE), float(SKY))
    for place, photons in zip(places, np.exp(random.uniform(*np.log(PHOTONS), STARS)), strict=True):
        box = tuple(slice(max(int(at) - 11, 0), min(int(at) + 12, SIZE)) for at in place)
        taps = (np.mgrid[box].T - place) * OVERSAMPLING + centre
        image = ndimage.map_coordinates(psf, taps.T, order=3).clip(0)
        light[box] += photons * OVERSAMPLING**2 / psf.sum() * image
    return random.poisson(light).astype(np.float32), np.c_[np.zeros(STARS), places]


def lines():
    frames, truths = zip(*map(field, range(FIELDS)), strict=True)
    found = {
        OURS: [runs.ours(frame, sigma=SIGMA) for frame in frames],
        "sep": runs.peer("sep", frames),
        "LoG": [runs.baseline(laplacian_of_gaussian, frame, (SIGMA, SIGMA)) for frame in frames],
    }
    results = {
        who: pooled(
            [
                run.scored(runs.match(run.points, truth).jaccard)
                for run, truth in zip(own, truths, strict=True)
            ]
        )
        for who, own in found.items()
    }
    return compare(f"Stars under {files.label(PSF)}", "Jaccard", results)
