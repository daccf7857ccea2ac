"""A sweep over a frame's sources: fit each with its neighbours, and try other explanations.

The explanations of one spot are nothing, a point source, an extended source, and two or three
point sources. The one with the least cost plus price wins.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import inline, kernel
from torchrecon.pipeline.compiled.groups import Freedom, Local, Window, distance, fit, newton
from torchrecon.pipeline.compiled.stamps import Stamp
from torchrecon.pipeline.compiled.windows import Field, Grid, enter, neighbours, window_of
from torchrecon.pipeline.sources import (
    AMPLITUDE,
    AMPLITUDE_ERROR,
    DEPTH,
    HALF_PAIR,
    IS_EXTENDED,
    OWN_SHAPE,
    OWN_SHAPE_ERROR,
    PLACE,
    SHAPE,
    SHEAR,
    SIGNIFICANCE,
    SIZE,
    STRETCH,
    USUAL_SHAPE,
    X,
    Y,
    Z,
)

# Sources within this many widths are a pair.
_PAIRED = 2.0
_STEPS, _TRIAL_STEPS = np.int64(5), np.int64(10)
# An explanation is tried where a change of shape promises this share of its price.
_PROMISE = 0.2
# A source that is this much longer than usual is tried as a pair in any case.
_LONG = 0.2


class Prices(NamedTuple):
    """The χ² that each claim must explain."""

    source: float
    companion: float  # a second source within a spot that is there anyway
    extent: float  # a shape that the instrument does not make


class Verdict(NamedTuple):
    """What a fit says of its first source."""

    alone: float  # the χ² that it would explain with no neighbours
    boost: float  # the factor on that for the shot noise that it brings itself
    promise: float  # the fall in cost if its shape were free
    length: float  # the logarithm of its length over the usual


@inline
def _make_point(source: np.ndarray) -> None:
    source[IS_EXTENDED] = 0
    for mode in range(4):
        source[SHAPE + mode] = source[USUAL_SHAPE + mode]


@inline
def _unusual(source: np.ndarray, column: int) -> float:
    return source[OWN_SHAPE + column - SHAPE] - source[USUAL_SHAPE + column - SHAPE]


@inline
def _point_to_halves(source: np.ndarray, stamp: Stamp) -> float:
    """Write where two points would make the source's own shape, and return its length."""
    stretch, shear = _unusual(source, np.int64(STRETCH)), _unusual(source, np.int64(SHEAR))
    length = _unusual(source, np.int64(SIZE)) + math.hypot(stretch, shear)
    angle = math.atan2(shear, stretch) / 2
    z, y, x = (0.0, math.cos(angle), math.sin(angle)) if stamp.ndim > 1 else (0.0, 0.0, 1.0)
    depth = _unusual(source, np.int64(DEPTH))
    if stamp.ndim == 3 and depth > length:
        z, y, x, length = 1.0, 0.0, 0.0, depth
    half = math.sqrt(min(max(math.exp(2 * length) - 1, 0.01), 4.0))
    source[HALF_PAIR] = half * z * stamp.widths[0]
    source[HALF_PAIR + 1] = half * y * stamp.widths[1]
    source[HALF_PAIR + 2] = half * x * stamp.widths[2]
    return length


@kernel
def _assess(
    group: np.ndarray, local: Local, window: Window, field: Field, stamp: Stamp, freedom: Freedom
) -> Verdict:
    """Write the first source's errors, own shape and significance."""
    source, count = group[0], len(freedom.columns)
    held = newton(group, local, freedom, 1e-9, np.int64(1 + stamp.ndim))[0]
    was_extended, source[IS_EXTENDED] = source[IS_EXTENDED], 1
    free, promise = newton(group, local, freedom, 1e-9, count)
    source[IS_EXTENDED] = was_extended
    for i in range(count):
        column = freedom.columns[i]
        if column < SHAPE:
            source[AMPLITUDE_ERROR + column] = math.sqrt(held[1 + i, i])
            continue
        mode = column - SHAPE
        source[OWN_SHAPE + mode] = source[column] + min(max(free[0, i], -0.5), 0.5)
        source[OWN_SHAPE_ERROR + mode] = math.sqrt(free[1 + i, i])
        offset = source[column] - source[USUAL_SHAPE + mode]
        spread = freedom.spreads[int(was_extended), mode]
        promise += (offset / spread) ** 2 - (offset / freedom.spreads[1, mode]) ** 2
    shape, gain = field.residual.shape, field.variance.gain
    z, y = min(max(round(source[Z]), 0), shape[0] - 1), min(max(round(source[Y]), 0), shape[1] - 1)
    x = min(max(round(source[X]), 0), shape[2] - 1)
    quiet = max(
        field.variance.least, field.variance.base + field.variance.slope * field.background[z, y, x]
    )
    strength = lighter = bare = 1e-30
    for i in range(len(window.root)):
        signal, root = source[AMPLITUDE] * local.image[i], window.root[i]
        # Poisson's likelihood ratio is close to χ² with a third of the source's own variance.
        shot = gain * max(signal / root, 0.0)
        strength += signal * signal
        lighter += signal * signal / (1 - 2 / 3 * min(shot * root * root, 1.0))
        bare += (signal / root) ** 2 / (field.clutter[z, y, x] * quiet + shot / 3)
    source[SIGNIFICANCE] = math.sqrt(bare)
    excess = max(source[SIZE] - source[USUAL_SHAPE], 0.0) * was_extended
    alone = min(lighter, bare * math.exp(-field.width_power * excess))
    return Verdict(alone, lighter / strength, promise, _point_to_halves(source, stamp))


