"""Sources so bright that the kernel's error outweighs the noise.

A wrong shape moves light about and keeps its sum, so there the sum is surer than the fit.
"""

import numpy as np

from torchrecon.pipeline.model.instrument import Instrument
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import Flag, add_flag, in_three, joined

# In widths: the radius within which light is summed.
_APERTURE = 3.3
# A correction of this share is flagged.
_NOTABLE = 0.01


def _leftovers(scene: Scene, places: np.ndarray, instrument: Instrument) -> np.ndarray:
    """Around each place, the sum of the kernel's error over that of the model."""
    radii = _APERTURE * in_three(instrument.psf.widths, 0.1)
    reach = np.ceil(radii).astype(int) * (radii > 1)
    samples = np.rint(places)[:, None] + np.argwhere(np.ones(2 * reach + 1)) - reach
    at = scene.nearest(samples.reshape(-1, 3))
    is_near = np.linalg.norm((samples - places[:, None]) / radii, axis=2) < 1
    is_inside = ((samples >= 0) & (samples < scene.data.shape)).all(2).ravel()
    weights = is_near * (scene.valid.take(at) * is_inside).reshape(is_near.shape)
    model = scene.model.take(at)
    psf_error = scene.psf_error.take(at) ** 2
    noise = scene.noise_variance(at)
    error = (
        (scene.data.take(at) - scene.background.take(at) - model) * psf_error / (psf_error + noise)
    )
    left, fitted = (np.reshape([error, model], (2, *weights.shape)) * weights).sum(2)
    return left / (fitted + 1e-30)


def aperture_corrected(scene: Scene, sources: np.ndarray, instrument: Instrument) -> np.ndarray:
    """The sources with the light that their fit left over."""
    at = scene.nearest(sources["position"])
    psf = instrument.psf
    noise = scene.noise_variance(at)
    is_bright = (scene.psf_error.take(at) ** 2 > noise) & (sources["amplitude"] > 0)
    if not psf.is_positive or not is_bright.any():
        return sources
    bright = sources[is_bright]
    sums = _leftovers(scene, bright["position"], instrument)
    bright["amplitude"] *= 1 + sums.clip(-0.3, 0.3)
    add_flag(bright, Flag.CORRECTED, np.abs(sums) > _NOTABLE)
    return joined(sources[~is_bright], bright)
