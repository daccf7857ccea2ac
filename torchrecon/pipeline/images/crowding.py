"""Telling a crowd of sources from a structured background.

No peak stands out in either, and enough sources can imitate any background. So the two
explanations are compared by how briefly they describe the data.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from torchrecon.pipeline.common import background
from torchrecon.pipeline.common.filters import bell, filtered
from torchrecon.pipeline.common.robust_stats import median_of
from torchrecon.pipeline.images import local_variance
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import in_three

# Sources in a cell of one width along each axis, by the number of axes, from which they overlap.
_DENSE = {2: 0.012, 3: 0.003}
# From the first of these multiples of that density peaks begin to fail. Below the second, whatever
# the sparse solve explains better is no crowd.
_VERY_DENSE = 1.5
_HARDLY_DENSE = 0.6
# Peaks that leave only noise have found at least this share of a crowd.
_LEAST_FOUND = 0.7
# A spectrum holds for a patch of this many widths, and has this many bands up to half a cycle.
_PATCH = 10
_BANDS = 8
# Explanations within this χ² are equally good.
_MARGIN = 50
# In a carpet that imitates a background, neighbours cancel all but this share of a curvature.
_FLAT = 0.3
# The variance over that of white noise from which what a background leaves may be a crowd.
_LEFT = 2
_LEFT_BY_SHORT_SMOOTHING = 8


def _density(scenes: Sequence[Scene], psf: Psf) -> float:
    """Of the sources, over that from which they overlap."""
    room = sum(float(scene.valid.sum()) for scene in scenes) / math.prod(psf.widths)
    return sum(len(scene.sources) for scene in scenes) / (_DENSE[psf.ndim] * room + 1e-9)


def is_dense(scenes: Sequence[Scene], settings: Settings) -> bool:
    """Whether so many sources were found that they overlap."""
    return _density(scenes, settings.psf) > 1


def may_be_crowded(scenes: Sequence[Scene], settings: Settings) -> bool:
    """Whether many sources were found, or many more may be left."""
    # A flexible background leaves more of white noise than a smooth one.
    is_short = background.smoothing_at_least(settings, background.LONG_SMOOTHING) is not settings
    return is_dense(scenes, settings) or leaves_light(
        scenes, settings, _LEFT_BY_SHORT_SMOOTHING if is_short else _LEFT
    )


def is_unlike_the_run(scene: Scene, settings: Settings) -> bool:
    """Whether a frame of a sparse run on a smooth background may be crowded."""
    is_smooth = background.smoothing_at_least(settings, background.LONG_SMOOTHING) is settings
    if settings.instrument.is_crowded or not is_smooth:
        return False
    if len(scene.sources) > _VERY_DENSE * _DENSE[settings.psf.ndim] * scene.data.size / math.prod(
        settings.psf.widths
    ):
        return True
    typical = settings.instrument.noise.excess_variance
    return scene.mean_excess > _LEFT and median_of(scene.excess_variance.ravel()) > _LEFT * typical


def is_plainly_crowded(
    crowd: Sequence[Scene], as_a_crowd: Settings, sparse: Sequence[Scene], settings: Settings
) -> bool:
    """Whether both explanations leave only noise, and agree on a crowd on a smooth background."""
    noises = settings.instrument.noise, as_a_crowd.instrument.noise
    is_smooth = background.smoothing_at_least(settings, background.LONG_SMOOTHING) is settings
    is_white = all(noise.colour * noise.excess_variance < _LEFT for noise in noises)
    by_peaks, by_solve = (_density(own, as_a_crowd.psf) for own in (sparse, crowd))
    return is_smooth and is_white and by_peaks > max(_VERY_DENSE, _LEAST_FOUND * by_solve)


def leaves_light(scenes: Sequence[Scene], settings: Settings, variance: float) -> bool:
    """Whether this many times the white noise is left, and leans to the sources' side."""
    noise = settings.instrument.noise
    smooth_settings = background.smoothing_at_least(settings, background.LONG_SMOOTHING)
    if noise.colour * noise.excess_variance < variance * noise.per_sample**0.5:
        return False
    parts = []
    for scene in map(replace, scenes):
        background.fit_background(scene, smooth_settings)
        parts.append(local_variance.matched(scene, smooth_settings)[scene.valid > 0])
    scores = np.concatenate(parts)
    limit = 6 * np.median(np.abs(scores))
    scores = scores.clip(-limit, limit)
    skew = np.mean((scores - scores.mean()) ** 3) / (scores.std() ** 3 + 1e-30)
    return bool((skew if settings.nonneg else abs(skew)) > 0.2)


