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
# A large frame is looked at in up to so many places.
_MOST_PLACES = {1: 0, 2: 64, 3: 16}


class Sample(NamedTuple):
    frames: np.ndarray  # (windows, *shape), the most useful first
    corners: np.ndarray  # (windows, axes): where each lies in its frame

    def first(self, count: int) -> "Sample":
        return Sample(self.frames[:count], self.corners[:count])


def _kept(sides: Sequence[int]) -> int:
    return min(max(1, _WINDOWS[len(sides)][1] // math.prod(sides)), _MOST[len(sides)])


class Probes(NamedTuple):
    """Windows from all over the data, in the order of their frames."""

    windows: Sequence[Any]
    frames: Sequence[int]
    corners: np.ndarray

    @property
    def most_kept(self) -> int:
        """In a sample."""
        return _kept(self.windows[0].shape)


def spread_windows(frames: int, shape: tuple[int, ...]) -> list[tuple[int, Box]]:
    """Frames and boxes, spread evenly: several times as many as a sample keeps."""
    counts = [-(-n // most) for n, most in zip(shape, _WINDOWS[len(shape)][0], strict=True)]
    sides = [n // count for n, count in zip(shape, counts, strict=True)]
    places = math.prod(counts)
    wanted = min(frames * places, max(4 * _kept(sides), min(places, _MOST_PLACES[len(shape)])))
    # What the windows leave out is shared between both ends, so that a flip meets the same ones.
    first = (np.array(shape) - np.multiply(counts, sides)) // 2 * (len(shape) > 1)
    found = []
    for number in range(wanted):
        frame, place = divmod((2 * number + 1) * frames * places // (2 * wanted), places)
        if wanted <= frames:  # an even stride could meet the same place in every frame
            place = int(number * 0.618034 % 1 * places)
        starts = (first + np.multiply(np.unravel_index(place, counts), sides)).tolist()
        found.append((frame, tuple(slice(a, a + n) for a, n in zip(starts, sides, strict=True))))
    return found


def busiest(probes: Probes) -> Sample:
    """The windows that vary most, and so likely hold sources. Each place gets its turn."""
    stack = np.stack(probes.windows)
    corners = probes.corners
    steps = np.diff(stack.astype(np.float64), axis=-1).reshape(len(stack), -1)
    activity = np.abs(np.nan_to_num(steps, nan=0, posinf=0, neginf=0)).sum(1)
    is_busier_here = (corners[:, None] == corners).all(2) & (activity > activity[:, None])
    order = np.lexsort([-activity, is_busier_here.sum(1)])[: probes.most_kept]
    return Sample(stack[order], corners[order])
