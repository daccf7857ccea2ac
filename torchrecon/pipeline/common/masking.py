"""Which samples are measurements: not NaN, masked, saturated, or sharper than any source."""

import math

import numpy as np
from scipy import ndimage

from torchrecon.pipeline.common.robust_stats import median_of, thinned
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import in_three

# Exact zeros in a row that may be a mask, and not chance.
ZERO_RUN = 8
# Noise is taken to be at least this share of a frame's range, which float32 resolves with ease.
_LEAST_NOISE = 2e-5
_FEWEST_SATURATED = 3
# In median deviations of the frame.
_WILD = 1e4


def _masked_zeros(frame: np.ndarray) -> np.ndarray | None:
    """Runs of zeros, unless zeros are common outside them too, or the data fade into them."""
    zeros = frame == 0
    if np.count_nonzero(zeros) < ZERO_RUN:
        return None
    runs = np.zeros_like(zeros)
    for axis in np.flatnonzero(np.array(frame.shape) >= ZERO_RUN):
        middles = ndimage.minimum_filter1d(zeros, ZERO_RUN | 1, axis, mode="nearest")
        runs |= ndimage.maximum_filter1d(middles, ZERO_RUN | 1, axis)
    rest = np.isfinite(frame) & ~runs
    if not (runs.any() and rest.any()):
        return None
    runs = ndimage.binary_propagation(runs, mask=zeros) if zeros[rest].mean() < 0.3 else runs
    rest &= ~runs
    rim = np.abs(frame[ndimage.binary_dilation(runs) & rest])
    if not 0 < len(rim) < 0.3 * np.count_nonzero(rest) or zeros[rest].mean() > 0.2:
        return None
    # Among counts of light, a rim of single photons is the edge of the dark, not of a mask.
    quantum = np.diff(np.unique(np.r_[0, thinned(frame[rest])])).min()
    is_abrupt = np.median(rim) > max(0.2 * np.median(np.abs(frame[rest])), 3 * quantum)
    return runs if is_abrupt else None


def ceiling_of(frame: np.ndarray, valid: np.ndarray) -> float:
    """The largest value if samples pile up at it, far above most others; else infinity."""
    values = frame[valid] if not valid.all() else frame
    top = values.max(initial=-np.inf)
    count = np.count_nonzero(values == top)
    if count < _FEWEST_SATURATED:
        return math.inf
    low, middle = np.percentile(thinned(values), [5, 50])
    below = values[values < top]
    step = top - below.max(initial=-np.inf)
    is_pile = count >= 2 * np.count_nonzero(below == top - step) + 1
    # Equal peaks of equal sources lie apart, while saturated samples touch.
    touch = (frame[..., 1:] == top) & (frame[..., :-1] == top)
    is_high = top - middle > 5 * (middle - low) and len(np.unique(below[below > middle])) > 20
    return float(top) if is_pile and is_high and touch.any() else math.inf


def _without_wild(frame: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Less lone samples so far out that the rest would drown in their rounding."""
    usual = thinned(frame)[thinned(valid)]
    middle = median_of(usual)
    far = _WILD * median_of(np.abs(usual - middle))
    low, high = frame.min(initial=middle, where=valid), frame.max(initial=middle, where=valid)
    if not 0 < far < max(high - middle, middle - low):
        return valid
    sizes = np.where(valid, np.abs(frame - middle), 0)
    beside = ndimage.maximum_filter(
        sizes, footprint=np.arange(27).reshape(3, 3, 3) != 13, mode="constant"
    )
    return valid & (sizes < np.maximum(far, 50 * beside))


def _rounding(frame: np.ndarray, usual: np.ndarray, middle: float) -> float:
    """The variance that rounding adds, where it is so coarse that most values are the same."""
    if np.count_nonzero(usual == middle) < 0.2 * len(usual):
        return 0.0
    gaps = np.abs(frame[frame != middle] - middle)
    step = np.nanmin(gaps, initial=np.inf)
    return float(step) ** 2 / 12 if np.isfinite(step) else 0.0


def open_scene(frame: np.ndarray, corner: np.ndarray, settings: Settings) -> Scene:
    """A frame with no sources yet, and without its NaN, masked and saturated samples."""
    frame = frame.astype(np.result_type(frame.dtype, np.float32))[(None,) * (3 - frame.ndim)]
    valid = np.isfinite(frame)
    lowest = frame.min(initial=0, where=valid)
    for fill in {0, lowest}:  # a mask may also be marked by a value such as −9999
        if (masked := _masked_zeros(frame - fill if fill else frame)) is not None:
            valid &= ~masked
    valid = _without_wild(frame, valid)
    ceiling = ceiling_of(frame, valid)
    if frame.max(initial=-np.inf, where=valid) == settings.instrument.ceiling:
        ceiling = settings.instrument.ceiling
    usual = thinned(frame if valid.all() else frame[valid])
    middle = median_of(usual)
    offset = middle * settings.has_background
    data = np.where(valid, frame - offset, 0)
    unit = settings.instrument.traces.sign * (float(max(data.max(), -data.min())) or 1.0)
    return Scene(
        data=np.ascontiguousarray(data / unit, np.float32),
        valid=(valid & (frame < ceiling)).astype(np.float32, order="C"),
        offset=offset,
        unit=unit,
        corner=in_three(corner, 0),
        least_variance=max(_rounding(frame, usual, middle) / unit**2, _LEAST_NOISE**2),
        ceiling=(ceiling - offset) / abs(unit),
        background=np.zeros(frame.shape, np.float32),
        model=np.zeros(frame.shape, np.float32),
        psf_error=np.zeros(frame.shape, np.float32),
        excess_variance=np.ones(frame.shape, np.float32),
    )


def saturated(scene: Scene) -> np.ndarray:
    """Where the detector was at its ceiling."""
    if scene.ceiling == math.inf:
        return np.broadcast_to(False, scene.data.shape)
    return (scene.valid == 0) & (scene.data >= np.float32(scene.ceiling * (1 - 1e-6)))
