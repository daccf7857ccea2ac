"""Sources that the detector made, or that a mask hides."""

import numpy as np

from torchrecon.pipeline.common.filters import bell, filtered
from torchrecon.pipeline.common.masking import saturated
from torchrecon.pipeline.model.instrument import Instrument
from torchrecon.pipeline.model.scene import Scene


def is_too_sharp(sources: np.ndarray, instrument: Instrument) -> np.ndarray:
    """Which sources are hits on the detector: far narrower than the lens can make."""
    size, stretch, shear, _ = (sources["shape"] - sources["usual_shape"]).T
    own = sources["own_shape"][:, 0] - sources["usual_shape"][:, 0]
    is_plain = own < -np.maximum(
        2.5 * np.hypot(sources["own_shape_error"][:, 0], instrument.shapes.spread[0]), 0.45
    )
    narrowing = np.exp(size - np.hypot(stretch, shear))
    usual = instrument.psf.widths[-2:].min() * np.exp(sources["usual_shape"][:, 0])
    is_narrow = (sources["is_extended"] > 0) & (narrowing < 0.67) & (narrowing * usual < 0.85)
    return is_narrow | is_plain


def is_under_a_mask(scene: Scene, sources: np.ndarray, instrument: Instrument) -> np.ndarray:
    """Which sources show only by a wing. One in a small hole shows on all sides, and is kept."""
    at = scene.nearest(sources["place"])
    is_hidden = scene.valid[at] == 0
    if not is_hidden.any():
        return np.zeros(len(sources), bool)
    lines = [bell(3 * width) for width in instrument.psf.widths]
    seen, whole = filtered(
        np.stack([scene.valid + saturated(scene), np.ones_like(scene.valid)]), lines
    )
    return is_hidden & (seen[at] < 0.3 * whole[at])
