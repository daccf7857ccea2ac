"""Telling a crowd of sources from a structured background.

No peak stands out in either, and enough sources can imitate any background. So the two
explanations are compared by how briefly they describe the data.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from torchrecon.pipeline.cells import bell, filtered
from torchrecon.pipeline.instrument import Settings
from torchrecon.pipeline.scene import Scene
from torchrecon.pipeline.sources import in_three
from torchrecon.pipeline.stages import background, clutter

# Sources in a cell of one width along each axis, by the number of axes, from which they overlap.
_DENSE = {2: 0.012, 3: 0.003}
# A spectrum holds for a patch of this many widths, and has this many bands up to half a cycle.
_PATCH, _BANDS = 10, 8
# The χ² by which a crowd must win, since it takes longer.
_MARGIN = 50
# Sources fall at random, while a carpet that imitates a background is laid evenly.
_CARPET = 0.72


def may_be_crowded(scenes: Sequence[Scene], settings: Settings) -> bool:
    """Whether many sources were found, or many more may be left."""
    psf = settings.psf
    room = sum(float(scene.valid.sum()) for scene in scenes) / np.prod(psf.widths)
    is_dense = sum(len(scene.sources) for scene in scenes) > _DENSE[psf.ndim] * room
    # A supple background leaves more of white noise than a stiff one.
    is_supple = background.no_suppler_than(settings, background.STIFF) is not settings
    return bool(is_dense) or leaves_light(scenes, settings, 8 if is_supple else 2)


def leaves_light(scenes: Sequence[Scene], settings: Settings, variance: float) -> bool:
    """Whether this many times the white noise is left, and leans to the sources' side."""
    noise, stiff = settings.instrument.noise, background.no_suppler_than(settings, background.STIFF)
    if noise.colour * noise.clutter < variance * noise.per_sample**0.5:
        return False
    parts = []
    for scene in map(replace, scenes):
        background.fit_background(scene, stiff)
        parts.append(clutter.matched(*scene.weighed(), stiff)[scene.valid > 0])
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
    members, length = np.eye(bands.max() + 1)[bands], 0.0
    counts, cut = members.sum(0), np.c_[shape // sides, sides]
    for scene, yardstick in zip(scenes, yardsticks, strict=True):
        residual, weights = scene.weighed()[0], yardstick.weighed()[1]
        rest = residual * np.sqrt(weights * scene.valid) + scene.background * np.sqrt(
            weights.mean()
        )
        patches = (
            rest[tuple(map(slice, cut.prod(1)))].reshape(cut.ravel()).transpose(0, 2, 4, 1, 3, 5)
        )
        power = fft.dctn(patches.astype(float), axes=(3, 4, 5), norm="ortho") ** 2
        power = power.reshape(-1, len(bands)) @ members
        length += (np.log(power / counts + 1e-30) @ counts).sum()
    return length


def _graininess(scenes: Sequence[Scene], settings: Settings) -> float:
    """The fine detail in the fainter half of the sources, over what random places would give."""
    psf, detail, expected = settings.psf, 0.0, 1e-30
    narrow, wide = ([bell(factor * width) for width in psf.widths] for factor in (0.5, 1.0))
    unit = np.pad(psf.pixels, 4)
    energy = float(((filtered(unit, narrow) - filtered(unit, wide)) ** 2).sum())
    for scene in scenes:
        sources = scene.sources[np.argsort(np.abs(scene.sources["amplitude"]))]
        sources = sources[: len(sources) // 2]
        sources["shape"] = sources["usual_shape"]
        faint = replace(scene, model=scene.model.copy(), doubt=scene.doubt.copy())
        faint.replace(sources, settings.instrument)
        detail += ((filtered(faint.model, narrow) - filtered(faint.model, wide)) ** 2).sum()
        expected += energy * (sources["amplitude"] ** 2).sum()
    return float(detail / expected)


def explains_more(crowd: Sequence[Scene], sparse: Sequence[Scene], settings: Settings) -> bool:
    """Whether the first explanation of some windows is briefer than the second."""
    widths, sparse = settings.psf.widths, sparse[: len(crowd)]
    before, after = (sum(len(scene.sources) for scene in own) for own in (sparse, crowd))

    if after > 1.2 * before and _graininess(crowd, settings) < _CARPET:
        return False
    gain = _description_length(sparse, crowd, widths) - _description_length(crowd, crowd, widths)
    # A source's amplitude and place take about this much to describe.
    return gain > (4 + 5 * len(widths)) * (after - before) + _MARGIN