def _description_length(
    scenes: Sequence[Scene], yardsticks: Sequence[Scene], widths: np.ndarray
) -> float:
    """−2 log-likelihood of all but the sources, as noise whose spectrum may change by the patch.

    The `yardsticks` weigh the samples, and must be the same for all that are compared.
    """
    shape = np.array(scenes[0].data.shape)
    sides = shape // np.maximum(shape // (_PATCH * in_three(widths, 1)), 1).astype(int)
    radii = np.sqrt(sum(waves**2 for waves in np.ix_(*(np.arange(n) / n for n in sides))))
    bands = np.unique((_BANDS * radii).astype(int), return_inverse=True)[1].ravel()
    members = np.eye(bands.max() + 1)[bands]
    length = 0.0
    counts = members.sum(0)
    cut = np.c_[shape // sides, sides]
    for scene, yardstick in zip(scenes, yardsticks, strict=True):
        roots = yardstick.standardized()[1]
        rest = scene.residual * roots + scene.background * np.sqrt((roots**2).mean())
        patches = (
            rest[tuple(map(slice, cut.prod(1)))].reshape(cut.ravel()).transpose(0, 2, 4, 1, 3, 5)
        )
        power = fft.dctn(patches.astype(float), axes=(3, 4, 5), norm="ortho") ** 2
        power = power.reshape(-1, len(bands)) @ members
        length += (np.log(power / counts + 1e-30) @ counts).sum()
    return length


def _flat_sources(scenes: Sequence[Scene], psf: Psf) -> int:
    """How many sources lie where the data has almost none of the curvature that they would make.

    A source beyond the border shows too little of its curvature to be judged.
    """
    narrow, wide = ([bell(factor * width) for width in psf.widths] for factor in (0.5, 1.0))
    unit = np.pad(psf.pixels, 4)
    count = 0
    own = np.abs(filtered(unit, narrow) - filtered(unit, wide)).max()
    for scene in scenes:
        light = np.where(scene.valid > 0, scene.data - scene.background, scene.model)
        detail = filtered(light, narrow) - filtered(light, wide)
        positions = scene.sources["position"]
        depths = np.minimum(positions, np.subtract(detail.shape, 1) - positions)
        inner = scene.sources[(depths[:, -psf.ndim :] >= 0).all(1)]
        seen = ndimage.map_coordinates(detail, inner["position"].T, order=1, mode="nearest")
        count += int(np.sum(np.abs(seen) < _FLAT * own * np.abs(inner["amplitude"])))
    return count


def explains_more(crowd: Sequence[Scene], sparse: Sequence[Scene], settings: Settings) -> bool:
    """Whether the first explanation of some windows is briefer than the second, and no carpet."""
    widths = settings.psf.widths
    sparse = sparse[: len(crowd)]
    before, after = (sum(len(scene.sources) for scene in own) for own in (sparse, crowd))
    if _density(crowd, settings.psf) < _HARDLY_DENSE:
        return False
    # Some sources of a true crowd are flat by chance, and more of those that only it can find.
    if _flat_sources(crowd, settings.psf) > 0.06 * after + 0.15 * max(after - before, 0):
        return False
    gain = _description_length(sparse, crowd, widths) - _description_length(crowd, crowd, widths)
    # A crowd takes longer, so it must win clearly, unless peaks would fail in a denser frame.
    margin = -_MARGIN if _density(crowd, settings.psf) > _VERY_DENSE else _MARGIN
    # A source's amplitude and place take about this much to describe.
    return gain > (4 + 5 * len(widths)) * (after - before) + margin
