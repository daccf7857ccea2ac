"""The width and the sign of the typical spot, before any source is fitted.

Each maximum over place and scale of the scale-normalised Laplacian of Gaussian (Lindeberg) has one
vote, however bright it is. Noise and texture make as many dark spots as bright ones, so each dark
one cancels a vote.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from torchrecon.ops.cpu.runtime import kernel
from torchrecon.pipeline.common.filters import bell, filtered
from torchrecon.pipeline.common.masking import saturated
from torchrecon.pipeline.common.mesh import Mesh, mesh_of, pool, resized
from torchrecon.pipeline.model.scene import Scene

# The ladder of scales, in samples. A window must be this many times longer than a scale.
_RATIO = 1.35
_SCALES = 0.45 * _RATIO ** np.arange(12)
_ROOM = 6
# Chance is measured over a Gaussian window of this many scales, on cells of about that size.
_WINDOW = 5.0
# A vote starts where chance ends, but not below this many deviations, and is whole at one more.
_LEAST_SCORE = 4.0
# A saturated spot looks too wide, so it has this share of a vote.
_SATURATED = 0.2
# The logarithms of the widths on which votes are counted, and the blur of each vote.
_LOGS = np.linspace(np.log(0.4), np.log(12), 200)
_BANDWIDTH = 0.13
_CHANCE_BLUR = 0.4 / (_LOGS[1] - _LOGS[0])
# Nothing real is narrower than the PSF, so a vote at half the width counts 2^this times as much.
_NARROWNESS = 1.5
# A given width has this many votes, and those within these logarithms of it count so much more.
_GIVEN_VOTES = 2.0
_BELOW_GIVEN = 0.35
_ABOVE_GIVEN = 0.2
_GIVEN_FACTOR = 6.0
# With fewer votes than this there is no width.
_FEWEST = 0.7


class Votes(NamedTuple):
    """At each width, the number of spots of about that width."""

    bright: np.ndarray
    dark: np.ndarray

    def of_sources(self, nonneg: bool) -> np.ndarray:
        """Less the opposite votes, which are smoothed so that their chance does not move a mode."""
        opposite = ndimage.gaussian_filter1d([self.dark, self.bright], _CHANCE_BLUR)
        bright, dark = (np.array(self) - opposite).clip(0)
        return bright if nonneg else np.maximum(bright, dark)

    @property
    def are_dark(self) -> bool:
        return bool(self.dark.max() > 2 * max(_FEWEST, self.bright.max()))


def _middle(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def _median_filtered(planes: np.ndarray) -> np.ndarray:
    """Over 3×3 samples, by sorting the columns: far quicker than SciPy's."""
    padded = np.pad(planes, [(0, 0), (1, 1), (1, 1)], "edge")
    rows = padded[:, :-2], padded[:, 1:-1], padded[:, 2:]
    lows, middles, highs = (
        (each[..., :-2], each[..., 1:-1], each[..., 2:])
        for each in (np.min(rows, 0), _middle(*rows), np.max(rows, 0))
    )
    return _middle(np.max(lows, 0), _middle(*middles), np.min(highs, 0))


