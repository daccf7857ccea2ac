"""A sweep over a frame's sources: fit each with its neighbours, and try other explanations.

The explanations of one spot are nothing, a point source, an extended source, and two or three
point sources. The one with the least cost plus penalty wins.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import helper, inline, kernel
from torchrecon.pipeline.images.compiled.groups import Freedom, Local, Window, distance, fit
from torchrecon.pipeline.images.compiled.stamps import Stamp
from torchrecon.pipeline.images.compiled.verdicts import Verdict, assess
from torchrecon.pipeline.images.compiled.windows import Field, Grid, enter, neighbours, window_of
from torchrecon.pipeline.model.sources import (
    AMPLITUDE,
    AMPLITUDE_ERROR,
    DEBLEND_PENALTY,
    EXTENT_PENALTY,
    HALF_PAIR,
    IS_EXTENDED,
    PLACE,
    SHAPE,
    USUAL_SHAPE,
)

# Sources within this many widths are a pair.
_PAIRED = 2.0
_STEPS = np.int64(5)
_TRIAL_STEPS = np.int64(10)
# An explanation is tried where a change of shape predicts this share of its penalty.
_WORTH_TRYING = 0.2
# A source that is this much longer than usual is tried as a pair in any case.
_LONG = 0.2


class Penalties(NamedTuple):
    """The χ² that each claim must explain."""

    source: float
    deblend: float  # a second source within a spot that is there anyway
    extent: float  # a shape that the instrument does not make


class Explanation(NamedTuple):
    """A fitted group."""

    group: np.ndarray
    local: Local
    total: float  # its cost, plus the penalties of what it claims beyond one point source


@inline
def _make_point(source: np.ndarray) -> None:
    source[IS_EXTENDED] = 0
    for mode in range(4):
        source[SHAPE + mode] = source[USUAL_SHAPE + mode]


@helper
def _without_first(group: np.ndarray, stamp: Stamp) -> tuple[np.ndarray, bool]:
    """The others, and whether the nearest was close enough to take over the first's light."""
    first = group[0]
    rest = group[1:].copy()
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


@helper
def _first_deblended(group: np.ndarray, stamp: Stamp) -> np.ndarray:
    """The group with its first source as two points, the second of them last."""
    more = np.empty((len(group) + 1, group.shape[1]))
    half = 0.0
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


@helper
def _or_without(
    best: Explanation,
    verdict: Verdict,
    window: Window,
    stamp: Stamp,
    freedom: Freedom,
    penalties: Penalties,
) -> Explanation:
    """The group without its first source, unless that is worth its penalty."""
    rest, is_paired = _without_first(best.group, stamp)
    saved = penalties.deblend if is_paired else penalties.source / verdict.boost
    if not verdict.alone >= penalties.source:
        saved = np.inf
    fewer, local = fit(rest, window, stamp, freedom, _TRIAL_STEPS, best.total + saved)
    total = local.cost - saved
    may_widen = is_paired and rest[0, IS_EXTENDED] == 0 and penalties.extent < 2 * saved
    if total >= best.total and may_widen:
        fewer[0, IS_EXTENDED] = 1
        saved = saved - penalties.extent
        fewer, local = fit(fewer, window, stamp, freedom, _TRIAL_STEPS, best.total + saved)
        total = local.cost - saved
    return best if total >= best.total else Explanation(fewer, local, total)


@helper
def _reshaped(
    best: Explanation, window: Window, stamp: Stamp, freedom: Freedom, penalties: Penalties
) -> Explanation:
    """With an extended first source as a point, or a point as extended."""
    other = best.group.copy()
    penalty = 0.0
    if other[0, IS_EXTENDED]:
        _make_point(other[0])
    else:
        other[0, IS_EXTENDED] = 1
        penalty = penalties.extent
    other, local = fit(other, window, stamp, freedom, _TRIAL_STEPS, best.total - penalty)
    return Explanation(other, local, local.cost + penalty)


