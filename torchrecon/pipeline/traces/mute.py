"""Zeros in a trace that stand for missing samples: dropouts, and the mute of a seismic trace."""

import numpy as np
from scipy import ndimage

from torchrecon.pipeline.common.masking import ZERO_RUN
from torchrecon.pipeline.common.robust_stats import median_of
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Scene


def without_dropouts(trace: np.ndarray) -> np.ndarray:
    """With NaN for exact zeros, if all else keeps far clear of 0."""
    if trace.all():
        return trace
    rest = trace[np.isfinite(trace) & (trace != 0)]
    step = median_of(np.abs(np.diff(rest)))
    is_clear = len(rest) > len(trace) / 2 and rest.min() > 8 * step > 0
    return np.where(trace == 0, np.nan, trace) if is_clear else trace


def without_mute(frame: np.ndarray, settings: Settings) -> np.ndarray:
    """With NaN for the zeros at either end of a wave that does not fade into them."""
    if settings.psf.is_positive:
        return without_dropouts(frame)
    if len(live := np.flatnonzero(frame)) < ZERO_RUN:
        return frame
    frame, sizes = frame.astype(np.float64), np.abs(np.nan_to_num(frame[live].astype(np.float64)))
    ends = (slice(live[0]), sizes[:ZERO_RUN]), (slice(live[-1] + 1, None), sizes[-ZERO_RUN:])
    for zeros, rim in ends:
        if len(frame[zeros]) >= ZERO_RUN // 2 and np.median(rim) > 0.02 * sizes.mean():
            frame[zeros] = np.nan
    return frame


def is_muted(scene: Scene, settings: Settings) -> np.ndarray:
    """Which of a wave's sources lie where nothing was recorded, or beyond an end of it."""
    times = scene.sources["position"][:, 2]
    usable = np.flatnonzero(scene.valid)
    if settings.psf.is_positive or len(times) == 0:
        return np.zeros(len(times), bool)
    is_blank = (scene.valid == 0) & (scene.data == 0)
    is_deep = ndimage.binary_opening(is_blank, np.ones((1, 1, ZERO_RUN // 2)))
    is_outside = (times < usable[0] - 0.5) | (times > usable[-1] + 0.5)
    return is_deep.take(scene.nearest(scene.sources["position"])) | is_outside
