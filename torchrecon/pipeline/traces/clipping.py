"""Echoes that have overdriven the receiver."""

import numpy as np
import scipy
from scipy import ndimage

# A clipped sample lies within this share of the range from its end: noise may follow the clipping.
_ROUGH = 0.05
# Such samples are so many times as dense as those next to them. The crests of a wave reach 3.
_PILED = 6
# With fewer distinct values, any of them is a pile.
_FEWEST_LEVELS = 50
# A clipped echo lasts until its envelope has fallen to this share of the rails.
_RINGING = 0.1


def rails_of(frames: np.ndarray) -> tuple[float, ...]:
    """The two values from which samples are clipped, if they pile up at both ends."""
    values = frames[np.isfinite(frames)]
    if len(np.unique(values)) < _FEWEST_LEVELS:
        return ()
    low, high = float(values.min()), float(values.max())
    if not 0.2 < (np.median(values) - low) / (high - low) < 0.8:  # that pile is a baseline
        return ()
    aparts = (values - low) / (high - low), (high - values) / (high - low)
    exact, rough, near = (
        np.array([np.count_nonzero(apart <= share) for apart in aparts])
        for share in (0, _ROUGH, 3 * _ROUGH)
    )
    if (rough - exact).min() > 3 + _PILED / 2 * (near - rough).max():
        return low + _ROUGH * (high - low), high - _ROUGH * (high - low)
    is_piled = exact.min() > 1 and exact.sum() > 3 + (near - exact).sum() / 8
    return (low, high) if is_piled else ()


def is_clipped(frames: np.ndarray, rails: tuple[float, ...]) -> np.ndarray:
    return (frames <= rails[0]) | (frames >= rails[1])


def without_clipped_echoes(frames: np.ndarray, rails: tuple[float, ...]) -> np.ndarray:
    """With NaN for the whole of each, unless no other echo would be left."""
    centred = np.nan_to_num(frames - np.nanmedian(frames))
    clipped = is_clipped(frames, rails)
    # The envelope of a square wave reaches far beyond its end, so peaks are joined instead.
    frequencies, power = scipy.signal.periodogram(centred)
    period = int(min(1 / max(frequencies[power.sum(0).argmax()], 1e-9), frames.shape[1]))
    envelope = ndimage.maximum_filter1d(np.abs(centred), period | 1)
    is_loud = envelope > _RINGING * (rails[1] - rails[0]) / 2
    echoes = ndimage.label(is_loud, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])[0]
    is_lost = ndimage.maximum_filter1d(np.isin(echoes, echoes[clipped]), 2 * period + 1)
    rest = np.abs(centred[~is_lost])
    # Gaussian noise hardly reaches 8 times its median size.
    has_others = len(rest) and rest.max() > 8 * np.median(rest)
    return np.where(is_lost, np.nan, frames) if has_others else frames
