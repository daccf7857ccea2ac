"""The errors of place that are reported. The fit's own know only of white noise."""

import numpy as np

from torchrecon.pipeline.common.background import share_kept
from torchrecon.pipeline.model.instrument import Instrument, Settings
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import in_three

# The share of its slope by which the most flexible background may be wrong under a source.
_SLOPE_ERROR = 0.6


def for_colour(scene: Scene, sources: np.ndarray, instrument: Instrument) -> np.ndarray:
    """The factors for noise that harms a place less than an amplitude, or more."""
    noise = instrument.noise
    at = scene.nearest(sources["place"])
    if noise.colour * noise.excess_variance == 1:
        return np.ones(sources["place"].shape)
    around = scene.quiet(at) * scene.excess_variance[at]
    # A source's slopes lie where it has 4/9 of its peak.
    own = (4 / 9) * scene.variance.gain * scene.model[at].clip(0) + scene.psf_error[at] ** 2
    return np.sqrt(1 + (around / (around + own))[:, None] * (in_three(noise.placing, 1.0) - 1))


def _shift_by_background(scene: Scene, sources: np.ndarray, settings: Settings) -> np.ndarray:
    """How far each source would move if the background's slope under it were left out."""
    psf = settings.psf
    places = sources["place"]
    slopes = [
        (
            scene.background[scene.nearest(places + step)]
            - scene.background[scene.nearest(places - step)]
        )
        / 2
        for step in np.eye(3)
    ]
    heights = psf.peak * np.abs(sources["amplitude"])
    return 2 ** (1 + psf.ndim / 2) * in_three(psf.widths, 0) ** 2 * (slopes / heights).T


def place_errors(scene: Scene, sources: np.ndarray, settings: Settings) -> np.ndarray:
    """Of shape (sources, 3), with the noise's spectrum and a steep background allowed for."""
    fitted = sources["place_error"] * for_colour(scene, sources, settings.instrument)
    psf_error = _SLOPE_ERROR * (1 - share_kept(settings))
    return np.hypot(fitted, psf_error * _shift_by_background(scene, sources, settings))
