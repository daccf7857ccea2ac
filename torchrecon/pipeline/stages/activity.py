"""Events rise faster than they fall, which neither noise nor drift does."""

import numpy as np

# From this many standard errors, a trace is plainly lopsided.
PLAIN = 4.5
_MOST_SAMPLES = 8192


def _steps(values: np.ndarray, lag: int) -> np.ndarray:
    steps = (values[lag:] - values[:-lag])[:: len(values) // _MOST_SAMPLES | 1]
    steps = steps[np.isfinite(steps)]
    return steps - steps.mean() if len(steps) else np.zeros(1)


def lopsidedness(values: np.ndarray) -> float:
    """The skewness of a trace's steps in standard errors, at the lag where it is plainest."""
    scores = [0.0]
    for lag in (lag for lag in (1, 2, 4, 8, 16, 32) if 8 * lag < len(values)):
        steps = _steps(values, lag)
        squares, independent = steps * steps, min(len(steps), len(values) / max(lag / 2, 1))
        skewness = (squares * steps).mean() / (squares.mean() ** 1.5 + 1e-300)
        scores.append(skewness * (independent / 6) ** 0.5)
    return max(scores, key=abs)


def decay_of(traces: np.ndarray) -> float:
    """The third moment of the steps peaks at a lag of about 0.8 decays, whatever the noise."""
    lags = np.unique(np.geomspace(1, max(traces.shape[1] // 8, 1), 24).astype(int))
    total = np.zeros(len(lags))
    for values in traces:
        moments = np.array([(_steps(values, lag) ** 3).mean() for lag in lags])
        total += max(lopsidedness(values), 0) * moments / (np.abs(moments).max() + 1e-300)
    # Bursts and drift add later peaks.
    is_past = (total < 0.9 * np.maximum.accumulate(total)) & (
        np.maximum.accumulate(total) > 0.3 * total.max()
    )
    return max(float(lags[total[: np.append(is_past, True).argmax()].argmax()]) / 0.8, 3.0)
