"""Noticing that every bright object is the same group of sources.

They may be true pairs, or single stars under a PSF with a ghost. The data cannot tell.
"""

from collections.abc import Sequence

import numpy as np

from torchrecon.pipeline.common.grouping import clusters_of
from torchrecon.pipeline.images.compiled.stamps import draw
from torchrecon.pipeline.model.instrument import Instrument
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


def are_multiplets(scenes: Sequence[Scene], instrument: Instrument) -> bool:
    """Whether the brightest objects are groups of one shape."""
    psf = instrument.psf
    objects = _brightest_objects(scenes, in_three(psf.widths, 1))
    groups = [group for group in objects if len(group) > 1]
    needed = max(2, _MOST * len(objects))
    if len(groups) < needed:
        return False
    single = groups[0][:1].copy()
    single["shape"] = single["usual_shape"]
    images = np.stack([_image(group, instrument) for group in groups])
    unlike, unusual = (
        np.linalg.norm((images - other).reshape(len(images), -1), axis=1)
        for other in (np.median(images, 0), _image(single, instrument))
    )
    is_alike = unlike * len(groups) / (len(groups) - 1) < _ALIKE * unusual
    return bool(np.count_nonzero(is_alike) >= needed)
