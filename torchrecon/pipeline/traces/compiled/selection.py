"""A sweep along a trace, which looks for the train of sources with the least χ² plus prices.

Each source, and each close pair, is taken out and replaced by the best of none, one or two, from
all places nearby. That is what keeps a ringing pulse from settling half a cycle off.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import inline, inner, kernel
from torchrecon.pipeline.traces.compiled import group_fit
from torchrecon.pipeline.traces.compiled.group_fit import LARGEST, Setting, copy, polish, price
from torchrecon.pipeline.traces.compiled.overlaps import energy_of, of_cells, take_off

CANDIDATES = 96
# The sources on each side that are fitted along.
_BESIDE = 2
# A second source is fitted if it promises this share of its price.
_PROMISE = 0.4


class Room(NamedTuple):
    """How far to look, and arrays to work in."""

    reach: int  # cells within which two sources can stand in for each other
    coupling: int  # and within which they affect each other's fit
    bursts: np.ndarray  # (4, LARGEST, 2): the best, the others that stay, a trial, and a spare
    candidates: np.ndarray  # (CANDIDATES, 2·LARGEST + 3): shares in the others, energy, pull, cell


@inner
def _scan(at: Setting, room: Room, others: int, low: float, high: float) -> int:
    """Describe the cells in a range, beside the others' amplitudes and shifts. Returns how many."""
    kept, size, count = room.bursts[1], 2 * others, 0
    group_fit.linearize(at, kept, others)
    group_fit.factorize(at, others)
    step = max(at.stride, int(high - low) // CANDIDATES + 1)
    for cell in range(max(int(low), 0), min(int(high), len(at.pulls) - 1), step):
        row, pull = room.candidates[count], group_fit.pull(at, cell)
        for k in range(others):
            left = int(kept[k, 0])
            own = of_cells(at.overlaps, cell, left)
            row[others + k] = of_cells(at.overlaps, cell, left + 1) - own
            row[k] = own + (kept[k, 0] - left) * row[others + k]
        whole = energy_of(at.overlaps, cell)
        energy = whole - group_fit.forward(at.factor, size, row)
        for k in range(size):
            pull -= row[k] * at.factor[size, k]
        row[-3], row[-2], row[-1] = energy, pull, cell
        count += energy > 1e-4 * whole + 1e-12
    return count


@inline
def _best_single(at: Setting, room: Room, count: int, out: np.ndarray) -> float:
    best = -math.inf
    for i in range(count):
        energy, pull, cell = room.candidates[i, -3], room.candidates[i, -2], room.candidates[i, -1]
        gain = pull * pull / energy - price(at, cell, pull)
        if gain > best:
            best, out[0], out[1] = gain, cell, pull / energy
    return best


@inner
def _best_pair(
    at: Setting, room: Room, others: int, count: int, least: float, out: np.ndarray
) -> float:
    """The best gain less prices, if it is above the least that is of use."""
    best, rows, cheapest = least, room.candidates, math.inf
    for i in range(count):
        cheapest = min(cheapest, price(at, rows[i, -1], 1.0), price(at, rows[i, -1], -1.0))
    for i in range(count):
        for j in range(i):
            both = of_cells(at.overlaps, int(rows[i, -1]), int(rows[j, -1]))
            for k in range(2 * others):
                both -= rows[i, k] * rows[j, k]
            product = rows[i, -3] * rows[j, -3]
            spare = product - both * both
            a = rows[j, -3] * rows[i, -2] - both * rows[j, -2]
            b = rows[i, -3] * rows[j, -2] - both * rows[i, -2]
            gain = a * rows[i, -2] + b * rows[j, -2]
            if not (gain > (best + 2 * cheapest) * spare and spare > 1e-4 * product):
                continue
            gain = gain / spare - price(at, rows[i, -1], a) - price(at, rows[j, -1], b)
            cancels = a * b * both < 0 and both * both > group_fit.MOST_CANCELLED**2 * product
            if gain > best and not cancels:
                best = gain
                out[others, 0], out[others, 1] = rows[i, -1], a / spare
                out[others + 1, 0], out[others + 1, 1] = rows[j, -1], b / spare
    return best


@inner
def _replace(
    at: Setting, room: Room, held: int, first: int, taken: int, cost: float, count: int
) -> tuple[float, int]:
    """Try other sources for `taken` of those held. Returns the best burst's cost and size."""
    best, kept, trial, others = room.bursts[0], room.bursts[1], room.bursts[2], held - taken
    copy(at.held, 0, kept, 0, first)
    copy(at.held, first + taken, kept, first, others - first)
    centre, amplitude = at.held[first, 0], at.held[first, 1]
    high = at.held[first + taken - 1, 0] + room.reach
    found, single = _scan(at, room, others, centre - room.reach, high), -math.inf
    for added in range(taken - 1, 3):
        copy(kept, 0, trial, 0, others)
        if added == 1:
            single = _best_single(at, room, found, trial[others])
            is_same = taken == 1 and abs(trial[others, 0] - centre) <= at.stride
            if single == -math.inf or (is_same and cost < math.inf):
                continue
        elif added == 2:
            least = single - (1 - _PROMISE) * price(at, centre, amplitude)
            if not _best_pair(at, room, others, found, least, trial) > least:
                continue
        elif _is_sure(at, room, found, cost):
            continue
        own = polish(at, trial, others + added, room.bursts[3])
        if own < cost - 0.1:
            cost, count = own, others + added
            copy(trial, 0, best, 0, count)
    return cost, count


@inline
def _is_sure(at: Setting, room: Room, found: int, cost: float) -> bool:
    """Whether one source is worth so much more than its price that none need not be tried."""
    gain = _best_single(at, room, found, room.bursts[3, 0])
    return cost < math.inf and gain > price(at, room.bursts[3, 0, 0], room.bursts[3, 0, 1])


@inline
def _sort(burst: np.ndarray, first: int, last: int) -> None:
    for i in range(first + 1, last):
        while i > first and burst[i - 1, 0] > burst[i, 0]:
            for column in range(2):
                burst[i - 1, column], burst[i, column] = burst[i, column], burst[i - 1, column]
            i -= 1


@inline
def _hold(at: Setting, room: Room, line: np.ndarray, done: int, next_: int) -> tuple[int, int]:
    """Hold row `next_` with its neighbours, which on its left end at `done`. Counts each side."""
    before = after = 0
    while before < min(_BESIDE, done):
        if line[next_, 0] - line[done - before - 1, 0] > room.coupling:
            break
        before += 1
    while after < min(_BESIDE + 1, len(line) - next_):
        if line[next_ + after, 0] - line[next_, 0] > room.coupling:
            break
        after += 1
    copy(line, done - before, at.held, 0, before)
    copy(line, next_, at.held, before, after)
    at.held[before + after, 1] = 0
    return before, after


@kernel
def sweep(at: Setting, room: Room, line: np.ndarray, count: int, may_change: bool) -> int:
    """Improve the sorted train in the last `count` rows of `line`, and move it to the first.

    Returns its new length. Without `may_change`, sources are only fitted or dropped.
    """
    done, next_, best = 0, len(line) - count, room.bursts[0]
    while next_ < len(line):
        before, after = _hold(at, room, line, done, next_)
        held = size = before + after
        copy(at.held, 0, best, 0, held)
        cost = polish(at, best, held, room.bursts[3])
        if (may_change or cost == math.inf) and next_ - done > LARGEST:
            cost, size = _replace(at, room, held, before, 1, cost, size)
            if after > 1 and at.held[before + 1, 0] - at.held[before, 0] < 1.5 * room.reach:
                cost, size = _replace(at, room, held, before, 2, cost, size)
        if cost == math.inf:  # no fit keeps the signs: the source that the data oppose most goes
            size = held - 1
            copy(at.held, 0, best, 0, held)
            copy(at.held, size, best, _most_opposed(at, held), 1)
        for k in range(held):
            take_off(at.overlaps, at.pulls, at.held[k, 0], -at.held[k, 1])
        for k in range(size):
            take_off(at.overlaps, at.pulls, best[k, 0], best[k, 1])
        _sort(best, 0, size)
        waiting = min(after - 1, size)
        copy(best, 0, line, done - before, size - waiting)
        copy(best, size - waiting, line, next_ + after - waiting, waiting)
        done, next_ = done - before + size - waiting, next_ + after - waiting
    _sort(line, 0, done)
    return done


@inline
def _most_opposed(at: Setting, held: int) -> int:
    worst, least = 0, math.inf
    for k in range(held):
        cell, amplitude = int(at.held[k, 0] + 0.5), at.held[k, 1]
        energy = max(energy_of(at.overlaps, cell), 1e-30)
        support = math.copysign(1.0, amplitude) * (amplitude * energy + at.pulls[cell])
        is_allowed = price(at, at.held[k, 0], amplitude) < math.inf
        support = support / math.sqrt(energy) if is_allowed else -math.inf
        if support < least:
            worst, least = k, support
    return worst


@kernel
def assess(at: Setting, room: Room, train: np.ndarray, out: np.ndarray) -> None:
    """Write each source's errors of place and of amplitude, and the norm of its unit pulse."""
    for k in range(len(train)):
        before, after = _hold(at, room, train, k, k)
        count, row = before + after, at.factor[-1]
        group_fit.linearize(at, at.held, count)
        group_fit.factorize(at, count)
        for column, unknown in enumerate((count + before, before)):
            for i in range(2 * count):
                row[i] = i == unknown
            out[k, column] = math.sqrt(group_fit.forward(at.factor, 2 * count, row, unknown))
        out[k, 0] /= abs(train[k, 1])
        out[k, 2] = math.sqrt(max(at.normal[before, before], 0.0))


@kernel
def add_peaks(at: Setting, room: Room, share: float) -> np.ndarray:
    """Take a source off the residual at each peak that explains a share of its price."""
    gains, count = np.zeros(len(at.pulls)), 0
    for cell in range(len(gains) - 1):
        pull, energy = at.pulls[cell], energy_of(at.overlaps, cell)
        if pull * pull > share * energy * at.prices[int(pull < 0), cell]:
            gains[cell] = pull * pull / energy
    peaks = np.empty((len(gains) // room.reach + 2, 2))
    for cell in range(len(gains)):
        is_top, apart = gains[cell] > 0, 1
        while is_top and apart <= room.reach:
            is_top = gains[cell] >= gains[min(cell + apart, len(gains) - 1)]
            is_top &= cell < apart or gains[cell] > gains[cell - apart]
            apart += 1
        if is_top:
            amplitude = at.pulls[cell] / energy_of(at.overlaps, cell)
            if amplitude * amplitude > 0 and price(at, cell, amplitude) < math.inf:
                peaks[count, 0], peaks[count, 1] = cell, amplitude
                take_off(at.overlaps, at.pulls, float(cell), amplitude)
                count += 1
    return peaks[:count]
