"""Which samples are measurements: not NaN, masked, saturated, or sharper than any source."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from torchrecon.ops.cpu.gathers import least_lane, load_within
from torchrecon.ops.cpu.runtime import helper, kernel
from torchrecon.ops.cpu.simd import constant, if_greater, lanes, magnitude, smaller
from torchrecon.pipeline.common.robust_stats import median_of, robust_std, thinned
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import in_three

# Exact zeros in a row that may be a mask, and not chance.
ZERO_RUN = 8
# Noise is taken to be at least this share of a frame's range, which float32 resolves with ease.
_LEAST_NOISE = 2e-5
_FEWEST_SATURATED = 3
# In deviations of the frame.
_WILD = 7e3
_FAR_OUT = 5
# The samples around a mark are nearer to the median than this share of its own distance.
_ORDINARY = 0.15
# The samples that give a rough scale, and a share.
_FEW = 256
_SOME = 4096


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
    quantum = np.diff(np.unique(np.r_[0, thinned(frame[rest], _SOME)])).min()
    is_abrupt = np.median(rim) > max(0.2 * np.median(np.abs(frame[rest])), 3 * quantum)
    return runs if is_abrupt else None


@helper
def _step(flat: np.ndarray, median: float) -> float:
    """From the median to the nearest other value, or 0 if there is none."""
    middle = constant(flat, median)
    nearest = far = constant(flat, np.inf)
    zero = constant(flat, 0)
    for i in range(0, len(flat), lanes(flat)):
        gaps = magnitude(load_within(flat, i) - middle)
        nearest = smaller(if_greater(gaps, zero, gaps, far), nearest)
    step = least_lane(flat, nearest)
    return step if step < np.inf else 0.0


@kernel
def _summary(flat: np.ndarray, lowest: float, highest: float) -> tuple[Any, ...]:
    """The last fields of `_Values`."""
    at_lowest = at_highest = np.int32(0)
    low, high = flat.dtype.type(lowest), flat.dtype.type(highest)
    for i in range(len(flat)):
        at_lowest = np.int32(at_lowest + (flat[i] == low))
        at_highest = np.int32(at_highest + (flat[i] == high))
    median = median_of(flat)
    deviations = thinned(flat, _FEW).astype(np.float64)
    for i in range(len(deviations)):
        deviations[i] -= median
    return at_lowest, at_highest, median, robust_std(deviations), _step(flat, median)


class _Values(NamedTuple):
    """Of a frame's valid samples."""

    flat: np.ndarray
    lowest: float = 0.0
    highest: float = 0.0
    count_at_lowest: int = 0
    count_at_highest: int = 0
    median: float = 0.0
    deviation: float = 0.0  # a rough and robust one
    step: float = 0.0  # to which they are rounded

    @classmethod
    def of(cls, frame: np.ndarray, valid: np.ndarray) -> "_Values":
        flat = frame.ravel() if np.count_nonzero(valid) == valid.size else frame[valid]
        if len(flat) == 0:
            return cls(flat)
        ends = float(flat.min()), float(flat.max())
        return cls(flat, *ends, *_summary(flat, *ends))


def _is_saturated(frame: np.ndarray, values: _Values) -> bool:
    """Whether samples pile up at the largest value, far above most others."""
    top = values.highest
    count = values.count_at_highest
    if count < _FEWEST_SATURATED:
        return False
    low, middle = np.percentile(thinned(values.flat, _SOME), [5, 50])
    below = values.flat[values.flat < top]
    is_pile = count >= 2 * np.count_nonzero(below == below.max(initial=-np.inf)) + 1
    # Equal peaks of equal sources lie apart, while saturated samples touch.
    touch = (frame[..., 1:] == top) & (frame[..., :-1] == top)
    is_high = top - middle > 5 * (middle - low) and len(np.unique(below[below > middle])) > 20
    return bool(is_pile and is_high and touch.any())


