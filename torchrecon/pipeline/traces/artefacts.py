"""What happens to a trace besides its sources: glitches, dark frames, and jumps of its baseline."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from torchrecon.pipeline.common.filters import largest
from torchrecon.pipeline.common.robust_stats import robust_std, thinned
from torchrecon.pipeline.traces.trace import Trace

# In deviations of the noise: the least glitch, and the least jump.
_GLITCH = 5.0
_JUMP = 4.0
# Dark samples are at most this share of a trace, and lie so many deviations below the rest.
_DARK_SHARE = 0.05
_DARK = 6.0
# A glitch is so many times as abrupt as the template, and as its neighbours.
_ABRUPT = 2.0
# In widths of the template: how long a baseline must hold to be one.
_HOLD = 24
# The share of a jump by which the baseline may wander. Its edge may be off by twice that.
_STEADY = 0.2


def _deviation(trace: Trace) -> float:
    """From the steps between samples, so that nothing need be fitted first."""
    steps = robust_std(np.diff(trace.data[0, 0])) / 2**0.5
    return max(steps, trace.least_variance**0.5)


def _apart(fives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the middle of five samples is from their median, and the range of the others."""
    others = fives[..., [0, 1, 3, 4]]
    return np.abs(fives[..., 2] - np.sort(fives)[..., 2]), np.ptp(others, axis=-1)


@lru_cache(maxsize=8)
def _sharpness(shapes: bytes, phases: int) -> float:
    padded = np.pad(np.frombuffer(shapes).reshape(phases, -1), [(0, 0), (2, 2)])
    own, beside = _apart(sliding_window_view(padded, 5, 1))
    return max(float((own / (beside + 0.01 * own.max() + 1e-300)).max()), 1.0)


def drop_glitches(trace: Trace) -> None:
    """Lone samples that no template could make are missing ones."""
    values = trace.data[0, 0]
    least = _GLITCH * _deviation(trace)
    if (n := len(values)) < 5:
        return
    bent = np.flatnonzero(np.abs(np.diff(values[1:-1], 2)) > 1.6 * least) + 2
    at = np.r_[0, 1, bent, n - 2, n - 1]
    # Each with its four nearest samples, and itself in the middle.
    centres = at.clip(2, n - 3)[:, None]
    around = centres + np.arange(-2, 3)
    around = np.where(around == at[:, None], centres, around)
    around[:, 2] = at
    own, beside = _apart(values[around])
    if not (is_apart := (own > least) & trace.usable[around].all(1)).any():
        return
    if (sharpest := _sharpness(trace.template.shapes.tobytes(), trace.template.phases)) > _ABRUPT:
        return  # the noise could make a template look like one
    trace.valid[0, 0, at[is_apart & (own > _ABRUPT * sharpest * beside)]] = 0


def is_dark(values: np.ndarray) -> np.ndarray:
    """The few samples far below all others, as before a shutter opens, and those beside them."""
    known = values[np.isfinite(values)]
    if len(known) < 2:
        return np.zeros(len(values), bool)
    some = thinned(known, 2048)
    low, middle = np.sort(some)[[int(_DARK_SHARE * len(some)), len(some) // 2]]
    depth = max(_DARK * robust_std(np.diff(known)) / 2**0.5, middle - low, np.ptp(some) / 20)
    return largest(values < low - depth, 1, 1)


def _filled(values: np.ndarray) -> np.ndarray:
    """With the nearest sample for each missing one, so that a jump in a gap stays one step."""
    nearest = ndimage.distance_transform_edt(np.isinf(values), return_indices=True)[1]
    return values[nearest[0]]


def _edge(values: np.ndarray, jump: float, lower: float, span: int) -> int | None:
    """The first sample after a jump from this level, if one step of the values is that jump."""
    means = sliding_window_view(values, span).mean(1)
    misses = np.abs(means[span:] - means[:-span] - jump)
    # Events only add, so a low value on the high side weighs far more than the reverse.
    is_low = means < lower + abs(jump) / 2
    sides = np.cumsum(np.where(is_low, 1, -1 / _HOLD))[span // 2 :][: len(misses)]
    costs = misses / abs(jump) - np.sign(jump) * sides / (2 * span)
    best = int(np.argmin(costs))
    return best + span if misses[best] < 2 * _STEADY * abs(jump) else None


def _floors(means: np.ndarray) -> np.ndarray:
    """The lowest of each stretch."""
    floors = -largest(-means, 0, _HOLD - 1)[: 1 - _HOLD]
    return np.where(np.isinf(floors), np.nan, floors)


def _drift(floors: np.ndarray) -> np.ndarray:
    """For each bin, the baseline's steady course, as under bleaching. A median skips its jumps."""
    gains = np.nan_to_num(floors[_HOLD::_HOLD] - floors[:-_HOLD:_HOLD]) / _HOLD
    slopes = ndimage.median_filter(gains, 5)
    stretches = np.arange(len(floors) + _HOLD - 1) / _HOLD
    return np.cumsum(np.interp(stretches, np.arange(1, len(slopes) + 1), slopes))


def level_baseline(trace: Trace) -> None:
    """Take off the steps that stay, as where recordings were joined. Events would fade."""
    width = max(int(trace.template.psf.widths[0]), 4)
    if (bins := len(trace) // width) < 4 * _HOLD:
        return
    values = np.where(trace.usable, trace.data[0, 0], np.inf)[: bins * width]
    means = values.reshape(bins, width).mean(1)
    drift = _drift(_floors(means))
    floors = _floors(means - drift)
    # Two stretches on each side of a bin that may hold the edge.
    count = len(floors) - 3 * _HOLD - 1
    early, before, after, late = (
        floors[start : start + count] for start in (0, _HOLD, 2 * _HOLD + 1, 3 * _HOLD + 1)
    )
    jumps = after - before
    wander = np.maximum(np.abs(before - early), np.abs(late - after))
    is_jump = np.abs(jumps) > np.maximum(_JUMP * _deviation(trace), wander / _STEADY)
    span = max(width // 4, 2)
    found = np.flatnonzero(is_jump)
    for run in np.split(found, np.flatnonzero(np.diff(found) > _HOLD) + 1) if len(found) else ():
        at = run[np.argmin(wander[run] / np.abs(jumps[run]))]
        start, stop = (at + _HOLD - 2) * width, (at + 3 * _HOLD + 3) * width
        near = _filled(values[start:stop]) - drift[start // width : stop // width].repeat(width)
        if (edge := _edge(near, jumps[at], min(before[at], after[at]), span)) is not None:
            trace.baseline_steps = trace.baseline_steps + jumps[at] * (
                np.arange(len(trace)) >= start + edge
            )
            trace.valid[0, 0, start + edge - span : start + edge + span] = 0
    trace.data -= trace.baseline_steps
