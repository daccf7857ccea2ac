"""Finding all sources of a frame that holds only points of one shape, over white noise.

A source is born at a peak of the matched filter, fitted with its nearest neighbours, and then tried
as none and as two. Only those near a change are visited again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import inline, inner, kernel, vectorized
from torchrecon.ops.cpu.simd import constant, fma, lanes, load, spread, store
from torchrecon.pipeline.images.compiled import patches
from torchrecon.pipeline.images.compiled.patches import (
    AREA,
    BEFORE,
    LARGEST,
    LEFT,
    MARGIN,
    SIDE,
    WEIGHTS,
    Bench,
    Patch,
)
from torchrecon.pipeline.traces.compiled.group_fit import forward

# The rows of a frame's list, which has a column for each source. A lost one has amplitude 0.
Y, X, AMPLITUDE, IS_DUE, Y_ERROR, X_ERROR, AMPLITUDE_ERROR, SIGNIFICANCE, HALF_Y, HALF_X = range(10)
FACTS = 10
# What is said of a frame: its count, and of the residual over the noise: the largest size of the
# matched filter, the count of wild samples, and the mean square.
COUNT, HIGHEST, WILDEST, VARIANCE = range(4)
# In widths: sources that are fitted together, that are one spot, and that feel a change.
_GROUPED = 3.0
_PAIRED = 2.0
_FELT = 4.0
# Shares of a penalty: that of a peak which is worth a fit, and of a shape which is worth a split.
_CANDIDATE = 0.64
_WORTH_TRYING = 0.25
_STEPS = np.int64(4)
_TRIAL_STEPS = np.int64(8)
# A fit that gains this χ² calls for its neighbours' fits.
_MOVED = 3.0


class Search(NamedTuple):
    source: float  # the penalty of one
    deblend: float  # and of a second in the same spot
    taps: np.ndarray  # (2, count): the matched filter along y and x, of norm 1
    norm: float  # of the kernel
    groups: np.ndarray  # (the best and a trial, LARGEST, 3)
    members: np.ndarray
    scratch: np.ndarray  # (2, the size of a frame)


@inline
def _copy(source: np.ndarray, first: int, target: np.ndarray, count: int) -> None:
    for k in range(count):
        for column in range(3):
            target[k, column] = source[first + k, column]


@inline
def _apart(found: np.ndarray, one: int, other: int) -> float:
    return (found[Y, one] - found[Y, other]) ** 2 + (found[X, one] - found[X, other]) ** 2


@inner
def _gather(at: Bench, how: Search, found: np.ndarray, count: int, centre: int) -> int:
    """Write a source and its nearest neighbours to the best group, and return their number."""
    members = how.members
    size = 1
    most = min(_GROUPED * at.sigma, patches.LEEWAY - 0.1) ** 2
    members[0] = centre
    for other in range(count):
        apart = _apart(found, centre, other)
        if apart < most and other != centre and found[AMPLITUDE, other] > 0:
            k = size
            while k > 1 and _apart(found, centre, members[k - 1]) > apart:
                members[k] = members[k - 1]
                k = k - 1
            members[k] = other
            size = min(size + 1, LARGEST - 1)
    for k in range(size):
        for column in range(3):
            how.groups[0, k, column] = found[column, members[k]]
    return size


@vectorized
def _moments(at: Bench, patch: Patch, y: float, x: float, amplitude: float) -> tuple[Any, ...]:
    """The first source's χ², and its residual's gradient on a stretch, a shear and its size."""
    image = at.rows[:AREA]
    left = at.rows[LEFT * AREA : (LEFT + 1) * AREA]
    weights = at.rows[WEIGHTS * AREA :]
    unit = np.float32(1 / at.sigma)
    top = np.float32(patch.y + patch.top - BEFORE - y)
    first = np.float32(patch.x - BEFORE - x)
    shot = np.float32(at.gain * amplitude / 3)
    one = np.float32(1)
    quiet = at.quiet[
        (min(max(patch.y, 0), at.height - 1) + MARGIN) * at.stride
        + MARGIN
        + min(max(patch.x, 0), at.width - 1)
    ]
    alone = stretch = shear = size = energy = np.float32(0)
    for i in range(patch.rows * SIDE):
        dy, dx = (
            (top + np.float32(np.int32(i >> 4))) * unit,
            (first + np.float32(np.int32(i & 15))) * unit,
        )
        gradient = weights[i] * image[i] * left[i]
        own = weights[i] * image[i] * image[i]
        # Poisson's likelihood ratio is close to χ² with a third of the source's own variance.
        variance = quiet + shot * max(image[i], np.float32(0))
        alone += image[i] * image[i] / variance * np.float32(weights[i] > np.float32(1e-17))
        stretch += gradient * (dy * dy - dx * dx)
        shear += gradient * (dy + dy) * dx
        size += gradient * (dy * dy + dx * dx - one)
        energy += own * ((dy + dy) * dx) ** 2
    scale = 1 / math.sqrt(energy + 1e-30)
    return amplitude**2 * alone, scale * stretch, scale * shear, scale * size, scale / amplitude


@inner
def _describe(at: Bench, patch: Patch, group: np.ndarray, size: int, own: np.ndarray) -> float:
    """Write what the last fit says of its first source. Returns the χ² that halves predicts."""
    row = at.factor[-1]
    for unknown, fact in enumerate((AMPLITUDE_ERROR, Y_ERROR, X_ERROR)):
        for i in range(3 * size):
            row[i] = i == unknown
        error = math.sqrt(forward(at.factor, 3 * size, row, unknown))
        own[fact] = error / group[0, 2] if unknown else error
    alone, stretch, shear, wider, unit = _moments(at, patch, group[0, 0], group[0, 1], group[0, 2])
    longer = math.hypot(stretch, shear)
    angle = math.atan2(shear, stretch) / 2
    hint = longer + min(wider, longer)  # a wrong background widens it too
    half = at.sigma * math.sqrt(min(max(2 * hint * unit, 0.01), 1.0))
    own[SIGNIFICANCE] = math.sqrt(alone)
    own[HALF_Y] = half * math.cos(angle)
    own[HALF_X] = half * math.sin(angle)
    return max(hint, 0.0) ** 2 / 2


@inner
def _without_first(
    at: Bench, how: Search, patch: Patch, size: int, cost: float, own: np.ndarray
) -> bool:
    """Whether the trial, which lacks the first source, is better."""
    best = how.groups[0]
    trial = how.groups[1]
    penalty = how.source
    alone = own[SIGNIFICANCE] ** 2
    certainty = (best[0, 2] / own[AMPLITUDE_ERROR]) ** 2
    if alone >= penalty and (size == 1 or certainty > 2 * penalty):
        return False
    _copy(best, np.int64(1), trial, size - 1)
    if size == 1:
        return True
    if math.hypot(best[0, 0] - best[1, 0], best[0, 1] - best[1, 1]) < _PAIRED * at.sigma:
        trial[0, 2] = best[0, 2] + best[1, 2]
        penalty = how.deblend
        for axis in range(2):
            trial[0, axis] += (best[0, axis] - best[1, axis]) * best[0, 2] / trial[0, 2]
    goal = cost + penalty if alone >= how.source else math.inf
    return patches.fit(at, patch, trial, size - 1, _TRIAL_STEPS, goal)[0] < goal


@inner
def _with_pair(
    at: Bench, how: Search, patch: Patch, size: int, cost: float, own: np.ndarray
) -> bool:
    """Whether the trial, in which the first source is two, is better."""
    best = how.groups[0]
    trial = how.groups[1]
    goal = cost - how.deblend
    _copy(best, np.int64(0), trial, size)
    wider = max(1.0, 0.4 * at.sigma / math.hypot(own[HALF_Y], own[HALF_X]))
    for k, side in ((np.int64(0), -wider), (size, wider)):
        trial[k, 0] = best[0, 0] + side * own[HALF_Y]
        trial[k, 1] = best[0, 1] + side * own[HALF_X]
        trial[k, 2] = best[0, 2] / 2
    is_inside = max(abs(best[0, 0] - patch.y), abs(best[0, 1] - patch.x)) < 2
    return is_inside and patches.fit(at, patch, trial, size + 1, _TRIAL_STEPS, goal)[0] < goal


@inner
def _visit(at: Bench, how: Search, found: np.ndarray, count: int, centre: int) -> int:
    """Returns the columns in use."""
    size = _gather(at, how, found, count, centre)
    members = how.members
    own = found[:, centre]
    best = how.groups[0]
    first = 0
    last = size
    patch = patches.cut_out(at, best, size)
    cost, start = patches.fit(at, patch, best, size, _STEPS, math.inf)
    predicted_decrease = _describe(at, patch, best, size, own)
    may_split = own[SIGNIFICANCE] ** 2 > 3 * how.source and count < found.shape[1]
    may_split &= predicted_decrease > _WORTH_TRYING * how.deblend
    if _without_first(at, how, patch, size, cost, own):
        best = how.groups[1]
        first = 1
    elif may_split and _with_pair(at, how, patch, size, cost, own):
        best = how.groups[1]
        last = size + 1
        members[size] = count
        count = count + 1
        for fact in range(FACTS):
            found[fact, count - 1] = own[fact]
    if cost == start and last - first == size:
        own[IS_DUE] = 0
        return count
    for k in range(last):
        source = found[:, members[k]]
        if k < size:
            patches.draw(at, source[Y], source[X], -source[AMPLITUDE])
        source[AMPLITUDE] = 0
        if k >= first:
            for column in range(3):
                source[column] = best[k - first, column]
            patches.draw(at, source[Y], source[X], source[AMPLITUDE])
    if start - cost > _MOVED or last - first != size:
        for other in range(count):
            if _apart(found, centre, other) < (_FELT * at.sigma) ** 2:
                found[IS_DUE, other] = 1
    # Its weights have moved with it, if it moved far.
    own[IS_DUE] = last > size or start - cost > 30 * _MOVED
    return count


@inner
def _sweep(at: Bench, how: Search, found: np.ndarray, count: int, times: int) -> int:
    """Visit the sources that are due, and close the list's gaps."""
    for _ in range(times):
        for centre in range(count):
            if found[IS_DUE, centre] and found[AMPLITUDE, centre] > 0:
                count = _visit(at, how, found, count, centre)
    kept = 0
    for source in range(count):
        for fact in range(FACTS):
            found[fact, kept] = found[fact, source]
        kept += found[AMPLITUDE, source] > 0
    return kept


