"""Bounds on how wrong a PSF may be for any one source."""

import numpy as np

from torchrecon.pipeline.model.psf import Psf

# No kernel is known better than this share of the signal nearby, by the number of axes.
LEAST_PSF_ERROR = {1: 0.007, 2: 0.0015, 3: 0.004}
# With more error than this share of the signal, the brightest source would not pass the test.
MOST_PSF_ERROR = 0.1


def typical_wings(radii: np.ndarray) -> np.ndarray:
    """About how much light a lens scatters to a radius in widths, as a share of the peak."""
    return (1 + radii**2 / 2) ** -1.5


def most_psf_error(psf: Psf, radii: np.ndarray | None) -> np.ndarray:
    """The model error in a kernel of which nothing is known. Without `radii` it has no wings."""
    if radii is None:
        return MOST_PSF_ERROR * psf.envelope
    inside = (np.max(radii[(0,) + (len(radii[0]) // 2,) * (psf.ndim - 1)]) - radii).clip(0, 1)
    wings = 0.7 * psf.peak * typical_wings(radii.clip(3)) * inside
    return np.maximum(MOST_PSF_ERROR * psf.envelope, wings)


def least_psf_error(psf: Psf) -> np.ndarray:
    return LEAST_PSF_ERROR[psf.ndim] * psf.envelope
