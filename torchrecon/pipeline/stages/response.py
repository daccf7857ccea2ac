"""An indicator that binds calcium cooperatively gives more light for each further spike.

Its light u above the baseline is taken as c + c²/(4·knee) of the calcium c.
"""

import math
from collections.abc import Sequence

import numpy as np

from torchrecon.pipeline.trace import Trace

# In deviations of the noise, which a lower knee would bend too.
_KNEES = 40.0, 20.0, 10.0, 5.0
# The response is linear unless the heights follow the level by so much, and so many errors.
_PLAIN, _CLEAR = 0.15, 2.5


def calcium_of(light: np.ndarray, knee: np.ndarray | float) -> np.ndarray:
    return 2 * light / (1 + np.sqrt(1 + light.clip(0) / knee))


def _levels(trace: Trace) -> tuple[np.ndarray, np.ndarray]:
    """The light just before each event, and with its peak."""
    before = trace.model[0, 0][(trace.times - 1).astype(int).clip(0, len(trace) - 1)].clip(0)
    return before, before + trace.train[:, 1] * trace.pulse.psf.peak


def _scores(values: np.ndarray) -> np.ndarray:
    """Ranks, with a mean of 0 and a variance of about 1."""
    return 12**0.5 * ((values.argsort().argsort() + 0.5) / len(values) - 0.5)


def knee_of(traces: Sequence[Trace]) -> float:
    """The mildest at which an event's height no longer follows the level that it starts from."""
    busy = [(*_levels(t), t.fine_variance**0.5) for t in traces if t.is_active and len(t.train) > 3]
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


def straighten(trace: Trace, knee: float) -> None:
    """Turn the light of a fitted trace into calcium."""
    trace.knee = knee * trace.fine_variance**0.5
    before, after = (calcium_of(level, trace.knee) for level in _levels(trace))
    trace.data = trace.background + calcium_of(trace.data - trace.background, trace.knee)
    trace.adopt(np.c_[trace.train[:, 0], (after - before) / trace.pulse.psf.peak])


def restore_light(trace: Trace) -> None:
    """The sources share the trace's light, each by the calcium that it added."""
    if trace.knee == math.inf or not trace.model.sum() > 0:
        return
    above, model = trace.data - trace.background, trace.model
    trace.data = trace.data + above.clip(0) ** 2 / (4 * trace.knee)
    trace.model = model + model.clip(0) ** 2 / (4 * trace.knee)
    for column in "amplitude", "amplitude_error":
        trace.sources[column] *= trace.model.sum() / model.sum()
