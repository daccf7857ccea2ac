"""An indicator that binds calcium cooperatively gives more light for each further spike.

Its light above the baseline is taken as c + c²/(4·knee) of the calcium c. Only amplitudes are
corrected: a fit in calcium would split every event where the response is linear after all.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from torchrecon.pipeline.model.sources import Flag, add_flag
from torchrecon.pipeline.traces.compiled.columns import AMPLITUDE
from torchrecon.pipeline.traces.trace import Trace

# In deviations of the noise. A knee below these would bend the noise too.
_KNEES = 40.0, 20.0, 10.0, 5.0
# The response is linear unless the heights follow the level by so much, and so many errors.
_PLAIN = 0.15
_CLEAR = 2.5


def calcium_of(light: np.ndarray, knee: np.ndarray | float) -> np.ndarray:
    return 2 * light / (1 + np.sqrt(1 + light.clip(0) / knee))


def _levels(trace: Trace) -> tuple[np.ndarray, np.ndarray]:
    """The light just before each event, and with its peak."""
    before = trace.model[0, 0][(trace.times - 1).astype(int).clip(0, len(trace) - 1)].clip(0)
    return before, before + trace.spike_train[:, AMPLITUDE] * trace.template.psf.peak


def _scores(values: np.ndarray) -> np.ndarray:
    """Ranks, with a mean of 0 and a variance of about 1."""
    return 12**0.5 * ((values.argsort().argsort() + 0.5) / len(values) - 0.5)


def knee_of(traces: Sequence[Trace]) -> float:
    """The mildest at which an event's height no longer follows the level that it starts from."""
    busy = [
        (*_levels(t), t.fine_variance**0.5)
        for t in traces
        if t.is_active and len(t.spike_train) > 3
    ]
    count = sum(len(before) for before, _, _ in busy)

    def correlation(knee: float) -> float:
        total = 0.0
        for before, after, noise in busy:
            heights = calcium_of(after, knee * noise) - calcium_of(before, knee * noise)
            total += _scores(before) @ _scores(heights)
        return total / count

    if not count or correlation(math.inf) < max(_PLAIN, _CLEAR / count**0.5):
        return math.inf
    return next((knee for knee in _KNEES if correlation(knee) <= 0), _KNEES[-1])


def share_by_calcium(trace: Trace, knee: float) -> None:
    """Share out the light of a trace's sources by the calcium that each added."""
    if knee == math.inf or not trace.is_active or not len(trace.spike_train):
        return
    before, after = (calcium_of(level, knee * trace.fine_variance**0.5) for level in _levels(trace))
    factors = (after - before) / trace.spike_train[:, AMPLITUDE]
    factors *= trace.spike_train[:, AMPLITUDE].sum() / (after - before).sum()
    for column in "amplitude", "amplitude_error":
        trace.sources[column] *= factors
    add_flag(trace.sources, Flag.CORRECTED)


def straightened(x: np.ndarray, trace: Trace, knee: float) -> np.ndarray:
    """The same for a trace's graded activity."""
    if knee == math.inf or not trace.is_active or not x.sum() > 0:
        return x
    heights = x * trace.template.psf.peak
    fall = math.exp(-1 / trace.decay)
    after = scipy.signal.lfilter([1], [1, -fall], heights)
    knee *= trace.fine_variance**0.5
    added = calcium_of(after, knee) - calcium_of(after - heights, knee)
    return added * (x.sum() / added.sum())
