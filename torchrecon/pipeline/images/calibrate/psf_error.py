"""How wrong the kernel may be for any one source, at each distance from it."""

import numpy as np

from torchrecon.pipeline.images.calibrate.stack import Stack
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.psf_error import least_psf_error, most_psf_error

# A kernel's error is smooth, so it does as much harm as this many times more white noise.
_SMOOTHNESS = {2: 2.0, 3: 3.0}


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