@inline
def _may_be_several(source: np.ndarray, verdict: Verdict, penalties: Penalties) -> bool:
    if verdict.alone <= 3 * penalties.source:
        return False
    is_hinted = (
        verdict.predicted_decrease > _WORTH_TRYING * penalties.deblend or verdict.length > _LONG
    )
    return (is_hinted or source[IS_EXTENDED] != 0) and verdict.length > 0


@helper
def _or_split(
    best: Explanation,
    window: Window,
    field: Field,
    stamp: Stamp,
    freedom: Freedom,
    penalties: Penalties,
) -> Explanation:
    """With the first source as two points, or an extended one as up to three, if that pays."""
    more = best.group
    most = 1 + int(best.group[0, IS_EXTENDED])
    for added in range(1, most + 1):
        penalty = added * penalties.deblend
        goal = best.total - penalty if added == most else np.inf
        more, local = fit(_first_deblended(more, stamp), window, stamp, freedom, _TRIAL_STEPS, goal)
        pays = local.cost + penalty < best.total
        if not pays and added == most:
            break
        if not pays and abs(more[-1, AMPLITUDE]) > abs(more[0, AMPLITUDE]):
            for column in range(more.shape[1]):  # a third may hide in the brighter half
                more[0, column], more[-1, column] = more[-1, column], more[0, column]
            more, local = fit(more, window, stamp, freedom, np.int64(0), goal)
        assess(more, local, window, field, stamp, freedom)
        if pays:
            return Explanation(more, local, local.cost + penalty)
    return best


@kernel
def sweep(
    table: np.ndarray,
    count: int,
    grid: Grid,
    field: Field,
    stamp: Stamp,
    freedom: Freedom,
    source_penalty: float,
    may_split: bool,
) -> tuple[int, int]:
    """Visit the first `count` rows, and those that splitting adds. A lost source gets amplitude 0.

    Returns the rows in use, and how many explanations changed.
    """
    for k in range(count):
        enter(k, table[k], grid, stamp)
    residual = field.residual.reshape(-1)
    given = count
    changes = 0
    centre = np.int64(-1)
    while centre + 1 < count:
        centre += 1
        members = neighbours(centre, table, grid, stamp)
        group = np.empty((len(members), table.shape[1]))
        for k in range(len(members)):
            _copy(table[members[k]], group[k])
        window = window_of(group, field, stamp)
        group, local = fit(group, window, stamp, freedom, _STEPS, np.inf)
        verdict = assess(group, local, window, field, stamp, freedom)
        penalties = Penalties(source_penalty, group[0, DEBLEND_PENALTY], group[0, EXTENT_PENALTY])
        was_extended = group[0, IS_EXTENDED] != 0
        best = Explanation(group, local, local.cost + (penalties.extent if was_extended else 0.0))
        certainty = verdict.boost * (group[0, AMPLITUDE] / group[0, AMPLITUDE_ERROR]) ** 2
        if not min(certainty, 2 * verdict.alone) > 2 * penalties.source:
            best = _or_without(best, verdict, window, stamp, freedom, penalties)
        if len(best.group) < len(group):
            table[centre, AMPLITUDE] = 0
            members = members[1:]
        else:
            if was_extended or verdict.predicted_decrease > 0.7 * penalties.extent:
                other = _reshaped(best, window, stamp, freedom, penalties)
                if other.total < best.total:
                    best = other
                    verdict = assess(best.group, best.local, window, field, stamp, freedom)
            is_given = may_split and centre < given
            if is_given and _may_be_several(best.group[0], verdict, penalties):
                best = _or_split(best, window, field, stamp, freedom, penalties)
        chosen = best.group
        changes += len(chosen) != len(group) or chosen[0, IS_EXTENDED] != group[0, IS_EXTENDED]
        for k in range(len(chosen)):
            if k < len(members):
                _copy(chosen[k], table[members[k]])
            else:
                _copy(chosen[k], table[count])
                enter(count, table[count], grid, stamp)
                count += 1
        for i in range(len(window.flat)):
            residual[window.flat[i]] = best.local.residual[i] / window.root[i]
    return count, changes