def _responses(planes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """−scale² · ∇² of each plane under a Gaussian of each scale, with the scales first."""
    rows, columns = (np.pi * np.arange(n, dtype=np.float32) / n for n in planes.shape[-2:])
    squares = scales.astype(np.float32)[:, None, None] ** 2 * (rows[:, None] ** 2 + columns**2)
    # The limit keeps the numbers normal, since subnormal ones are slow.
    filters = squares * np.exp(-squares.clip(max=60) / 2)
    spectra = filters[:, None] * fft.dctn(planes, axes=(-2, -1))
    return fft.idctn(spectra, axes=(-2, -1), overwrite_x=True)


@kernel
def _sides(response: np.ndarray, valid: np.ndarray, mesh: Mesh) -> np.ndarray:
    """In each cell, the sums of the squares below 0 and above, and the count of valid samples."""
    lows, count = pool(np.minimum(response, 0) ** 2, valid, mesh)
    highs, _ = pool(np.maximum(response, 0) ** 2, valid, mesh)
    return np.stack((lows, highs, count))


def _deviations(
    response: np.ndarray, known: np.ndarray, scale: float, least: float
) -> list[np.ndarray]:
    """Those that bright and dark spots must stand out from: each that of the opposite side."""
    shape = response.shape
    mesh = mesh_of(shape, (3.0, _WINDOW * scale, _WINDOW * scale))
    sums = _sides(response.ravel(), known.ravel(), mesh)
    *sides, count = filtered(sums, [bell(0.5), bell(1.0), bell(1.0)])
    deviations = (np.sqrt(2 * side / (count + 1e-9) + least) for side in sides)
    maps = [resized(each, shape) for each in deviations]
    # Beyond the middle of the outermost cells they are unknown, so no spot there has a vote.
    rows, columns = np.ceil(mesh.sides[1:] / 2 - 0.5).astype(int).clip(1)
    for each in maps:
        each[:, :rows] = each[:, -rows:] = each[..., :columns] = each[..., -columns:] = np.inf
    return maps


@kernel
def _spots(responses: np.ndarray, level: int, scores: np.ndarray, sign: float) -> np.ndarray:
    """Rows of the exact level, the score and the flat index of each maximum scoring above 0."""
    _, depth, height, width = responses.shape
    (candidates,) = (scores.reshape(-1) > 0).nonzero()
    spots = np.empty((len(candidates), 3))
    count = 0
    for i in candidates:
        z0, y0, x0 = i // (height * width), i // width % height, i % width
        own = sign * responses[level, z0, y0, x0]
        is_top = own > 0
        for k in (level, level - 1, level + 1):
            for z in range(max(z0 - 1, 0), min(z0 + 2, depth) * is_top):
                for y in range(max(y0 - 1, 0), min(y0 + 2, height)):
                    for x in range(max(x0 - 1, 0), min(x0 + 2, width)):
                        is_top &= sign * responses[k, z, y, x] <= own
        if is_top:
            below = sign * responses[level - 1, z0, y0, x0]
            above = sign * responses[level + 1, z0, y0, x0]
            spots[count, 0] = level + (above - below) / (2 * (2 * own - below - above) + 1e-30)
            spots[count, 1] = scores[z0, y0, x0]
            spots[count, 2] = i
            count += 1
    return spots[:count]


def _blurred(logs: np.ndarray) -> np.ndarray:
    """One vote at each of some widths, of shape (widths counted, votes)."""
    return np.exp(-0.5 * (np.abs(_LOGS[:, None] - logs) / _BANDWIDTH).clip(max=12) ** 2)


def _vote_weights(scene: Scene) -> np.ndarray:
    """Of a maximum at each sample. The corners of a saturated patch look like narrow spots."""
    is_saturated = saturated(scene)
    if not is_saturated.any():
        return scene.valid
    depths = ndimage.distance_transform_edt(is_saturated)
    is_middle = is_saturated & (depths > ndimage.maximum_filter(depths, 5) - 0.5)
    return scene.valid * ~ndimage.maximum_filter(is_saturated, 3) + _SATURATED * is_middle


def count_votes(scene: Scene, depth: float, surveyed: int) -> Votes:
    """Of a scene with no sources yet. `depth` is the σ of a volume's spots along z, or else 0.

    The more samples are `surveyed` in all, the further a spot must stand out.
    A spot must also stand out after a median filter, as single photons and bad pixels do not.
    """
    is_known = (scene.valid > 0) | (scene.data >= scene.ceiling)
    planes = np.where(is_known, scene.data, scene.background)
    known = is_known.astype(np.float32)
    weights = _vote_weights(scene)
    both = [planes, _median_filtered(planes)]
    if depth:
        both = [ndimage.gaussian_filter1d(each, depth, 0) for each in both]
    scales = _SCALES[: np.searchsorted(_SCALES, min(planes.shape[-2:]) / _ROOM) + 1]
    responses = _responses(both[0], scales)
    votes = Votes(np.zeros(len(_LOGS)), np.zeros(len(_LOGS)))
    for level, robust in enumerate(_responses(both[1], scales[1:-1]), 1):
        deviations = _deviations(robust, known, scales[level], 0.01 * scene.least_variance)
        chance = max(math.sqrt(2 * math.log1p(surveyed / scales[level] ** 2)), _LEAST_SCORE)
        for sign, deviation, counts in zip((1.0, -1.0), deviations, votes, strict=True):
            levels, scores, indices = _spots(
                responses, level, sign * robust / deviation - np.float32(chance), sign
            ).T
            shares = scores.clip(max=1) * weights.take(indices.astype(int))
            counts += _blurred(np.log(_SCALES[0] * _RATIO**levels)) @ shares
    return votes


def votes_at(counts: np.ndarray, width: float) -> float:
    return float(np.interp(np.log(width), _LOGS, counts))


def typical_width(counts: np.ndarray, given: float | None) -> float | None:
    """The narrowest well-filled mode of some `Votes.of_sources`, with a given width as a prior."""
    prior = np.exp(-_NARROWNESS * _LOGS)
    if given:
        counts = counts + _GIVEN_VOTES * _blurred(np.log([given]))[:, 0]
        offsets = _LOGS - np.log(given)
        spreads = np.where(offsets < 0, _BELOW_GIVEN, _ABOVE_GIVEN)
        prior *= 1 + _GIVEN_FACTOR * np.exp(-0.5 * (offsets / spreads) ** 2)
    if counts.max() < _FEWEST:
        return None
    best = _LOGS[np.argmax((counts - _FEWEST / 2) * prior)]
    # The prior shifts even a sharp mode, through the blur of its votes.
    return float(np.exp(best + _NARROWNESS * _BANDWIDTH**2))
