"""Model selection for one source among its neighbours.

The explanations of a spot are nothing, a point source, an extended source, and two or three
point sources. The one with the least cost plus penalty wins.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.gauss_newton import fit
from torchrecon.ops.cpu.group_model import Workspace
from torchrecon.ops.cpu.psf_lookup import squared_distance
from torchrecon.ops.cpu.runtime import compact, inline
from torchrecon.ops.point_sources import (
    AMPLITUDE,
    MODES,
    POSITION,
    SHAPE,
    SHAPE_MEAN,
    SHAPE_SPREAD,
    PsfTable,
)
from torchrecon.pipeline.images.compiled.assessment import Assessment, Surroundings, assess
from torchrecon.pipeline.images.compiled.windows import Frame, holds, write_residual
from torchrecon.pipeline.model.sources import (
    AMPLITUDE_ERROR,
    HALF_PAIR,
    IS_EXTENDED,
    OWN_SHAPE,
    OWN_SHAPE_ERROR,
    SPOT_SHAPE,
    SPOT_SIZE_ERROR,
    copy_row,
)

# Selection adds at most this many sources to a group.
MOST_ADDED = 2
# Sources within this many widths are a pair, and a new pair starts this far from its centre.
_PAIRED = 2.0
_LEAST_HALF_PAIR = 0.4
_STEPS = 5
_TRIAL_STEPS = 10
# A pair, and an extended source, are tried where a free shape predicts this share of the penalty.
_WORTH_A_PAIR = 0.55
_WORTH_AN_EXTENT = 0.7
# A spread that holds a mode still, and yet has it differentiated.
_RIGID = 1e-5


class Penalties(NamedTuple):
    """The χ² that each addition to the model must explain."""

    source: float
    deblend: float  # a second source within a spot that is there anyway
    extent: float  # a shape that the instrument does not make


class Freedom(NamedTuple):
    """What a fit may change."""

    spreads: np.ndarray  # (point or extended, MODES)
    bounds: np.ndarray  # (3, least and largest position)


class Spot(NamedTuple):
    """A source and its neighbours, on their window."""

    best: np.ndarray  # rows of the source table, with the source first
    trial: np.ndarray
    work: Workspace
    length: int  # of the window
    runs: np.ndarray  # of its samples in the frame
    frame: Frame
    psf: PsfTable
    freedom: Freedom
    around: Surroundings
    penalties: Penalties


@inline
def _copy_rows(group: np.ndarray, first: int, size: int, target: np.ndarray) -> None:
    for k in range(size):
        copy_row(group[first + k], target[k])


@inline
def _make_point(source: np.ndarray) -> None:
    source[IS_EXTENDED] = 0
    for mode in range(MODES):
        source[SHAPE + mode] = source[SHAPE_MEAN + mode]


@inline
def _set_priors(group: np.ndarray, size: int, freedom: Freedom) -> None:
    for k in range(size):
        for mode in range(MODES):
            group[k, SHAPE_SPREAD + mode] = freedom.spreads[int(group[k, IS_EXTENDED]), mode]


@compact
def _examine(
    spot: Spot, group: np.ndarray, size: int, steps: int, has_data: bool
) -> tuple[float, float, Assessment]:
    """Fit a group and assess its first source. Returns the last cost and the first as well."""
    _set_priors(group, size, spot.freedom)
    source = group[0]
    for mode in range(MODES):
        source[SHAPE_SPREAD + mode] = max(source[SHAPE_SPREAD + mode], _RIGID)
    work, psf, (spreads, bounds) = spot.work, spot.psf, spot.freedom
    cost, start, count = fit(work, psf, group, size, spot.length, has_data, bounds, steps, math.inf)
    assessment = assess(work, psf, group, count, spot.length, spreads, spot.around)
    for mode in range(MODES):
        if spreads[int(source[IS_EXTENDED]), mode] == 0:
            source[SHAPE + mode] = source[SHAPE_MEAN + mode]
    return cost, start, assessment


@compact
def _try(spot: Spot, size: int, goal: float) -> float:
    """Fit the trial, unless it plainly cannot get below the goal, and return its cost."""
    _set_priors(spot.trial, size, spot.freedom)
    bounds = spot.freedom.bounds
    fitted = fit(
        spot.work, spot.psf, spot.trial, size, spot.length, True, bounds, _TRIAL_STEPS, goal
    )
    for k in range(size):
        # Outside, it would be fitted by its tail alone, with any amplitude.
        if not holds(spot.runs, spot.frame, spot.trial[k]):
            return math.inf
    return fitted[0]


@compact
def _accept(spot: Spot, size: int) -> None:
    """The trial that was fitted last becomes the best explanation."""
    _copy_rows(spot.trial, 0, size, spot.best)
    write_residual(spot.runs, spot.frame, spot.work)


@inline
def _leave_out_first(spot: Spot, size: int) -> bool:
    """The trial is the others. Returns whether the nearest took over the first's light."""
    _copy_rows(spot.best, 1, size - 1, spot.trial)
    first, nearest = spot.best[0], spot.trial[0]
    if size == 1 or first[AMPLITUDE] * nearest[AMPLITUDE] < 0:
        return False
    if squared_distance(first, nearest, spot.psf) > _PAIRED**2:
        return False
    nearest[AMPLITUDE] += first[AMPLITUDE]
    for column in range(POSITION, SHAPE):
        nearest[column] += (first[column] - nearest[column]) * first[AMPLITUDE] / nearest[AMPLITUDE]
    return True


