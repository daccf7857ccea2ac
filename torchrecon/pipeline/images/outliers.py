"""Hot pixels, dead pixels and cosmic rays: samples that are sharper than any source."""

import math

import numpy as np

from torchrecon.ops.cpu.runtime import helper, inline, kernel
from torchrecon.pipeline.common.peaks import Index, marked, new_marks
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.noise_model import (
    Layers,
    Variance,
    background_variance,
    noise_variance,
    scaled,
)
from torchrecon.pipeline.model.scene import Scene

# A sample is too sharp from this many deviations beyond the sharpest source.
_DEVIATIONS = 4.0
# The variance of a sample less the mean of its two neighbours, over its own.
_JUMP_VARIANCE = 1.5
# In widths: a sample's height is measured within this reach.
_REACH = 2.5


@inline
def _variance_at(light: float, line: Variance) -> float:
    """Light above the median may be a source's, and light below it is the background's."""
    return noise_variance(line, np.float32(0), np.float32(light), np.float32(1))


@helper
def _abrupt(flat: np.ndarray, step: int, line: Variance) -> np.ndarray:
    """The samples that differ clearly from the mean of the two that lie a step away."""
    marks = new_marks(len(flat))
    before, own, after, out = flat, flat[step:], flat[2 * step :], marks[step:]
    for i in range(len(after)):
        jump = own[i] - np.float32(0.5) * (before[i] + after[i])
        variance = _variance_at(np.float32(1 / 3) * (before[i] + own[i] + after[i]), line)
        out[i] = jump * jump > np.float32(_JUMP_VARIANCE * _DEVIATIONS**2) * variance
    return marked(marks)


@kernel
def _drop_sharp(
    layers: Layers, axis: int, reach: Index, limit: float, line: Variance
) -> np.ndarray:
    """Mark as invalid, and return, the samples that rise or fall too abruptly along an axis.

    Such a sample differs from the mean of its two neighbours by clearly more than `limit` times
    its height over the lowest, or under the highest, sample within `reach` along any axis.
    """
    data, valid, shape = layers.data, layers.valid, layers.shape
    steps = shape[1] * shape[2], shape[2], 1
    step = steps[axis]
    candidates = _abrupt(data, step, line)
    dropped = 0
    for i in candidates:
        row, x = divmod(i, shape[2])
        at = row // shape[1], row % shape[1], x
        if not (0 < at[axis] < shape[axis] - 1 and valid[i - step] * valid[i] * valid[i + step]):
            continue
        beside = (data[i - step] + data[i + step]) / 2
        jump = data[i] - beside
        sign = math.copysign(1.0, jump)
        height = 0.0
        for other in range(2, -1, -1):
            if abs(jump) <= limit * height:  # as for most, which belong to a source
                break
            last = min(reach[other], shape[other] - 1 - at[other])
            for shift in range(-min(reach[other], at[other]), last + 1):
                j = np.uint64(i + shift * steps[other])
                height = max(height, sign * (data[i] - data[j]) * valid[j])
        # The variance of that difference, were this the sharpest of sources.
        flanks = max(beside, data[i] - sign * limit * height)
        variance = (1 - limit) ** 2 * _variance_at(data[i], line)
        variance += _variance_at(flanks, line) / 2 + _variance_at(0.0, line)
        if abs(jump) > limit * height + _DEVIATIONS * math.sqrt(variance):
            valid[i] = 0
            candidates[dropped] = i
            dropped += 1
    return candidates[:dropped]


def _follow_tracks(scene: Scene, hits: np.ndarray, line: Variance) -> None:
    """Drop the rest of each cosmic ray: bright samples that touch it, and are as abrupt."""
    steps = np.argwhere(np.ones((1, 3, 3))) - [0, 1, 1]

    def around(indices: np.ndarray) -> np.ndarray:
        positions = np.transpose(np.unravel_index(indices, scene.data.shape))
        return scene.nearest((positions[:, None] + steps).reshape(-1, 3)).reshape(-1, len(steps))

    while len(hits):
        near = np.unique(around(hits))
        near = near[scene.valid.take(near) > 0]
        at = around(near)
        patches = scene.data.take(at) - scene.background.take(at)
        own = patches[:, len(steps) // 2]
        low = np.sort(patches, 1)[:, 2]
        high = (patches * scene.valid.take(at)).max(1, initial=0)
        is_bright = own > 5 * np.sqrt(background_variance(line, scene.background.take(near)))
        hits = near[is_bright & (own > 0.4 * high) & (low < 0.15 * own)]
        scene.valid.put(hits, 0)


@helper
def _may_be_pits(flat: np.ndarray, width: int, line: Variance) -> np.ndarray:
    """The samples that lie far below a neighbour in their row, and one in their column."""
    marks = new_marks(len(flat))
    left, own, right, below = flat[width - 1 :], flat[width:], flat[width + 1 :], flat[2 * width :]
    out = marks[width:]
    for i in range(len(below)):
        depth = min(max(left[i], right[i]), max(flat[i], below[i])) - own[i]
        out[i] = depth * abs(depth) > np.float32(_DEVIATIONS**2) * _variance_at(own[i], line)
    return marked(marks)


@kernel
def _drop_pits(layers: Layers, line: Variance) -> int:
    """Mark as invalid, and count, the samples far below all but one of the eight around them."""
    data, valid = layers.data, layers.valid
    _, height, width = layers.shape
    dropped = 0
    for i in _may_be_pits(data, width, line):
        if not (valid[i] and 0 < i % width < width - 1 and 0 < i // width % height < height - 1):
            continue
        lowest = second = np.inf
        for row in (i - width, i, i + width):
            for j in range(row - 1, row + 2):
                value = data[j] if j != i else np.inf
                second = min(second, max(lowest, value))
                lowest = min(lowest, value)
        if second - data[i] > _DEVIATIONS * math.sqrt(_variance_at(second, line)):
            valid[i] = 0
            dropped += 1
    return dropped


def drop_sharp_samples(scene: Scene, settings: Settings) -> bool:
    """Mark as invalid the samples that no source can have made. Returns whether there are any."""
    instrument = settings.instrument
    z, y, x = [0] * (3 - instrument.psf.ndim) + [
        math.ceil(_REACH * w) for w in instrument.psf.widths
    ]
    ratio = instrument.noise.per_sample / instrument.noise.colour
    line = scaled(scene.variance, ratio)
    layers = scene.layers
    hits = []
    for axis, limit in enumerate(instrument.sharpest, 3 - len(instrument.sharpest)):
        if limit < 1 and layers.shape[axis] > 2:
            hits += _drop_sharp(layers, axis, (z, y, x), limit, line).tolist()
    if hits:
        _follow_tracks(scene, np.array(hits), line)
    pits = _drop_pits(layers, line) if settings.nonneg and instrument.psf.is_positive else 0
    return bool(hits or pits)
