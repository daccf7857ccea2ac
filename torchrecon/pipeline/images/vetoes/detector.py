"""Sources that the detector made, or that a mask hides."""

import math

import numpy as np

from torchrecon.pipeline.common.filters import bell, filtered
from torchrecon.pipeline.common.masking import saturated
from torchrecon.pipeline.model.instrument import Instrument
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.scene import Scene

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


def is_under_a_mask(scene: Scene, sources: np.ndarray, instrument: Instrument) -> np.ndarray:
    """Which sources show only by a wing. One in a small hole shows on all sides, and is kept."""
    at = scene.nearest(sources["position"])
    is_hidden = scene.valid.take(at) == 0
    if not np.count_nonzero(is_hidden):
        return is_hidden
    lines = [bell(3 * width) for width in instrument.psf.widths]
    seen, whole = filtered(
        np.stack([scene.valid + saturated(scene), np.ones_like(scene.valid)]), lines
    )
    return is_hidden & (seen.take(at) < 0.3 * whole.take(at))
