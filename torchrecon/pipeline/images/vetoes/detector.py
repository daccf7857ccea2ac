"""Sources that the detector made."""

import math

import numpy as np

from torchrecon.pipeline.model.psf import Psf

# A hit has a σ under this many samples, and is narrower than the PSF by this logarithm and by so
# many standard errors.
_HIT = 0.75
_NARROWER = 0.4
_ERRORS = 2.5


def is_too_sharp(sources: np.ndarray, psf: Psf) -> np.ndarray:
    """Which sources are hits on the detector: hardly wider than a sample, unlike the PSF.

    Being narrower than the PSF is not enough, since that may be a population in better focus.
    """
    size, stretch, shear, _ = sources["own_shape"].T
    short_side = size - np.hypot(stretch, shear) * sources["is_extended"]
    limit = min(math.log(_HIT / min(psf.widths[-2:].tolist())), -_NARROWER)
    return short_side < np.minimum(limit, -_ERRORS * sources["own_shape_error"][:, 0])
