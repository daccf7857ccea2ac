"""The windows of the data that the instrument is learned from."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchrecon.pipeline.run.tiles import Box

# By the number of axes: the largest window, and the samples that all windows together hold.
_WINDOWS = {1: ((4096,), 1 << 14), 2: ((176, 176), 1 << 17), 3: ((48, 96, 96), 1 << 19)}
# However small the frames, no more windows than this are kept.
_MOST = {1: 40, 2: 16, 3: 16}
# A large frame is looked at in up to so many places along each axis.
_MOST_PLACES = {2: (8, 8), 3: (2, 3, 3)}
# However large they are, so many frames of a run are looked at.
FEWEST_FRAMES = 2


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


def _spread(count: int, total: int) -> list[int]:
    """So many of the numbers below a total, evenly, and the same if counted from the other end."""
    lower = [(2 * k + 1) * total // (2 * count) for k in range(count // 2)]
    return [*lower, *[total // 2] * (count % 2), *(total - 1 - k for k in reversed(lower))]


def _along(length: int, most: int, count: int) -> list[slice]:
    """Windows that cover an axis, or `count` of those. A flip leaves them as they are."""
    all_of_them = -(-length // most)
    side = -(-length // all_of_them)
    side += (length - side) % 2 * (all_of_them % 2)
    starts = np.linspace(0, length - side, all_of_them).round().astype(int)
    starts = np.where(
        2 * np.arange(all_of_them) < all_of_them, starts, length - side - starts[::-1]
    )
    return [
        slice(a, a + side) for a in starts[_spread(min(count, all_of_them), all_of_them)].tolist()
    ]


def _windows_of_images(frames: int, shape: tuple[int, ...]) -> list[tuple[int, Box]]:
    """The same places in each of several frames."""
    sides = zip(shape, _WINDOWS[len(shape)][0], _MOST_PLACES[len(shape)], strict=True)
    boxes = list(itertools.product(*(_along(*each) for each in sides)))
    wanted = 4 * _kept([axis.stop - axis.start for axis in boxes[0]])
    count = min(max(wanted // len(boxes), FEWEST_FRAMES), frames)
    return list(itertools.product(_spread(count, frames), boxes))


def _windows_of_traces(traces: int, length: int) -> list[tuple[int, Box]]:
    places = -(-length // _WINDOWS[1][0][0])
    side = length // places
    wanted = min(traces * places, 4 * _kept([side]))
    found: list[tuple[int, Box]] = []
    for number in range(wanted):
        trace, place = divmod((2 * number + 1) * traces * places // (2 * wanted), places)
        if wanted <= traces:  # an even stride could meet the same place in every trace
            place = int(number * 0.618034 % 1 * places)
        found.append((trace, (slice(place * side, (place + 1) * side),)))
    return found


def spread_windows(frames: int, shape: tuple[int, ...]) -> list[tuple[int, Box]]:
    """Frames and boxes, spread evenly: several times as many as a sample keeps."""
    if len(shape) == 1:
        return _windows_of_traces(frames, shape[0])
    return _windows_of_images(frames, shape)


def busiest(probes: Probes) -> Sample:
    """The windows that vary most, and so likely hold sources. Each place gets its turn."""
    stack = np.stack(probes.windows)
    corners = probes.corners
    steps = np.diff(stack.astype(np.float64), axis=-1).reshape(len(stack), -1)
    activity = np.abs(np.nan_to_num(steps, nan=0, posinf=0, neginf=0)).sum(1)
    is_busier_here = (corners[:, None] == corners).all(2) & (activity > activity[:, None])
    order = np.lexsort([-activity, is_busier_here.sum(1)])[: probes.most_kept]
    return Sample(stack[order], corners[order])
