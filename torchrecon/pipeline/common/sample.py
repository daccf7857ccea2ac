"""The windows of the data that the instrument is learned from."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchrecon.pipeline.run.tiles import Box

# By the number of axes: the largest window, and the samples that all windows together hold.
_WINDOWS = {1: ((4096,), 1 << 14), 2: ((176, 176), 1 << 17), 3: ((48, 96, 96), 1 << 19)}
# However small the frames, no more windows than this are kept.
_MOST = {1: 40, 2: 16, 3: 16}


class Sample(NamedTuple):
    frames: np.ndarray  # (windows, *shape), the most useful first
    corners: np.ndarray  # (windows, axes): where each lies in its frame

    def first(self, count: int) -> "Sample":
        return Sample(self.frames[:count], self.corners[:count])


def _kept(sides: Sequence[int]) -> int:
    return min(max(1, _WINDOWS[len(sides)][1] // math.prod(sides)), _MOST[len(sides)])


def probes(frames: int, shape: tuple[int, ...]) -> list[tuple[int, Box]]:
    """Windows spread evenly over the data: four times as many as `busiest` keeps."""
    counts = [-(-n // most) for n, most in zip(shape, _WINDOWS[len(shape)][0], strict=True)]
    sides = [n // count for n, count in zip(shape, counts, strict=True)]
    places = math.prod(counts)
    wanted = min(frames * places, 4 * _kept(sides))
    found = []
    for number in range(wanted):
        frame, place = divmod((2 * number + 1) * frames * places // (2 * wanted), places)
        if wanted <= frames:  # an even stride could meet the same place in every frame
            place = int(number * 0.618034 % 1 * places)
        starts = np.multiply(np.unravel_index(place, counts), sides).tolist()
        found.append((frame, tuple(slice(a, a + n) for a, n in zip(starts, sides, strict=True))))
    return found


def busiest(windows: Sequence[Any], boxes: Sequence[Box]) -> Sample:
    """The windows that vary most, and so likely hold sources. Each place gets its turn."""
    stack = np.stack(windows)
    steps = np.diff(stack.astype(np.float64), axis=-1).reshape(len(stack), -1)
    activity = np.abs(np.nan_to_num(steps, nan=0, posinf=0, neginf=0)).sum(1)
    corners = np.array([[axis.start for axis in box] for box in boxes])
    is_busier_here = (corners[:, None] == corners).all(2) & (activity > activity[:, None])
    order = np.lexsort([-activity, is_busier_here.sum(1)])[: _kept(stack.shape[1:])]
    return Sample(stack[order], corners[order])
