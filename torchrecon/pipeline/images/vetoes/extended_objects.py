"""Telling a row or a patch of sources from one smooth object that they only imitate.

Between true sources the data dips. Along a fibre, an edge or a disc it does not.
"""

import math

import numpy as np
from scipy import ndimage, spatial

from torchrecon.ops.cpu.runtime import kernel
from torchrecon.ops.point_sources import SHEAR, SIZE, STRETCH
from torchrecon.pipeline.common.filters import bell, filtered
from torchrecon.pipeline.common.grouping import connected_components, pairs_within, squared_gap
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import as_matrix, in_three, in_widths, widening

# In widths: sources this near are linked, and the data is smoothed by and compared over the others.
_LINK = 4.5
_SMOOTHING = 0.5
_STEP = 1.4
_FEWEST = 4
# Of a lone source's dip: a smooth object's mean is below the first share, and all below the second.
_SMOOTH = 0.2
_MEMBER = 0.5
# A source that is this much clearer than the other members is a source in a halo.
_OUTSTANDING = 2.0


def _dips(smooth: np.ndarray, sources: np.ndarray, towards: np.ndarray, psf: Psf) -> np.ndarray:
    """How far the smoothed data fall to both sides of each source, over what a lone point would."""
    step = (
        _STEP
        * in_three(psf.widths, 0)
        * towards
        / (np.linalg.norm(towards, axis=1)[:, None] + 1e-9)
    )
    before, own, after = (
        ndimage.map_coordinates(
            smooth, (sources["position"] + way * step).T, order=1, mode="nearest"
        )
        for way in (-1, 0, 1)
    )
    blurring = 1 + _SMOOTHING**2 + 0.2 / psf.widths.min() ** 2  # the last from interpolating
    areas = widening(sources["shape"])[:, -psf.ndim :].prod(1)
    heights = sources["amplitude"] * psf.peak / (areas * blurring ** (psf.ndim / 2))
    return (own - (before + after) / 2) / (heights * (1 - np.exp(-(_STEP**2) / (2 * blurring))))


def _links(places: np.ndarray, lengths: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each source's nearest others, and which of them are near enough to be one object with it."""
    found = spatial.KDTree(places).query(places, min(count + 1, len(places)))
    distances, others = (each[:, 1:] for each in found)
    return others, distances < _LINK * np.sqrt(lengths[:, None] * lengths[others])


@kernel
def _clusters(sources: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places and the lengths of the sources in widths, and which of them lie in a cluster."""
    places = in_widths(sources, widths)
    lengths = np.empty(len(sources))
    longest = 1.0
    for k in range(len(sources)):
        source = sources[k]
        lengths[k] = math.exp(max(source[SIZE] + math.hypot(source[STRETCH], source[SHEAR]), 0.0))
        longest = max(longest, lengths[k])
    pairs = pairs_within(places, _LINK * longest)
    for k in range(len(pairs)):
        one, other = pairs[k]
        if squared_gap(places[one], places[other]) >= _LINK**2 * lengths[one] * lengths[other]:
            pairs[k, 1] = one
    labels = connected_components(pairs, len(sources))
    sizes = np.zeros(len(sources), np.int64)
    for label in labels:
        sizes[label] += 1
    in_cluster = np.empty(len(sources), np.bool_)
    for k in range(len(sources)):
        in_cluster[k] = sizes[labels[k]] >= _FEWEST
    return places, lengths, in_cluster


def is_part_of_an_object(scene: Scene, sources: np.ndarray, psf: Psf) -> np.ndarray:
    """Which sources belong to a cluster that is smooth from each member to the next."""
    places, lengths, in_cluster = _clusters(as_matrix(sources), in_three(psf.widths, 1.0))
    found = np.zeros(len(sources), bool)
    if not np.count_nonzero(in_cluster):
        return found
    others, is_linked = _links(places, lengths, 2)
    chosen = np.flatnonzero(is_linked.any(1) & in_cluster)
    smooth = np.where(scene.valid > 0, scene.data, scene.background + scene.model)
    smooth = filtered(smooth - scene.level, [bell(_SMOOTHING * width) for width in psf.widths])
    # The nearest neighbour may be a true source beside the object.
    ways = (places[others[chosen, k]] - places[chosen] for k in range(2))
    both = np.stack([_dips(smooth, sources[chosen], way, psf) for way in ways], 1)
    dips = np.where(is_linked[chosen], np.abs(both), np.inf).min(1)
    chosen = chosen[dips < _MEMBER]
    dips = dips[dips < _MEMBER]
    if len(chosen) >= _FEWEST:
        others, is_linked = _links(places[chosen], lengths[chosen], 3)
        labels = connected_components(
            np.c_[np.nonzero(is_linked)[0], others[is_linked]], len(chosen)
        )
        sizes = np.bincount(labels)
        is_object = (sizes >= _FEWEST) & (np.bincount(labels, dips) < _SMOOTH * sizes)
        own = sources["significance"][chosen]
        others_mean = (np.bincount(labels, own)[labels] - own) / np.maximum(sizes[labels] - 1, 1)
        found[chosen] = is_object[labels] & (own <= _OUTSTANDING * others_mean)
    return found
