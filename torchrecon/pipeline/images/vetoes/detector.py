"""Sources that the detector made, or that a mask hides."""

import math

import numpy as np

from torchrecon.ops.cpu.runtime import kernel
from torchrecon.ops.point_sources import SHAPE, SHAPE_MEAN, SHEAR, SIZE, STRETCH
from torchrecon.pipeline.common.filters import bell, filtered
from torchrecon.pipeline.common.masking import saturated
from torchrecon.pipeline.model.instrument import Instrument
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import IS_EXTENDED, OWN_SHAPE, OWN_SHAPE_ERROR, as_matrix

# A size is plainly too small from so many errors below the usual, and by at least this much.
_ERRORS = 2.5
_TOO_SMALL = 0.45
# An extended source is too narrow below this share of the usual width, and this many samples.
_NARROW_SHARE = 0.67
_NARROW_WIDTH = 0.85


@kernel
def _are_too_sharp(sources: np.ndarray, width: float, spread: float) -> np.ndarray:
    is_sharp = np.empty(len(sources), np.bool_)
    for k in range(len(sources)):
        source = sources[k]
        usual = source[SHAPE_MEAN]
        error = math.sqrt(source[OWN_SHAPE_ERROR] ** 2 + spread**2)
        is_sharp[k] = source[OWN_SHAPE] - usual < -max(_ERRORS * error, _TOO_SMALL)
        if source[IS_EXTENDED]:
            stretch = source[STRETCH] - source[SHAPE_MEAN + STRETCH - SHAPE]
            shear = source[SHEAR] - source[SHAPE_MEAN + SHEAR - SHAPE]
            short_side = math.exp(source[SIZE] - math.hypot(stretch, shear))
            is_sharp[k] |= short_side < min(_NARROW_SHARE * math.exp(usual), _NARROW_WIDTH / width)
    return is_sharp


def is_too_sharp(sources: np.ndarray, instrument: Instrument) -> np.ndarray:
    """Which sources are hits on the detector: far narrower than the lens can make."""
    width = min(instrument.psf.widths[-2:].tolist())
    return _are_too_sharp(as_matrix(sources), width, instrument.shapes.spread[0])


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
