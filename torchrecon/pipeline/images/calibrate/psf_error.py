"""How wrong the kernel may be for any one source, at each distance from it."""

import numpy as np

from torchrecon.pipeline.images.calibrate.kernel import typical_wings
from torchrecon.pipeline.images.calibrate.stack import Stack
from torchrecon.pipeline.model.instrument import LEAST_PSF_ERROR
from torchrecon.pipeline.model.psf import Psf

# With more error than this share of the signal, the brightest source would not pass the test.
MOST_PSF_ERROR = 0.1
# A kernel's error is smooth, so it does as much harm as this many times more white noise.
_SMOOTHNESS = {2: 2.0, 3: 3.0}


def most_psf_error(psf: Psf, radii: np.ndarray | None) -> np.ndarray:
    """The model error in a kernel of which nothing is known. Without `radii` it has no wings."""
    if radii is None:
        return MOST_PSF_ERROR * psf.envelope
    inside = (np.max(radii[(0,) + (len(radii[0]) // 2,) * (psf.ndim - 1)]) - radii).clip(0, 1)
    wings = 0.7 * psf.peak * typical_wings(radii.clip(3)) * inside
    return np.maximum(MOST_PSF_ERROR * psf.envelope, wings)


def least_psf_error(psf: Psf) -> np.ndarray:
    return LEAST_PSF_ERROR[psf.ndim] * psf.envelope


def estimate_psf_error(psf: Psf, radii: np.ndarray | None, stack: Stack) -> np.ndarray:
    """The residual beyond the noise, as a share of `most_psf_error` in each shell of one width."""
    most = most_psf_error(psf, radii)
    smoothness = _SMOOTHNESS[psf.ndim]
    shells = np.zeros(psf.taps.shape) if radii is None else radii.clip(1.5) - 1
    own = shells.astype(int).take(stack.tap)
    size = (stack.height * most.take(stack.tap)) ** 2
    variance = stack.noise + (stack.psf_error / smoothness) ** 2
    excess = np.minimum(stack.residual**2, 9 * variance) - stack.noise
    mass = np.bincount(own, (size / variance) ** 2) + 1e-30
    squares = np.bincount(own, size * excess / variance**2) / mass - 1.5 * np.sqrt(2 / mass)
    shares = np.interp(shells, np.arange(len(mass)) + 0.5, smoothness * np.sqrt(squares.clip(0)))
    return np.maximum(shares.clip(max=1) * most, least_psf_error(psf))
