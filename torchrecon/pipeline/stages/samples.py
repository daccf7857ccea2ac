"""Which samples are measurements: not NaN, masked, saturated, or sharper than any source."""

import math

import numpy as np
from scipy import ndimage

from torchrecon.pipeline.cells import bell, filtered
from torchrecon.pipeline.compiled import pixels
from torchrecon.pipeline.instrument import Instrument, Settings
from torchrecon.pipeline.scene import Scene
from torchrecon.pipeline.sources import in_three

# Exact zeros in a row that may be a mask, and not chance.
_RUN = 8
# Noise is taken to be at least this share of a frame's range, which float32 resolves with ease.
_LEAST_NOISE = 2e-5
_FEWEST_SATURATED = 3
_ENOUGH = 4096
# In median deviations of the frame.
_WILD = 1e4


def thinned(values: np.ndarray, count: int = _ENOUGH) -> np.ndarray:
    """About `count` of the values, spread over all of them."""
    return values.ravel()[:: values.size // count | 1]


def median_of(values: np.ndarray) -> float:
    """Roughly, from a thousand of them; 0 if there are none."""
    few = thinned(values, 1024)
    return float(np.partition(few, len(few) // 2)[len(few) // 2]) if len(few) else 0.0


def _masked_zeros(frame: np.ndarray) -> np.ndarray | None:
    """Runs of zeros, unless zeros are common outside them too, or the data fade into them."""
    zeros = frame == 0
    if np.count_nonzero(zeros) < _RUN:
        return None
    runs = np.zeros_like(zeros)
    for axis in np.flatnonzero(np.array(frame.shape) >= _RUN):
        middles = ndimage.minimum_filter1d(zeros, _RUN | 1, axis, mode="nearest")
        runs |= ndimage.maximum_filter1d(middles, _RUN | 1, axis)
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
        doubt=np.zeros(frame.shape, np.float32),
        clutter=np.ones(frame.shape, np.float32),
    )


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
    if len(live := np.flatnonzero(frame)) < _RUN:
        return frame
    frame, sizes = frame.astype(np.float64), np.abs(np.nan_to_num(frame[live].astype(np.float64)))
    ends = (slice(live[0]), sizes[:_RUN]), (slice(live[-1] + 1, None), sizes[-_RUN:])
    for zeros, rim in ends:
        if len(frame[zeros]) >= _RUN // 2 and np.median(rim) > 0.02 * sizes.mean():
            frame[zeros] = np.nan
    return frame


def is_muted(scene: Scene, settings: Settings) -> np.ndarray:
    """Which of a wave's sources lie where nothing was recorded, or beyond an end of it."""
    times, usable = scene.sources["place"][:, 2], np.flatnonzero(scene.valid)
    if settings.psf.is_positive or len(times) == 0:
        return np.zeros(len(times), bool)
    is_blank = (scene.valid == 0) & (scene.data == 0)
    is_deep = ndimage.binary_opening(is_blank, np.ones((1, 1, _RUN // 2)))
    is_outside = (times < usable[0] - 0.5) | (times > usable[-1] + 0.5)
    return is_deep[scene.nearest(scene.sources["place"])] | is_outside


def saturated(scene: Scene) -> np.ndarray:
    """Where the detector was at its ceiling."""
    if scene.ceiling == math.inf:
        return np.broadcast_to(False, scene.data.shape)
    return (scene.valid == 0) & (scene.data >= np.float32(scene.ceiling * (1 - 1e-6)))


def _follow_tracks(scene: Scene, hits: np.ndarray, ratio: float) -> None:
    """Drop the rest of each cosmic ray: bright samples that touch it, and are as abrupt."""
    steps = np.argwhere(np.ones((1, 3, 3))) - [0, 1, 1]

    def around(places: np.ndarray) -> tuple[np.ndarray, ...]:
        return scene.nearest((places[:, None] + steps).reshape(-1, 3))

    while len(hits):
        near = np.unique(np.transpose(around(hits)), axis=0)
        near = near[scene.valid[tuple(near.T)] > 0]
        at = around(near)
        patches = (scene.data[at] - scene.background[at]).reshape(-1, len(steps))
        own, low = patches[:, len(steps) // 2], np.sort(patches, 1)[:, 2]
        high = (patches * scene.valid[at].reshape(patches.shape)).max(1, initial=0)
        is_bright = own > 5 * np.sqrt(ratio * scene.quiet(tuple(near.T)))
        hits = near[is_bright & (own > 0.4 * high) & (low < 0.15 * own)]
        scene.valid[tuple(hits.T)] = 0


def drop_sharp_samples(scene: Scene, instrument: Instrument) -> None:
    """Hot and dead pixels and cosmic rays: see `pixels.drop_sharp`."""
    reach = in_three(np.ceil(2.5 * instrument.psf.widths).astype(np.int64), 0)
    ratio = instrument.noise.per_sample / instrument.noise.colour
    line = pixels.Variance(*(ratio * part for part in scene.variance))
    before, dropped = scene.valid.copy(), 0
    for axis, limit in enumerate(instrument.sharpest, 3 - len(instrument.sharpest)):
        if limit < 1 and scene.data.shape[axis] > 2:
            dropped += pixels.drop_sharp(scene.data, scene.valid, axis, reach, limit, line)
    if dropped:
        _follow_tracks(scene, np.argwhere(scene.valid < before), ratio)


def is_too_sharp(sources: np.ndarray, instrument: Instrument) -> np.ndarray:
    """Which sources are hits on the detector: far narrower than the lens can make."""
    size, stretch, shear, _ = (sources["shape"] - sources["usual_shape"]).T
    own = sources["own_shape"][:, 0] - sources["usual_shape"][:, 0]
    is_plain = own < -np.maximum(
        2.5 * np.hypot(sources["own_shape_error"][:, 0], instrument.shapes.spread[0]), 0.45
    )
    narrowing = np.exp(size - np.hypot(stretch, shear))
    usual = instrument.psf.widths[-2:].min() * np.exp(sources["usual_shape"][:, 0])
    is_narrow = (sources["is_extended"] > 0) & (narrowing < 0.67) & (narrowing * usual < 0.85)
    return is_narrow | is_plain


def is_under_a_mask(scene: Scene, sources: np.ndarray, instrument: Instrument) -> np.ndarray:
    """Which sources show only by a wing. One in a small hole shows on all sides, and is kept."""
    at = scene.nearest(sources["place"])
    is_hidden = scene.valid[at] == 0
    if not is_hidden.any():
        return np.zeros(len(sources), bool)
    lines = [bell(3 * width) for width in instrument.psf.widths]
    seen, whole = filtered(
        np.stack([scene.valid + saturated(scene), np.ones_like(scene.valid)]), lines
    )
    return is_hidden & (seen[at] < 0.3 * whole[at])