@vectorized
def _standardize(at: Bench, out: np.ndarray) -> tuple[Any, Any]:
    """The residual over its noise. Returns its sum of squares, and how many are wild."""
    gain = np.float32(at.gain)
    psf_error = np.float32(at.psf_error**2)
    zero = np.float32(0)
    squares = zero
    wild = np.int32(0)
    above = at.above
    residual = at.residual
    quiet = at.quiet
    for i in range(len(out)):
        light = max(above[i] - residual[i], zero)
        out[i] = own = residual[i] / math.sqrt(quiet[i] + (psf_error * light + gain) * light)
        squares += own * own
        wild += own * own > np.float32(40)
    return squares, wild


@inner
def _filter(values: np.ndarray, taps: np.ndarray, step: int, rim: int, out: np.ndarray) -> None:
    size = lanes(out)
    first = -(len(taps) // 2) * step
    for i in range(rim, len(out) - rim, 2 * size):
        a = b = constant(out, 0)
        for k in range(len(taps)):
            a = fma(spread(taps, k), load(values, i + first + k * step), a)
            b = fma(spread(taps, k), load(values, i + first + k * step + size), b)
        store(out, i, a)
        store(out, i + size, b)


@vectorized
def _any_beyond(values: np.ndarray, square: float) -> bool:
    count = np.int32(0)
    limit = np.float32(square)
    for i in range(len(values)):
        count += np.int32(values[i] * values[i] >= limit)
    return bool(count)


@inner
def _add_peaks(at: Bench, how: Search, found: np.ndarray, count: int, notes: np.ndarray) -> int:
    scores = how.scratch[0]
    rim = (MARGIN - 1) * at.stride
    squares, notes[WILDEST] = _standardize(at, scores)
    notes[VARIANCE] = squares / (at.height * at.width)
    notes[HIGHEST] = 0
    _filter(scores, how.taps[0], at.stride, rim, how.scratch[1])
    _filter(how.scratch[1], how.taps[1], np.int64(1), rim, scores)
    for y in range(at.height):
        first = (y + MARGIN) * at.stride + MARGIN
        if not _any_beyond(scores[first : first + at.width], _CANDIDATE * how.source):
            continue
        for i in range(np.uint64(first), np.uint64(first + at.width)):
            own = scores[i]
            if own * own < _CANDIDATE * how.source:
                continue
            notes[HIGHEST] = max(notes[HIGHEST], abs(own))
            here = np.int64(i)
            is_top = own > 0 and count < found.shape[1]
            for step in np.int64(1), at.stride - 1, at.stride, at.stride + 1:
                is_top &= own > scores[here - step] and own >= scores[here + step]
            if is_top:
                for axis, step, place in ((Y, at.stride, y), (X, np.int64(1), here - first)):
                    before, after = scores[here - step], scores[here + step]
                    found[axis, count] = place + (after - before) / (4 * own - 2 * (before + after))
                variance = at.quiet[i] + at.gain * max(at.above[i] - at.residual[i], 0.0)
                found[AMPLITUDE, count] = own * math.sqrt(variance) / how.norm
                found[IS_DUE, count] = 1
                patches.draw(at, found[Y, count], found[X, count], found[AMPLITUDE, count])
                count += 1
    return count


@vectorized
def _enter(
    at: Bench, first: int, data: np.ndarray, background: np.ndarray, line: np.ndarray
) -> None:
    above = at.above[first:]
    residual = at.residual[first:]
    quiet = at.quiet[first:]
    base = line[0]
    slope = line[1]
    least = line[2]
    for i in range(len(data)):
        above[i] = residual[i] = data[i] - background[i]
        quiet[i] = max(base + slope * background[i], least)


@vectorized
def _leave(at: Bench, first: int, residual: np.ndarray, weights: np.ndarray) -> None:
    """As `pixels.weigh` does for the background."""
    above = at.above[first:]
    own = at.residual[first:]
    quiet = at.quiet[first:]
    gain = np.float32(at.gain)
    shunning = np.float32(0.01)
    for i in range(len(residual)):
        light = max(above[i] - own[i], np.float32(0))
        residual[i] = own[i]
        weights[i] = quiet[i] / (quiet[i] + (shunning * light + gain) * light)


@kernel
def refine(
    images: np.ndarray,
    background: np.ndarray,
    line: np.ndarray,
    at: Bench,
    how: Search,
    lists: np.ndarray,
    notes: np.ndarray,
    rounds: int,
) -> None:
    """Improve each frame's list. Of (data, residual, weights) in `images`, the last two are set."""
    for frame in range(len(lists)):
        found = lists[frame]
        count = int(notes[frame, COUNT])
        for y in range(at.height):
            first = (y + MARGIN) * at.stride + MARGIN
            _enter(at, first, images[0, frame, y], background[frame, y], line)
        for source in range(count):
            patches.draw(at, found[Y, source], found[X, source], found[AMPLITUDE, source])
            found[IS_DUE, source] = 1
        count = _sweep(at, how, found, count, rounds)
        for _ in range(rounds):
            before = count
            count = _sweep(at, how, found, _add_peaks(at, how, found, count, notes[frame]), rounds)
            if count == before:
                break
        notes[frame, COUNT] = count
        for y in range(at.height):
            _leave(at, (y + MARGIN) * at.stride + MARGIN, images[1, frame, y], images[2, frame, y])
        for i in range(len(at.residual)):  # the margins gather what was drawn on them
            at.residual[i] = 0
