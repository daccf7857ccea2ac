"""Sources so bright that the kernel's error outweighs the noise.

A wrong shape moves light about and keeps its sum, so there the sum is surer than the fit.
"""

import math

import numpy as np

from torchrecon.ops.cpu.runtime import inline, kernel
from torchrecon.ops.point_sources import AMPLITUDE, POSITION, SHAPE, X, Y, Z
from torchrecon.pipeline.images.compiled.stamps import span
from torchrecon.pipeline.model.instrument import Instrument
from torchrecon.pipeline.model.noise_model import Layers, Variance, noise_variance
from torchrecon.pipeline.model.scene import Scene, nearest_sample
from torchrecon.pipeline.model.sources import Flag, add_flag, as_matrix, in_three, joined

# In widths: the radius within which light is summed.
_APERTURE = 3.3
# A correction of this share is flagged.
_NOTABLE = 0.01
_LARGEST = 0.3


@inline
def _error_share(layers: Layers, line: Variance, excess_variance: np.ndarray, at: int) -> float:
    """Of the kernel's error in a sample's variance."""
    error = layers.psf_error[at] ** 2
    noise = noise_variance(line, layers.background[at], layers.model[at], excess_variance[at])
    return error / (error + noise)


@kernel
def _corrections(
    sources: np.ndarray,
    layers: Layers,
    line: Variance,
    excess_variance: np.ndarray,
    radii: np.ndarray,
) -> np.ndarray:
    """Around each bright source, the sum of the kernel's error over that of the model."""
    depth, height, width = layers.shape
    corrections = np.zeros(len(sources))
    for k in range(len(sources)):
        source = sources[k]
        centre = nearest_sample(source[POSITION:SHAPE], layers.shape)
        if source[AMPLITUDE] < 0 or _error_share(layers, line, excess_variance, centre) <= 0.5:
            continue
        left = fitted = 0.0
        for z in range(*span(source[Z], radii[0], radii[0], depth)):
            for y in range(*span(source[Y], radii[1], radii[1], height)):
                inside = 1 - ((z - source[Z]) / radii[0]) ** 2 - ((y - source[Y]) / radii[1]) ** 2
                chord = radii[2] * math.sqrt(max(inside, 0.0))
                for x in range(*span(source[X], chord, chord, width)):
                    at = (z * height + y) * width + x
                    residual = layers.data[at] - layers.background[at] - layers.model[at]
                    share = _error_share(layers, line, excess_variance, at)
                    left += layers.valid[at] * residual * share
                    fitted += layers.valid[at] * layers.model[at]
        corrections[k] = min(max(left / (fitted + 1e-30), -_LARGEST), _LARGEST)
    return corrections


def aperture_corrected(scene: Scene, sources: np.ndarray, instrument: Instrument) -> np.ndarray:
    """The sources with the light that their fit left over."""
    psf = instrument.psf
    if not psf.is_positive:
        return sources
    noises = scene.variance, scene.excess_variance.ravel()
    radii = _APERTURE * in_three(psf.widths, 0.1)
    corrections = _corrections(as_matrix(sources), scene.layers, *noises, radii)
    if np.count_nonzero(corrections):
        sources = joined(sources)
        sources["amplitude"] *= 1 + corrections
        add_flag(sources, Flag.CORRECTED, np.abs(corrections) > _NOTABLE)
    return sources