@kernel
def _without_first(group: np.ndarray, stamp: Stamp) -> tuple[np.ndarray, bool]:
    """The others, and whether the nearest was close enough to take over the first's light."""
    first, rest = group[0], group[1:].copy()
    if len(rest) == 0 or first[AMPLITUDE] * rest[0, AMPLITUDE] < 0:
        return rest, False
    if distance(first, rest[0], stamp) > _PAIRED:
        return rest, False
    rest[0, AMPLITUDE] += first[AMPLITUDE]
    for column in range(PLACE, PLACE + 3):
        rest[0, column] += (first[column] - rest[0, column]) * first[AMPLITUDE] / rest[0, AMPLITUDE]
    return rest, True


@inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for column in range(len(source)):
        target[column] = source[column]


@kernel
def _first_halved(group: np.ndarray, stamp: Stamp) -> np.ndarray:
    """The group with its first source as two points, the second of them last."""
    more, half = np.empty((len(group) + 1, group.shape[1])), 0.0
    for k in range(len(more)):
        _copy(group[k % len(group)], more[k])
    for axis in range(3):
        half += (group[0, HALF_PAIR + axis] / stamp.widths[axis]) ** 2
    for k, side in ((0, -1), (len(group), 1)):
        _make_point(more[k])
        more[k, AMPLITUDE] /= 2
        for axis in range(3):  # from too close a start, the two would not part
            more[k, PLACE + axis] += (
                side * max(1, 0.4 / math.sqrt(half)) * more[k, HALF_PAIR + axis]
            )
    return more


@kernel
def sweep(
    table: np.ndarray,
    count: int,
    grid: Grid,
    field: Field,
    stamp: Stamp,
    freedom: Freedom,
    prices: Prices,
    may_split: bool,
) -> tuple[int, int]:
    """Visit the first `count` rows, and those that splitting adds. A lost source gets amplitude 0.

    Returns the rows in use, and how many explanations changed.
    """
    for k in range(count):
        enter(k, table[k], grid, stamp)
    residual, given, changes, centre = field.residual.reshape(-1), count, 0, np.int64(-1)
    while centre + 1 < count:
        centre += 1
        members = neighbours(centre, table, grid, stamp)
        group = np.empty((len(members), table.shape[1]))
        for k in range(len(members)):
            _copy(table[members[k]], group[k])
        window = window_of(group, field, stamp)
        group, local = fit(group, window, stamp, freedom, _STEPS, np.inf)
        verdict = _assess(group, local, window, field, stamp, freedom)
        is_extended = group[0, IS_EXTENDED] != 0
        # The cost that another explanation must beat, with its own prices added.
        best, chosen, found = local.cost + prices.extent * is_extended, group, local
        certainty = verdict.boost * (group[0, AMPLITUDE] / group[0, AMPLITUDE_ERROR]) ** 2
        if not min(certainty, 2 * verdict.alone) > 2 * prices.source:
            rest, is_paired = _without_first(group, stamp)
            saved = prices.companion if is_paired else prices.source / verdict.boost
            if not verdict.alone >= prices.source:
                saved = np.inf
            fewer, tried = fit(rest, window, stamp, freedom, _TRIAL_STEPS, best + saved)
            cost = tried.cost - saved
            if (
                cost >= best
                and is_paired
                and rest[0, IS_EXTENDED] == 0
                and prices.extent < 2 * saved
            ):
                fewer[0, IS_EXTENDED] = 1
                goal = best + saved - prices.extent
                fewer, tried = fit(fewer, window, stamp, freedom, _TRIAL_STEPS, goal)
                cost = tried.cost - saved + prices.extent
            if not cost >= best:
                table[centre, AMPLITUDE] = 0
                members, chosen, found = members[1:], fewer, tried
        if len(chosen) == len(group):
            if is_extended or verdict.promise > 0.7 * prices.extent:
                other, price = group.copy(), 0.0 if is_extended else prices.extent
                if is_extended:
                    _make_point(other[0])
                else:
                    other[0, IS_EXTENDED] = 1
                other, tried = fit(other, window, stamp, freedom, _TRIAL_STEPS, best - price)
                if tried.cost + price < best:
                    best, chosen, found = tried.cost + price, other, tried
                    verdict = _assess(chosen, found, window, field, stamp, freedom)
            is_extended = chosen[0, IS_EXTENDED] != 0
            hinted = verdict.promise > _PROMISE * prices.companion or verdict.length > _LONG
            hinted |= is_extended
            is_bright = verdict.alone > 3 * prices.source
            more = chosen
            if may_split and centre < given and hinted and is_bright and verdict.length > 0:
                for added in range(1, 2 + is_extended):
                    price = added * prices.companion
                    goal = np.inf if is_extended and added == 1 else best - price
                    more = _first_halved(more, stamp)
                    more, tried = fit(more, window, stamp, freedom, _TRIAL_STEPS, goal)
                    if tried.cost + price < best:
                        _assess(more, tried, window, field, stamp, freedom)
                        chosen, found = more, tried
                        break
                    if is_extended and added == 1:  # a third may hide in the brighter half
                        if abs(more[-1, AMPLITUDE]) > abs(more[0, AMPLITUDE]):
                            spare = more[0].copy()
                            _copy(more[-1], more[0])
                            _copy(spare, more[-1])
                            more, tried = fit(more, window, stamp, freedom, np.int64(0), goal)
                        _assess(more, tried, window, field, stamp, freedom)
        changes += len(chosen) != len(group) or chosen[0, IS_EXTENDED] != group[0, IS_EXTENDED]
        for k in range(len(chosen)):
            if k < len(members):
                _copy(chosen[k], table[members[k]])
            else:
                _copy(chosen[k], table[count])
                enter(count, table[count], grid, stamp)
                count += 1
        for i in range(len(window.flat)):
            residual[window.flat[i]] = found.residual[i] / window.root[i]
    return count, changes
