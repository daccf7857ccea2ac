"""The short way for the plain frames of a long movie: points of one shape, over white noise.

It takes several frames at once. A frame whose residual shows anything else takes the full stages.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import spatial

from torchrecon.pipeline.common import background
from torchrecon.pipeline.common.filters import bell, filtered
from torchrecon.pipeline.images import deblend, psf_fit
from torchrecon.pipeline.images.compiled import patches, points
from torchrecon.pipeline.images.compiled.patches import BEFORE, LEEWAY, MARGIN, PHASES, TABLED
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.sources import SOURCE

# For each fit of the background, the most rounds of the sources: in a sparse movie and in a crowd.
_SPARSE = (1, 4)
_CROWDED = (1, 1, 1, 1, 4)
_LOWERINGS = 4
# The room in a frame's list, in sources a pixel.
_DENSEST = 0.07
# Over the threshold, the score that the residual may reach; and how far its variance may be off.
_HIGHEST = 1.1
_OFF = 0.12
# In deviations of the noise: the brightest sample that float32 can fit.
_BRIGHTEST = 1e5
# The variance of the margin, which is so high that it has no weight.
_UNSEEN = 1e18
# The room that stays free at the end of a list.
_SPARE = 8
# The reach of a group in widths. For each member it must differ from one wide source by this
# share of its energy, and this χ².
_GROUP = 3.6
_ALIKE = 0.02
_UNLIKE = 60.0


class Outcome(NamedTuple):
    """Of some frames, in the data's units."""

    sources: list[np.ndarray]
    background: np.ndarray
    variances: np.ndarray  # of the noise, at each frame's mean background
    is_plain: np.ndarray  # whether the rest holds for that frame


def _may_hold_a_blob(sources: np.ndarray, widths: np.ndarray) -> bool:
    """Whether three or more neighbours, taken as Gaussians, look much like a single one."""
    places = sources["place"][:, 1:] / widths
    close = spatial.cKDTree(places).query_pairs(_GROUP, output_type="ndarray")
    links = np.bincount(close.ravel())
    if links.max(initial=0) > 3:
        return True
    for centre in np.flatnonzero(links > 1):
        members = np.unique(close[(close == centre).any(1)])
        shares = sources["amplitude"][members] / sources["amplitude"][members].sum()
        at = places[members] - shares @ places[members]
        own = shares @ np.exp(-((at[:, None] - at) ** 2).sum(2) / 4) @ shares / 2
        spreads = np.array([0.7, 1, 1.3])[:, None, None] * (at.T * shares @ at)
        both = 2 * np.eye(2) + spreads
        shared = np.exp(-((at @ np.linalg.inv(both)) * at).sum(2) / 2) @ shares
        likeness = shared**2 * np.linalg.det(both + spreads) ** 0.5 / (np.linalg.det(both) * own)
        strength = 2 * own * sources["significance"][members].sum() ** 2
        if 1 - likeness.max() < (len(members) - 2) * (_ALIKE + _UNLIKE / strength):
            return True
    return False


