"""Sources so bright that the kernel's error outweighs the noise.

A wrong shape moves light about and keeps its sum, so there the sum is surer than the fit.
"""

import numpy as np

from torchrecon.pipeline.common.grouping import close_pairs, connected_components
from torchrecon.pipeline.model.instrument import Instrument
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import in_three, joined

# In widths: the radius within which light is summed, and within which sources touch.
_APERTURE = 3.3
# Touching sources within this factor in brightness are one object if they leave this share.
_ALIKE = 5
_MISFIT = 0.1
_FEWEST = 3
# In widths.
_TWINS = 0.7


def _leftovers(scene: Scene, places: np.ndarray, instrument: Instrument) -> np.ndarray:
    """Around each place, the sum and the norm of the kernel's error over those of the model."""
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
    sums = (np.reshape([error, model, error**2, model**2], (4, *weights.shape)) * weights).sum(2)
    return np.stack([sums[0] / (sums[1] + 1e-30), np.sqrt(sums[2] / (sums[3] + 1e-30))])


def _as_one(parts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """One extended source with the parts' sum, centroid and spread."""
    one = parts[[parts["amplitude"].argmax()]]
    shares = parts["amplitude"] / parts["amplitude"].sum()
    one["amplitude"] = parts["amplitude"].sum()
    one["position"] = shares @ parts["position"]
    spread = shares @ (parts["position"] - one["position"]) ** 2
    z, y, x = np.log1p(spread / widths**2) / 2
    one["shape"] = one["usual_shape"] + [(y + x) / 2, (y - x) / 2, 0, z]
    one["amplitude_error"] = np.linalg.norm(parts["amplitude_error"])
    one["position_error"] = np.sqrt(shares @ parts["position_error"] ** 2)
    one["is_extended"] = 1
    return one


def _objects(sources: np.ndarray, misfits: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """With each cluster that fits badly as one source: a flat-topped star, or a bright blob."""
    pairs = close_pairs(sources["position"] / widths, _APERTURE)
    first, second = sources["amplitude"][pairs.T]
    pairs = pairs[(first < _ALIKE * second) & (second < _ALIKE * first)]
    labels = connected_components(pairs, len(sources))
    sizes = np.bincount(labels)
    is_one = (sizes >= _FEWEST) & (np.bincount(labels, misfits) > _MISFIT * sizes)
    merged = (_as_one(sources[labels == label], widths) for label in np.flatnonzero(is_one))
    return joined(sources[~is_one[labels]], *merged)


def merge_twins(sources: np.ndarray, instrument: Instrument) -> np.ndarray:
    """So close a pair differs from one source by less than a learned kernel may be wrong."""
    widths = in_three(instrument.psf.widths, 1)
    pairs = close_pairs(sources["position"] / widths, _TWINS)
    if len(pairs) == 0:
        return sources
    labels = connected_components(pairs, len(sources))
    is_one = (np.bincount(labels) > 1) & (np.bincount(labels, sources["amplitude"] <= 0) == 0)
    merged = (_as_one(sources[labels == label], widths) for label in np.flatnonzero(is_one))
    return joined(sources[~is_one[labels]], *merged)


def aperture_corrected(scene: Scene, sources: np.ndarray, instrument: Instrument) -> np.ndarray:
    """The sources with the light that their fit left over, and without the parts of one object."""
    at = scene.nearest(sources["position"])
    psf = instrument.psf
    noise = scene.noise_variance(at)
    is_bright = (scene.psf_error.take(at) ** 2 > noise) & (sources["amplitude"] > 0)
    if not psf.is_positive or not is_bright.any():
        return sources
    bright = sources[is_bright]
    sums, misfits = _leftovers(scene, bright["position"], instrument)
    bright["amplitude"] *= 1 + sums.clip(-0.3, 0.3)
    return joined(sources[~is_bright], _objects(bright, misfits, in_three(psf.widths, 1)))
