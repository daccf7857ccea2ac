"""Pairs too close to show in their shape, told by their brightness.

In a crowded frame, the count of neighbours at a distance that is resolved says how many pairs hide
at distances that are not. The frame's own amplitudes then say which sources those are: the ones
that are likelier as a sum of two than as one.
"""

import math
from functools import cache

import numpy as np

from torchrecon.ops.cpu.runtime import kernel, vectorized
from torchrecon.pipeline.common.grouping import close_pairs
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.sources import Flag, add_flag, in_three, joined, without

# In widths: nearer pairs may hide, and the ring out to the second distance counts neighbours.
_HIDDEN = 1.3
_RING = 2.3
# The ring's count is short of its own hidden pairs, and neighbours crowd in rather than out.
_CLUSTERING = 2.0
_FEWEST_SOURCES = 30
_FEWEST_NEIGHBOURS = 8
# The least blur of the amplitudes' histogram, as a share of an amplitude.
_BANDWIDTH = 0.08
_BINS = 128
_TURNS = 5
_SUREST = 0.95
_WIDEST = (_BINS - 1) * _BANDWIDTH / 2
# A blended neighbour fainter than this share of the other is no reason to halve a source.
_FAINTEST = 0.25
# How far from the pair's centre its members typically are, and may be put, in widths.
_SCATTER = 0.3
_FARTHEST = 0.5


def _hidden_share(sources: np.ndarray, widths: np.ndarray) -> float:
    """The share of the sources that are really pairs."""
    ndim = len(widths)
    places = sources["position"][:, -ndim:] / widths
    first, second = places[close_pairs(places, _RING).T]
    near = np.count_nonzero(((first - second) ** 2).sum(1) <= _HIDDEN**2)
    within = len(first)
    if within - near < _FEWEST_NEIGHBOURS:
        return 0.0
    expected = (within - near) * _HIDDEN**ndim / (_RING**ndim - _HIDDEN**ndim)
    return min(max(_CLUSTERING * (expected - near) / len(sources), 0.0), 0.4)


@cache
def _tables(step: float) -> tuple[np.ndarray, ...]:
    """For two bins of logarithms: their blur, the bin of their sum, and whether they are alike."""
    grid = step * np.arange(_BINS)
    apart = np.abs(grid[:, None] - grid)
    sums = np.rint(np.logaddexp.outer(grid, grid) / step).astype(int).clip(max=_BINS - 1)
    blur = np.exp(-((apart / max(_BANDWIDTH, step)).clip(max=12) ** 2) / 2)
    return blur, sums, apart < -np.log(_FAINTEST)


@vectorized
def _dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@kernel
def _chance_by_bin(
    seen: np.ndarray, share: float, blur: np.ndarray, sums: np.ndarray, are_alike: np.ndarray
) -> np.ndarray:
    """For a histogram of sum 1, by estimating in turn those of the single sources and the pairs."""
    (filled,) = seen.nonzero()
    chance = np.zeros(_BINS)
    single = np.empty(_BINS)
    for _ in range(_TURNS):
        total = 0.0
        for i in filled:
            single[i] = seen[i] * (1 - chance[i])
            total += single[i]
        double = np.zeros(_BINS)
        for i in filled:
            for j in filled:
                double[sums[i, j]] += single[i] * single[j] * are_alike[i, j]
        for i in filled:
            pairs = _dot(blur[i], double) / total**2
            chance[i] = min(share * pairs / _dot(blur[i], seen), _SUREST)
    return chance


def pair_chance(sources: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Each positive source's probability of being two."""
    if len(sources) < _FEWEST_SOURCES or not (share := _hidden_share(sources, widths)):
        return np.zeros(len(sources))
    logs = np.log(sources["amplitude"])
    logs -= logs.min()
    step = _BANDWIDTH / 2 * 2 ** max(math.ceil(math.log2((logs.max() + 1) / _WIDEST)), 0)
    bins = np.rint(logs / step).astype(int)
    seen = np.bincount(bins, minlength=_BINS) / len(bins)
    return _chance_by_bin(seen, share, *_tables(step))[bins]


def split_hidden_pairs(sources: np.ndarray, settings: Settings) -> np.ndarray:
    """Halve the sources that are likelier two than one, and widen the errors of all that may be."""
    if not settings.nonneg:
        return sources
    widths = settings.psf.widths
    chance = pair_chance(sources, widths)
    sources = joined(sources)
    is_pair = (chance > 0.5) & (sources["is_extended"] == 0)
    scatter = _SCATTER * np.outer(np.where(is_pair, 1, 0.6 * chance**0.5), in_three(widths, 0))
    sources["position_error"] = np.hypot(sources["position_error"], scatter)
    if not is_pair.any():
        return sources
    first = sources.compress(is_pair)
    add_flag(first, Flag.SPLIT)
    first["own_shape"] = first["shape"]
    first["amplitude"] /= 2
    first["significance"] /= 2
    first["amplitude_error"] = np.hypot(first["amplitude_error"], _SCATTER * first["amplitude"])
    length = np.linalg.norm(first["half_pair"] / in_three(widths, 1), axis=1, keepdims=True)
    shift = first["half_pair"] * np.minimum(1, _FARTHEST / length)
    second = joined(first)
    first["position"] -= shift
    second["position"] += shift
    return joined(without(sources, is_pair), first, second)