@dataclass(frozen=True)
class PlainFit:
    settings: Settings
    at_once: int  # frames

    @cached_property
    def _table(self) -> np.ndarray:
        psf = self.settings.psf
        phases = (np.arange(PHASES) + 0.5) / PHASES - 0.5
        offsets = np.arange(TABLED) - BEFORE - LEEWAY - phases[:, None]
        parts = [psf.sample([offsets.ravel()] * 2, slope) for slope in (None, 0, 1)]
        table = (np.stack(parts) * np.array([1, -1, -1])[:, None, None]).astype(np.float32)
        table[np.abs(table) < 1e-7 * psf.peak] = 0  # their products would be denormal, and slow
        return table.reshape(3, PHASES, TABLED, PHASES, TABLED).transpose(1, 3, 0, 2, 4).ravel()

    @cached_property
    def _taps(self) -> np.ndarray:
        widths = self.settings.psf.widths
        reach = math.ceil(2.2 * widths.max())
        taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / widths[:, None]) ** 2)
        return (taps / np.linalg.norm(taps, axis=1, keepdims=True)).astype(np.float32)

    def _tools(self, shape: tuple[int, ...], gain: float) -> tuple[patches.Bench, points.Search]:
        instrument = self.settings.instrument
        psf = self.settings.psf
        height, width = shape
        stride = width + MARGIN
        threshold = self.settings.threshold
        images = np.zeros((5, (height + 2 * MARGIN + 1) * stride), np.float32)
        above, quiet, residual = images[:3]
        scratch = images[3:]
        quiet[:] = _UNSEEN
        bench = patches.Bench(
            table=self._table,
            above=above,
            quiet=quiet,
            residual=residual,
            stride=stride,
            height=height,
            width=width,
            reach=min(math.ceil(3 * psf.widths[0]), BEFORE),
            sigma=float(psf.widths.mean()),
            gain=gain,
            psf_error=2 * float(instrument.blur.psf_error.max()) / psf.peak,
            rows=np.zeros((patches.ROWS + 1) * patches.AREA, np.float32),
            factor=np.zeros((3 * patches.LARGEST + 2, 3 * patches.LARGEST + 3)),
        )
        return bench, points.Search(
            source=threshold**2,
            deblend=float(psf_fit.penalties_at(instrument.camera.cover, threshold)[0]),
            taps=self._taps,
            norm=float(np.linalg.norm(psf.pixels)),
            groups=np.zeros((2, patches.LARGEST, 3)),
            members=np.zeros(patches.LARGEST + 1, np.int64),
            scratch=scratch,
        )

    def _first_background(self, data: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """In a crowd it is lowered, by leaving out what stands above it."""
        level = background.smoothed(np.zeros_like(data), data, np.ones_like(data), lengths)
        if self.settings.instrument.is_crowded:
            smooth = filtered(data, lines := [bell(0.7 * w) for w in self.settings.psf.widths])
            smooth /= filtered(np.ones_like(data[:1]), lines)
            for _ in range(_LOWERINGS):
                weights = (smooth < level + 0.7).astype(np.float32)
                level = background.smoothed(level, data - level, weights, lengths)
        return level

    def __call__(self, frames: np.ndarray) -> Outcome:
        starts = range(0, len(frames), self.at_once)
        sources, *rest = zip(
            *(self._fit(frames[n : n + self.at_once]) for n in starts), strict=True
        )
        return Outcome([each for own in sources for each in own], *map(np.concatenate, rest))

    def _in_deviations(self, frames: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Fill `data`, and return which frames have neither a missing nor a saturated sample."""
        instrument = self.settings.instrument
        flat = frames.reshape(len(frames), -1)
        level = instrument.camera.level
        unit = instrument.camera.variance**0.5
        lowest = flat.min(1)
        highest = flat.max(1)
        is_whole = np.isfinite(lowest) & (highest < instrument.ceiling)
        is_whole &= (highest - level < _BRIGHTEST * unit) & (level - lowest < _BRIGHTEST * unit)
        with np.errstate(over="ignore", invalid="ignore"):
            dtype = np.result_type(frames, np.float32)
            np.subtract(frames, level, data, casting="unsafe", dtype=dtype)
            data *= np.float32(1 / unit)
        data[~is_whole] = 0
        return is_whole

    def _leaves_only_noise(self, notes: np.ndarray, samples: int) -> np.ndarray:
        variance = notes[:, points.VARIANCE] / (1 - 3 * notes[:, points.COUNT] / samples)
        return (
            (np.abs(variance - 1) < _OFF + 6 / samples**0.5)
            & (notes[:, points.HIGHEST] < _HIGHEST * self.settings.threshold)
            & (notes[:, points.WILDEST] == 0)
        )

    def _fit(self, frames: np.ndarray) -> Outcome:
        instrument = self.settings.instrument
        count = len(frames)
        samples = frames[0].size
        camera = instrument.camera
        noise = instrument.noise
        unit = camera.variance**0.5
        lengths = np.r_[0, instrument.smoothing]
        data, residual, weights = images = np.empty((3, *frames.shape), np.float32)
        is_plain = self._in_deviations(frames, data)
        slope = np.float32(noise.slope / unit)
        variance_line = np.array([1, slope, 0.1], np.float32)  # its start, slope and floor
        tools = self._tools(frames.shape[1:], noise.gain / unit)
        room = int(_DENSEST * samples)
        lists = np.empty((count, points.FACTS, room + _SPARE))
        notes = np.zeros((count, 4))
        level = self._first_background(data, lengths)
        plan = _CROWDED if instrument.is_crowded else _SPARSE
        for turn, rounds in enumerate((*plan, plan[-1])):
            is_extra = turn == len(plan)  # only for a peak that is left over
            if is_extra and notes[:, points.HIGHEST].max() < _HIGHEST * self.settings.threshold:
                break
            if turn:
                level = background.smoothed(level, residual, weights, lengths)
            points.refine(images, level, variance_line, *tools, lists, notes, rounds)
        counts = notes[:, points.COUNT].astype(int)
        is_plain &= self._leaves_only_noise(notes, samples) & (counts < room)
        sources = [self._as_sources(own[:, :n], unit) for own, n in zip(lists, counts, strict=True)]
        if not instrument.is_crowded:
            is_plain &= [not _may_hold_a_blob(own, self.settings.psf.widths) for own in sources]
        light = level.reshape(count, -1)[:, ::7].mean(1)
        variances = camera.variance * notes[:, points.VARIANCE] * (1 + slope * light)
        level = level.astype(np.result_type(frames, np.float32), copy=False)
        level *= unit
        level += camera.level
        return Outcome(sources, level, variances.clip(0), is_plain)

    def _as_sources(self, found: np.ndarray, unit: float) -> np.ndarray:
        settings = self.settings
        sources = np.zeros(found.shape[1], SOURCE)
        for name, row in (
            ("place", points.Y),
            ("place_error", points.Y_ERROR),
            ("half_pair", points.HALF_Y),
        ):
            sources[name][:, 1:] = found[row : row + 2].T
        sources["amplitude"] = unit * found[points.AMPLITUDE]
        sources["amplitude_error"] = unit * found[points.AMPLITUDE_ERROR]
        sources["significance"] = found[points.SIGNIFICANCE]
        if settings.least_significance:
            sources = sources[sources["significance"] >= settings.least_significance]
        is_crowded = settings.instrument.is_crowded
        return deblend.split_hidden_pairs(sources, settings.psf.widths) if is_crowded else sources
