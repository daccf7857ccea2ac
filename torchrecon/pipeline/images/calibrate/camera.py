"""Whether a movie is plain enough for `plain.PlainFit`, and the noise that it then goes by."""

from collections.abc import Sequence

import numpy as np

from torchrecon.pipeline.common import background
from torchrecon.pipeline.images import psf_fit
from torchrecon.pipeline.images.compiled.patches import BEFORE
from torchrecon.pipeline.model.instrument import Camera, Settings
from torchrecon.pipeline.model.scene import Scene

# Fewer frames are not worth compiling it.
LONG = 64
# Over the kernel's peak: what may lie outside a patch, and its model error.
_OUTSIDE = 3e-4
_PSF_ERROR = 0.01
# The most by which shapes, and the noise at the kernel's scale, may differ from the simplest.
_SHAPELY = 0.01
_COLOURED = 1.15


def camera_of(scenes: Sequence[Scene], settings: Settings) -> Camera:
    instrument = settings.instrument
    psf = settings.psf
    if not (psf.ndim == 2 and psf.is_positive and settings.nonneg and settings.has_background):
        return Camera()
    noise = instrument.noise
    shapes = instrument.shapes
    outside = np.maximum.outer(*map(np.abs, psf.offsets)) > BEFORE - 0.5
    is_plain = (
        np.abs(psf.taps[outside]).max(initial=0) < _OUTSIDE * psf.peak
        and instrument.blur.psf_error.max() < _PSF_ERROR * psf.peak
        and max(shapes.spread.max(), np.abs(shapes.field).sum(0).max()) < _SHAPELY
        and max(noise.colour * noise.excess_variance, noise.per_sample) < _COLOURED
        and background.smoothing_at_least(settings, background.LONG_SMOOTHING) is settings
        and all(scene.fine_variance > 4 * scene.least_variance for scene in scenes)
    )
    if not is_plain:
        return Camera()
    levels = np.array([scene.as_read(np.array(scene.level)) for scene in scenes])
    variances = np.array([scene.unit**2 * scene.fine_variance for scene in scenes])
    level = float(np.median(levels))
    variance = float(np.median(variances - noise.slope * (levels - level)))
    cover = np.mean([psf_fit.cover(len(scene.sources), scene, psf) for scene in scenes])
    return Camera(max(variance, 0.0), level, float(cover))
