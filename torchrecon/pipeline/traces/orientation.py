"""Which axis of a matrix is time."""

from typing import Any

import numpy as np
from scipy import fft

from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.run.frames import Frames

_SIDE = 1024
_SHORTEST = 16
# Time is along the other axis if that has this much memory, and so many times more.
_LEAST_MEMORY = 0.1
_RATIO = 3.0


def corner(frames: Frames) -> Any:
    """A block of neighbouring traces, if the data is a matrix of them."""
    if len(frames.shape) != 1 or len(frames.batch) != 1:
        return None
    return frames.read(range(min(len(frames), _SIDE)), (slice(0, min(frames.shape[0], _SIDE)),))


def _memory(rows: np.ma.MaskedArray, is_wave: bool) -> float:
    """How much a sample is like the next or, in a wave, unlike that half a cycle on."""
    if rows.shape[1] < _SHORTEST:
        return 0.0
    own = np.ma.filled((rows - rows.mean(1, keepdims=True)) / rows.std(1, keepdims=True), 0)
    if len(own) >= _SHORTEST and not is_wave:  # read across, the cells' levels would pass for it
        own = own - own.mean(0)
    by_lag = fft.irfft((np.abs(fft.rfft(own, 2 * own.shape[1])) ** 2).sum(0))
    memory = -by_lag[: own.shape[1] // 2].min() if is_wave else by_lag[1]
    return float(memory / (by_lag[0] + 1e-9 * own.size))


def is_transposed(block: np.ndarray | None, family: Family) -> bool:
    """Whether the columns look like traces, and the rows do not."""
    if block is None or block.dtype.kind not in "biuf" or len(block) < _SHORTEST:
        return False
    rows = np.ma.masked_invalid(block.astype(np.float64))
    rows = rows / (np.abs(rows.filled(0)).max() or 1.0)
    along = _memory(rows, family.is_wave)
    across = _memory(rows.T, family.is_wave)
    return across > max(_LEAST_MEMORY + 5 / np.sqrt(block.size), _RATIO * along)
