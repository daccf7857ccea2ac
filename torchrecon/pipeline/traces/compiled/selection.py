"""A sweep along a trace, which looks for the spike train with the least χ² plus penalties.

Each source, and each close pair, is taken out and replaced by the best of none, one or two, from
all places nearby. That is what keeps a ringing template from settling half a cycle off.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import inline, inner, kernel
from torchrecon.pipeline.traces.compiled import group_fit
from torchrecon.pipeline.traces.compiled.columns import (
    AMPLITUDE,
    AT_CELL,
    BEST,
    CELL,
    CELL_ERROR,
    ENERGY,
    GRADIENT,
    KEPT,
    NORM,
    SPARE,
    TRIAL,
)
from torchrecon.pipeline.traces.compiled.group_fit import LARGEST, Setting, copy, penalty, polish
from torchrecon.pipeline.traces.compiled.overlaps import energy_of, of_cells, take_off

CANDIDATES = 96
# The sources on each side that are fitted along.
_BESIDE = 2
# A second source is fitted if it predicts this share of its penalty.
_WORTH_TRYING = 0.4
# The χ² of a change that is not worth an update of every gradient.
_UNCHANGED = 0.03


class Workspace(NamedTuple):
    """How far to look, and arrays to work in."""

    reach: int  # cells within which two sources can stand in for each other
    coupling: int  # and within which they affect each other's fit
    groups: np.ndarray  # (4, LARGEST, 2): the best, the others that stay, a trial, and a spare
    candidates: (
        np.ndarray
    )  # (CANDIDATES, 2·LARGEST + 3): shares in the others, energy, gradient, cell


@inner
def _scan(at: Setting, workspace: Workspace, others: int, low: float, high: float) -> int:
    """Describe the cells in a range, beside the others' amplitudes and shifts. Returns how many."""
    kept = workspace.groups[KEPT]
    size = 2 * others
    count = 0
    group_fit.linearize(at, kept, others)
    group_fit.factorize(at, others)
    step = max(at.stride, int(high - low) // CANDIDATES + 1)
    for cell in range(max(int(low), 0), min(int(high), len(at.gradients) - 1), step):
        row = workspace.candidates[count]
        gradient = group_fit.gradient(at, cell)
        for k in range(others):
            left = int(kept[k, CELL])
            own = of_cells(at.overlaps, cell, left)
            row[others + k] = of_cells(at.overlaps, cell, left + 1) - own
            row[k] = own + (kept[k, CELL] - left) * row[others + k]
        whole = energy_of(at.overlaps, cell)
        energy = whole - group_fit.forward(at.factor, size, row)
        for k in range(size):
            gradient -= row[k] * at.factor[size, k]
        row[ENERGY] = energy
        row[GRADIENT] = gradient
        row[AT_CELL] = cell
        count += energy > 1e-4 * whole + 1e-12
    return count


@inline
def _best_single(at: Setting, workspace: Workspace, count: int, out: np.ndarray) -> float:
    best = -math.inf
    for i in range(count):
        energy = workspace.candidates[i, ENERGY]
        gradient = workspace.candidates[i, GRADIENT]
        cell = workspace.candidates[i, AT_CELL]
        gain = gradient * gradient / energy - penalty(at, cell, gradient)
        if gain > best:
            best = gain
            out[CELL] = cell
            out[AMPLITUDE] = gradient / energy
    return best


@inner
def _best_pair(
    at: Setting, workspace: Workspace, others: int, count: int, least: float, out: np.ndarray
) -> float:
    """The best gain less penalties, if it is above the least that is of use."""
    best = least
    rows = workspace.candidates
    cheapest = math.inf
    for i in range(count):
        cheapest = min(
            cheapest, penalty(at, rows[i, AT_CELL], 1.0), penalty(at, rows[i, AT_CELL], -1.0)
        )
    for i in range(count):
        for j in range(i):
            both = of_cells(at.overlaps, int(rows[i, AT_CELL]), int(rows[j, AT_CELL]))
            for k in range(2 * others):
                both -= rows[i, k] * rows[j, k]
            product = rows[i, ENERGY] * rows[j, ENERGY]
            spare = product - both * both
            a = rows[j, ENERGY] * rows[i, GRADIENT] - both * rows[j, GRADIENT]
            b = rows[i, ENERGY] * rows[j, GRADIENT] - both * rows[i, GRADIENT]
            gain = a * rows[i, GRADIENT] + b * rows[j, GRADIENT]
            if not (gain > (best + 2 * cheapest) * spare and spare > 1e-4 * product):
                continue
            gain = (
                gain / spare - penalty(at, rows[i, AT_CELL], a) - penalty(at, rows[j, AT_CELL], b)
            )
            cancels = a * b * both < 0 and both * both > group_fit.MOST_CANCELLED**2 * product
            if gain > best and not cancels:
                best = gain
                out[others, CELL] = rows[i, AT_CELL]
                out[others, AMPLITUDE] = a / spare
                out[others + 1, CELL] = rows[j, AT_CELL]
                out[others + 1, AMPLITUDE] = b / spare
    return best


@inner
def _replace(
    at: Setting, workspace: Workspace, held: int, first: int, taken: int, cost: float, count: int
) -> tuple[float, int]:
    """Try other sources for `taken` of those held. Returns the best group's cost and size."""
    best = workspace.groups[BEST]
    kept = workspace.groups[KEPT]
    trial = workspace.groups[TRIAL]
    others = held - taken
    copy(at.held, 0, kept, 0, first)
    copy(at.held, first + taken, kept, first, others - first)
    centre = at.held[first, CELL]
    amplitude = at.held[first, AMPLITUDE]
    high = at.held[first + taken - 1, CELL] + workspace.reach
    found = _scan(at, workspace, others, centre - workspace.reach, high)
    single = -math.inf
    for added in range(taken - 1, 3):
        copy(kept, 0, trial, 0, others)
        if added == 1:
            single = _best_single(at, workspace, found, trial[others])
            is_same = taken == 1 and abs(trial[others, CELL] - centre) <= at.stride
            if single == -math.inf or (is_same and cost < math.inf):
                continue
        elif added == 2:
            least = single - (1 - _WORTH_TRYING) * penalty(at, centre, amplitude)
            if not _best_pair(at, workspace, others, found, least, trial) > least:
                continue
        elif _is_sure(at, workspace, found, cost):
            continue
        own = polish(at, trial, others + added, workspace.groups[SPARE])
        if own < cost - 0.1:
            cost = own
            count = others + added
            copy(trial, 0, best, 0, count)
    return cost, count


@inline
def _is_sure(at: Setting, workspace: Workspace, found: int, cost: float) -> bool:
    """Whether one source is worth so much more than its penalty that none need not be tried."""
    gain = _best_single(at, workspace, found, workspace.groups[SPARE, 0])
    return cost < math.inf and gain > penalty(
        at, workspace.groups[SPARE, 0, CELL], workspace.groups[SPARE, 0, AMPLITUDE]
    )


@inline
def _sort(group: np.ndarray, first: int, last: int) -> None:
    for i in range(first + 1, last):
        while i > first and group[i - 1, CELL] > group[i, CELL]:
            for column in range(2):
                group[i - 1, column], group[i, column] = group[i, column], group[i - 1, column]
            i -= 1


@inline
def _hold(
    at: Setting, workspace: Workspace, line: np.ndarray, done: int, next_: int
) -> tuple[int, int]:
    """Hold row `next_` with its neighbours, which on its left end at `done`. Counts each side."""
    before = after = 0
    while before < min(_BESIDE, done):
        if line[next_, CELL] - line[done - before - 1, CELL] > workspace.coupling:
            break
        before += 1
    while after < min(_BESIDE + 1, len(line) - next_):
        if line[next_ + after, CELL] - line[next_, CELL] > workspace.coupling:
            break
        after += 1
    copy(line, done - before, at.held, 0, before)
    copy(line, next_, at.held, before, after)
    at.held[before + after, AMPLITUDE] = 0
    return before, after


@inner
def _exchange(at: Setting, held: int, best: np.ndarray, size: int) -> None:
    """Put a group in place of the one that is held. A source that has hardly changed stays."""
    for k in range(max(held, size)):
        if k < min(held, size):
            amplitude = at.held[k, AMPLITUDE]
            change = abs(best[k, AMPLITUDE] - amplitude)
            change += abs(amplitude * (best[k, CELL] - at.held[k, CELL])) / at.stride
            if change * change * energy_of(at.overlaps, int(best[k, CELL])) < _UNCHANGED:
                copy(at.held, k, best, k, 1)
                continue
        if k < held:
            take_off(at.overlaps, at.gradients, at.held[k, CELL], -at.held[k, AMPLITUDE])
        if k < size:
            take_off(at.overlaps, at.gradients, best[k, CELL], best[k, AMPLITUDE])


@kernel
def sweep(at: Setting, workspace: Workspace, line: np.ndarray, count: int, may_change: bool) -> int:
    """Improve the sorted spike train in the last `count` rows of `line`, and move it to the first.

    Returns its new length. Without `may_change`, sources are only fitted or dropped.
    """
    done = 0
    next_ = len(line) - count
    best = workspace.groups[BEST]
    while next_ < len(line):
        before, after = _hold(at, workspace, line, done, next_)
        held = size = before + after
        copy(at.held, 0, best, 0, held)
        cost = polish(at, best, held, workspace.groups[SPARE])
        if (may_change or cost == math.inf) and next_ - done > LARGEST:
            cost, size = _replace(at, workspace, held, before, 1, cost, size)
            if (
                after > 1
                and at.held[before + 1, CELL] - at.held[before, CELL] < 1.5 * workspace.reach
            ):
                cost, size = _replace(at, workspace, held, before, 2, cost, size)
        if cost == math.inf:  # no fit keeps the signs: the source that the data oppose most goes
            size = held - 1
            copy(at.held, 0, best, 0, held)
            copy(at.held, size, best, _most_opposed(at, held), 1)
        _sort(best, 0, size)
        _exchange(at, held, best, size)
        waiting = min(after - 1, size)
        copy(best, 0, line, done - before, size - waiting)
        copy(best, size - waiting, line, next_ + after - waiting, waiting)
        done = done - before + size - waiting
        next_ = next_ + after - waiting
    _sort(line, 0, done)
    return done


@inline
def _most_opposed(at: Setting, held: int) -> int:
    worst = 0
    least = math.inf
    for k in range(held):
        cell = int(at.held[k, CELL] + 0.5)
        amplitude = at.held[k, AMPLITUDE]
        energy = max(energy_of(at.overlaps, cell), 1e-30)
        support = math.copysign(1.0, amplitude) * (amplitude * energy + at.gradients[cell])
        is_allowed = penalty(at, at.held[k, CELL], amplitude) < math.inf
        support = support / math.sqrt(energy) if is_allowed else -math.inf
        if support < least:
            worst = k
            least = support
    return worst


@kernel
def assess(at: Setting, workspace: Workspace, spike_train: np.ndarray, out: np.ndarray) -> None:
    """Write each source's errors of place and of amplitude, and the norm of its unit template."""
    for k in range(len(spike_train)):
        before, after = _hold(at, workspace, spike_train, k, k)
        count = before + after
        row = at.factor[-1]
        group_fit.linearize(at, at.held, count)
        group_fit.factorize(at, count)
        for column, unknown in enumerate((count + before, before)):
            for i in range(2 * count):
                row[i] = i == unknown
            out[k, column] = math.sqrt(group_fit.forward(at.factor, 2 * count, row, unknown))
        out[k, CELL_ERROR] /= abs(spike_train[k, AMPLITUDE])
        out[k, NORM] = math.sqrt(max(at.normal[before, before], 0.0))


@kernel
def add_peaks(at: Setting, workspace: Workspace, share: float) -> np.ndarray:
    """Take a source off the residual at each peak that explains a share of its penalty."""
    gains = np.zeros(len(at.gradients))
    count = 0
    for cell in range(len(gains) - 1):
        gradient = at.gradients[cell]
        energy = energy_of(at.overlaps, cell)
        if gradient * gradient > share * energy * at.penalties[int(gradient < 0), cell]:
            gains[cell] = gradient * gradient / energy
    peaks = np.empty((len(gains) // workspace.reach + 2, 2))
    for cell in range(len(gains)):
        is_top = gains[cell] > 0
        apart = 1
        while is_top and apart <= workspace.reach:
            is_top = gains[cell] >= gains[min(cell + apart, len(gains) - 1)]
            is_top &= cell < apart or gains[cell] > gains[cell - apart]
            apart += 1
        if is_top:
            amplitude = at.gradients[cell] / energy_of(at.overlaps, cell)
            if amplitude * amplitude > 0 and penalty(at, cell, amplitude) < math.inf:
                peaks[count, CELL] = cell
                peaks[count, AMPLITUDE] = amplitude
                take_off(at.overlaps, at.gradients, float(cell), amplitude)
                count += 1
    return peaks[:count]