@inline
def _try_removing(spot: Spot, size: int, total: float, assessment: Assessment) -> bool:
    """Drop the first source unless it is worth its penalty. `total` is the cost plus penalties."""
    penalties = spot.penalties
    source = spot.best[0]
    certainty = assessment.shot_factor * (source[AMPLITUDE] / source[AMPLITUDE_ERROR]) ** 2
    if certainty > 2 * penalties.source and assessment.alone > penalties.source:
        return False
    is_paired = _leave_out_first(spot, size)
    saved = penalties.deblend if is_paired else penalties.source / assessment.shot_factor
    if assessment.alone < penalties.source:
        saved = math.inf
    is_better = _try(spot, size - 1, total + saved) < total + saved
    may_widen = is_paired and not spot.trial[0, IS_EXTENDED] and penalties.extent < 2 * saved
    if may_widen and not is_better:
        spot.trial[0, IS_EXTENDED] = 1
        goal = total + saved - penalties.extent
        is_better = _try(spot, size - 1, goal) < goal
    if is_better:
        _accept(spot, size - 1)
    return is_better


@inline
def _try_reshaping(spot: Spot, size: int, total: float) -> bool:
    """Make an extended first source a point, or a point extended, if that is better."""
    _copy_rows(spot.best, 0, size, spot.trial)
    if spot.trial[0, IS_EXTENDED]:
        _make_point(spot.trial[0])
    else:
        spot.trial[0, IS_EXTENDED] = 1
    goal = total - spot.penalties.extent * spot.trial[0, IS_EXTENDED]
    is_better = _try(spot, size, goal) < goal
    if is_better:
        _accept(spot, size)
    return is_better


@inline
def _may_be_several(spot: Spot, assessment: Assessment) -> bool:
    if assessment.alone <= 3 * spot.penalties.source or assessment.length <= 0:
        return False
    is_promising = assessment.predicted_decrease > _WORTH_A_PAIR * spot.penalties.deblend
    return is_promising or spot.best[0, IS_EXTENDED] != 0


@inline
def _split_first(group: np.ndarray, size: int, psf: PsfTable) -> None:
    """Make the first source two points, the second of them last."""
    first, second = group[0], group[size]
    _make_point(first)
    first[AMPLITUDE] /= 2
    copy_row(first, second)
    half = 0.0
    for axis in range(3):
        half += (first[HALF_PAIR + axis] / psf.widths[axis]) ** 2
    # From too close a start, the two would not part.
    factor = max(1.0, _LEAST_HALF_PAIR / math.sqrt(half))
    for axis in range(3):
        first[POSITION + axis] -= factor * first[HALF_PAIR + axis]
        second[POSITION + axis] += factor * first[HALF_PAIR + axis]


@inline
def _try_deblending(spot: Spot, size: int, total: float) -> int:
    """Make the first source two points, or an extended one up to three. Returns those added."""
    trial = spot.trial
    _copy_rows(spot.best, 0, size, trial)
    most = MOST_ADDED if trial[0, IS_EXTENDED] else 1
    for added in range(1, most + 1):
        last = size + added - 1
        _split_first(trial, last, spot.psf)
        goal = total - added * spot.penalties.deblend
        cost = _try(spot, size + added, goal if added == most else math.inf)
        # The brighter half leads, whichever way the frame lies. A third may hide in it.
        if abs(trial[last, AMPLITUDE]) > abs(trial[0, AMPLITUDE]):
            for column in range(trial.shape[1]):
                trial[0, column], trial[last, column] = trial[last, column], trial[0, column]
        if cost < goal:
            _accept(spot, size + added)
            return added
        if added < most:
            _examine(spot, trial, size + added, 0, True)
    return 0


@compact
def select(spot: Spot, size: int, is_given: bool, may_split: bool) -> int:
    """Leave the best explanation in `spot.best` and its residual in the frame. Returns its size.

    If that is smaller, the first source is gone. Sources that were added come last.
    The first is not `is_given` if this sweep has split it off another.
    """
    source = spot.best[0]
    cost, start, assessment = _examine(spot, spot.best, size, _STEPS, False)
    if cost < start:
        write_residual(spot.runs, spot.frame, spot.work)
    extent = spot.penalties.extent
    total = cost + extent * source[IS_EXTENDED]
    if _try_removing(spot, size, total, assessment):
        return size - 1
    is_promising = assessment.predicted_decrease > _WORTH_AN_EXTENT * extent
    if (is_promising or source[IS_EXTENDED] != 0) and _try_reshaping(spot, size, total):
        cost, _, assessment = _examine(spot, spot.best, size, 0, True)
        total = cost + extent * source[IS_EXTENDED]
    for mode in range(MODES):
        source[SPOT_SHAPE + mode] = source[OWN_SHAPE + mode]
    source[SPOT_SIZE_ERROR] = source[OWN_SHAPE_ERROR] * is_given
    if not (is_given and may_split and _may_be_several(spot, assessment)):
        return size
    added = _try_deblending(spot, size, total)
    if added:
        _examine(spot, spot.best, size + added, 0, True)
    return size + added