def _wild(frame: np.ndarray, valid: np.ndarray, values: _Values) -> np.ndarray | None:
    """Lone samples so far out that the rest would drown in their rounding."""
    far = _WILD * values.deviation
    if not 0 < far < max(values.highest - values.median, values.median - values.lowest):
        return None
    sizes = np.where(valid, np.abs(frame - values.median), 0)
    neighbours = np.ones((3, 3, 3), bool)
    neighbours[1, 1, 1] = False
    beside = ndimage.maximum_filter(sizes, footprint=neighbours, mode="constant")
    return sizes >= np.maximum(far, 50 * beside)


def _marks(frame: np.ndarray, valid: np.ndarray, values: _Values) -> np.ndarray | None:
    """The samples of a far-out value such as −9999, if it recurs and no data lead up to it."""
    ends = (values.lowest, values.count_at_lowest), (values.highest, values.count_at_highest)
    for mark, count in ends:
        if count < _FEWEST_SATURATED:
            continue
        others = thinned(values.flat, _SOME)
        others = others[others != mark].astype(np.float64)
        middle = median_of(others)
        if not 0 < _FAR_OUT * robust_std(others - middle) < abs(mark - middle):
            continue
        marked = frame == mark
        rim = frame[ndimage.binary_dilation(marked) & valid & ~marked].astype(np.float64)
        if len(rim) and np.median(np.abs(rim - middle)) < _ORDINARY * abs(mark - middle):
            return marked
    return None


def _measured(frame: np.ndarray) -> tuple[np.ndarray, _Values]:
    """Which samples are measurements, and their values."""
    valid = np.isfinite(frame)
    values = _Values.of(frame, valid)
    while (marked := _marks(frame, valid, values)) is not None:
        valid &= ~marked
        values = _Values.of(frame, valid)
    for fill in {0, min(values.lowest, 0)}:  # a large mask may have a value close to the data's
        if values.lowest <= fill and (masked := _masked_zeros(frame - fill)) is not None:
            valid &= ~masked
            values = _Values.of(frame, valid)
    if (wild := _wild(frame, valid, values)) is not None:
        valid &= ~wild
        values = _Values.of(frame, valid)
    return valid, values


def precision_of(dtype: np.dtype) -> type[np.floating]:
    """The narrower of the two float types that holds such samples."""
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


def open_scene(frame: np.ndarray, corner: np.ndarray, settings: Settings) -> Scene:
    """A frame with no sources yet, and without its NaN, masked and saturated samples."""
    instrument = settings.instrument
    frame = frame.astype(precision_of(frame.dtype), order="C")
    frame = frame[(None,) * (3 - frame.ndim)]
    valid, values = _measured(frame)
    ceiling = math.inf
    middle = values.median
    if values.highest == instrument.ceiling or _is_saturated(frame, values):
        ceiling = values.highest
        middle = median_of(values.flat[values.flat < ceiling])
    offset = middle * settings.has_background
    largest = max(values.highest - offset, offset - values.lowest)
    unit = instrument.traces.sign * (largest or 1.0)
    least_variance = max((values.step / unit) ** 2 / 12, _LEAST_NOISE**2)
    data = frame - offset
    if len(values.flat) < frame.size:
        data[~valid] = 0
    data /= unit
    if ceiling < math.inf:
        valid &= frame < ceiling
    return Scene(
        data=data.astype(np.float32, copy=False),
        valid=valid.astype(np.float32),
        offset=offset,
        unit=unit,
        corner=in_three(corner, 0),
        least_variance=least_variance,
        ceiling=(ceiling - offset) / abs(unit),
        background=np.zeros(frame.shape, np.float32),
        model=np.zeros(frame.shape, np.float32),
        psf_error=np.zeros(frame.shape, np.float32),
        tried_scores=np.zeros(frame.shape, np.float32),
        excess_variance=np.ones(frame.shape, np.float32),
    )


def saturated(scene: Scene) -> np.ndarray:
    """Where the detector was at its ceiling."""
    if scene.ceiling == math.inf:
        return np.broadcast_to(False, scene.data.shape)
    return (scene.valid == 0) & (scene.data >= np.float32(scene.ceiling * (1 - 1e-6)))


def count_saturated(scene: Scene, box: tuple[int | slice, ...]) -> int:
    """Of those samples, within a box."""
    return 0 if scene.ceiling == math.inf else int(np.count_nonzero(saturated(scene)[box]))
