"""Whether the times of some samples are even."""

import numpy as np

# A clock's steps may stray from their median by this share.
_JITTER = 0.25


def _resolution(times: np.ndarray) -> float:
    """The last decimal place that the times were written with, or 0."""
    for places in range(7):
        scaled = (times - times[0]) * 10.0**places
        if np.abs(scaled - scaled.round()).max() < 1e-3:
            return 10.0**-places
    return 0.0


def even_step(times: np.ndarray) -> float | None:
    """The step of times that rise evenly, but for jitter or rounding; else None."""
    steps, counts = np.diff(times), np.arange(len(times))
    if len(steps) < 2 or not np.isfinite(times).all() or steps.min() < 0:
        return None
    step, start = np.polyfit(counts, times - times[0], 1)
    stray, usual = np.abs(times - times[0] - start - step * counts).max(), np.median(steps)
    is_steady = (np.abs(steps - usual) < _JITTER * usual).all() and stray < 3 * step
    # Rounding mixes two steps all along, while a lost sample makes one long step.
    resolution = _resolution(times)
    is_rounded = stray < 0.6 * resolution and np.mean(np.abs(steps - usual) > resolution / 2) > 0.05
    is_rounded &= len(steps) > 8 and (resolution < 1 or step > 2)
    return float(f"{step:.9g}") if is_steady or is_rounded else None


def is_mostly_even(times: np.ndarray) -> bool:
    """Whether they rise as a clock does, with a few gaps."""
    steps = np.diff(times[np.isfinite(times)])
    if len(steps) < 8 or steps.min() < 0 or np.median(steps) == 0:
        return False
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.51) > 0.9)
