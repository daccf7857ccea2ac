"""Hot pixels, dead pixels and cosmic rays: samples that are sharper than any source."""

import math

import numpy as np

from torchrecon.ops.cpu.runtime import inline, kernel
from torchrecon.pipeline.model.instrument import Instrument
from torchrecon.pipeline.model.noise_model import Variance
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import in_three


@inline
def _at(light: float, line: Variance) -> float:
    return max(line.least, line.base + max(line.slope * light, line.gain * light))


@kernel
def drop_sharp(
    data: np.ndarray, valid: np.ndarray, axis: int, reach: np.ndarray, limit: float, line: Variance
) -> int:
    """Mark as invalid, and count, the samples that rise or fall too abruptly along an axis.

    Such a sample differs from the mean of its two neighbours by 4 deviations more than `limit`
    times its height over the lowest, or under the highest, sample within `reach` along any axis.
    """
    shape = data.shape
    flat = data.reshape(-1)
    usable = valid.reshape(-1)
    steps = (shape[1] * shape[2], shape[2], 1)
    dropped = 0
    step = steps[axis]
    before = flat[: -2 * step]
    own = flat[step:-step]
    after = flat[2 * step :]
    for k in range(len(own)):
        beside = (before[k] + after[k]) / 2
        jump = own[k] - beside
        i = k + step
        noise = 24 * _at((own[k] + 2 * beside) / 3, line)
        if jump * jump < noise or not 0 < i // step % shape[axis] < shape[axis] - 1:
            continue
        sign = math.copysign(1.0, jump)
        height = 0.0
        for other in range(3):
            place = i // steps[other] % shape[other]
            for shift in range(
                -min(reach[other], place), min(reach[other] + 1, shape[other] - place)
            ):
                j = i + shift * steps[other]
                height = max(height, sign * (own[k] - flat[j]) * usable[j])
        # The variance of that difference, were this the sharpest of sources.
        flanks = max(beside, own[k] - sign * limit * height)
        variance = (1 - limit) ** 2 * _at(own[k], line) + _at(flanks, line) / 2 + _at(0.0, line)
        is_sharp = abs(jump) > limit * height + 4 * math.sqrt(variance)
        if is_sharp and usable[k] * usable[i] * usable[i + step]:
            usable[i] = 0
            dropped += 1
    return dropped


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
        own = patches[:, len(steps) // 2]
        low = np.sort(patches, 1)[:, 2]
        high = (patches * scene.valid[at].reshape(patches.shape)).max(1, initial=0)
        is_bright = own > 5 * np.sqrt(ratio * scene.quiet(tuple(near.T)))
        hits = near[is_bright & (own > 0.4 * high) & (low < 0.15 * own)]
        scene.valid[tuple(hits.T)] = 0


def drop_sharp_samples(scene: Scene, instrument: Instrument) -> None:
    """Hot and dead pixels and cosmic rays: see `pixels.drop_sharp`."""
    reach = in_three(np.ceil(2.5 * instrument.psf.widths).astype(np.int64), 0)
    ratio = instrument.noise.per_sample / instrument.noise.colour
    line = Variance(*(ratio * part for part in scene.variance))
    before = scene.valid.copy()
    dropped = 0
    for axis, limit in enumerate(instrument.sharpest, 3 - len(instrument.sharpest)):
        if limit < 1 and scene.data.shape[axis] > 2:
            dropped += drop_sharp(scene.data, scene.valid, axis, reach, limit, line)
    if dropped:
        _follow_tracks(scene, np.argwhere(scene.valid < before), ratio)
