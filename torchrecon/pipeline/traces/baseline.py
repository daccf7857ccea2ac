"""The level under a trace of events: it follows bleaching and slow drift, but not firing."""

import numpy as np

from torchrecon.pipeline.common.filters import largest

# In decays: firing that goes on for longer than this passes for the baseline.
LONGEST_BOUT = 60
# The share of a trace that is taken to lie below its baseline, once it is averaged over a decay.
_BELOW = 0.15
# The decays in which an event at the start has faded, so that what still falls is bleaching.
_FIRST = 4


def filled(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """With straight lines across the missing samples."""
    if usable.all() or not usable.any():
        return values
    return np.interp(np.arange(len(values)), np.flatnonzero(usable), values[usable])


def lower_envelope(values: np.ndarray, decay: float, length: float) -> np.ndarray:
    """The morphological opening over a length, of the means over each decay, raised to their noise.

    An opening follows any steady fall. Its end is mirrored, since a late rise is firing.
    """
    starts = np.linspace(0, len(values), max(int(len(values) / max(decay, 1)), 1) + 1).astype(int)
    means = np.add.reduceat(values, starts[:-1]) / np.diff(starts)
    half = int(min(length / decay / 2, len(means) - 1))
    wide = np.concatenate([np.full(half, means[:_FIRST].min()), means, means[-2::-1][:half]])
    opened = largest(-largest(-wide, half, half), half, half)[half : half + len(means)]
    rank = int(_BELOW * len(means))
    opened += np.partition(means - opened, rank)[rank]
    return np.interp(np.arange(len(values)), (starts[1:] + starts[:-1] - 1) / 2, opened)
