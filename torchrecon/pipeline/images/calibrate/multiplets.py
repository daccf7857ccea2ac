"""Noticing that every bright object is the same group of sources.

Coma, a trail or a ring is far from any first guess, so each star is fitted by several sources, and
they leave nothing to learn from. The group itself is then the better guess.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrecon.pipeline.common.grouping import clusters_of
from torchrecon.pipeline.images.compiled.stamps import draw
from torchrecon.pipeline.model.instrument import Instrument
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import as_matrix, in_three

# In widths: sources this near are one object, which is drawn out to the second.
_LINK = 3.5
_REACH = 12
# Of the brightest objects, so many are compared, and this share must be alike.
_BRIGHTEST = 16
_MOST = 0.6
# A group is like the mean if it is this much nearer to it than to a single source.
_ALIKE = 0.35
# True pairs of points stay below this spread of their sizes, and this error in the kernel.
_EXACT_SIZES = 0.05
_EXACT_FIT = 0.01


class Multiplet(NamedTuple):
    psf: Psf  # the mean group
    may_be_real: bool  # whether equal points explain it so well that they may be true pairs


def _image(group: np.ndarray, instrument: Instrument) -> np.ndarray:
    """A group of unit flux, centred where its light is densest."""
    half = np.ceil(_REACH * in_three(instrument.psf.widths, 0)).astype(int)
    group, densities = group.copy(), (group["amplitude"] * np.exp(-group["shape"][:, 0])) ** 2
    group["position"] += half - densities @ group["position"] / densities.sum()
    group["amplitude"] /= group["amplitude"].sum()
    for _ in range(2):
        image = np.zeros(2 * half + 1, np.float32)
        draw(as_matrix(group), instrument.stamp, 1e-30, image, np.zeros_like(image))
        group["position"] += (
            half - np.tensordot(np.indices(image.shape), image**2, 3) / (image**2).sum()
        )
    return image


def _brightest_objects(scenes: Sequence[Scene], widths: np.ndarray) -> list[np.ndarray]:
    ranked = []
    for scene in scenes:
        sources = scene.sources[scene.sources["amplitude"] > 0]
        labels = clusters_of(sources["position"] / widths, _LINK)
        fluxes = np.bincount(labels, sources["amplitude"]) * scene.unit
        ranked += [(fluxes[n], sources[labels == n]) for n in np.argsort(-fluxes)[:_BRIGHTEST]]
    ranked.sort(key=lambda each: -each[0])
    # Far fainter objects are too noisy to have been split.
    return [group for flux, group in ranked[:_BRIGHTEST] if flux > 0.15 * ranked[:2][-1][0]]


def find_multiplet(
    scenes: Sequence[Scene], instrument: Instrument, oddity: float
) -> Multiplet | None:
    """What the brightest objects have in common, if they are groups of one shape.

    `oddity` is the share of the kernel that is neither the first guess nor round.
    """
    psf = instrument.psf
    objects = _brightest_objects(scenes, in_three(psf.widths, 1))
    groups = [group for group in objects if len(group) > 1]
    needed = max(2, _MOST * len(objects))
    if len(groups) < needed:
        return None
    single = groups[0][:1].copy()
    single["shape"] = single["usual_shape"]
    images = np.stack([_image(group, instrument) for group in groups])
    unlike, unusual = (
        np.linalg.norm((images - other).reshape(len(images), -1), axis=1)
        for other in (np.median(images, 0), _image(single, instrument))
    )
    is_alike = unlike * len(groups) / (len(groups) - 1) < _ALIKE * unusual
    if np.count_nonzero(is_alike) < needed:
        return None
    taps = images[is_alike].mean(0, dtype=float).reshape(images.shape[-psf.ndim :])
    members = np.concatenate(groups)
    sizes = members["own_shape"][:, 0] - members["usual_shape"][:, 0]
    is_exact = np.median(np.abs(sizes)) < _EXACT_SIZES and len(members) < 2.5 * len(groups)
    is_exact &= max(instrument.blur.psf_error.max() / psf.peak, oddity) < _EXACT_FIT
    mean = Psf(taps, tuple((n - 1) / 2 for n in taps.shape), (1.0,) * psf.ndim).normalized()
    return Multiplet(mean, bool(is_exact))
