"""An array as numbered frames."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchrecon.pipeline.run.part import Part
from torchrecon.pipeline.run.tiles import Box


class Channels(NamedTuple):
    """Which frames belong to which channel."""

    number: int = 1
    stride: int = 1  # in frames, from a channel to the next
    is_named: bool = False  # whether the data have such an axis, and the table such a column

    def of(self, frames: Any) -> Any:
        return frames // self.stride % self.number


class Frames:
    """Any array that can be sliced, seen as numbered frames of its `axes`."""

    def __init__(self, array: Any, axes: Sequence[int], channel_axis: int | None = None) -> None:
        self.array = array
        self.axes = tuple(axes)
        self.channel_axis = channel_axis
        self.others = tuple(axis for axis in range(len(array.shape)) if axis not in self.axes)
        self.shape, self.batch = (
            tuple(array.shape[axis] for axis in own) for own in (self.axes, self.others)
        )

    def __len__(self) -> int:
        return math.prod(self.batch)

    @property
    def order(self) -> list[int]:
        """The transposition from (*batch, *shape) to the array's own axes."""
        return np.argsort(self.others + self.axes).tolist()

    @property
    def channels(self) -> Channels:
        if self.channel_axis is None:
            return Channels()
        at = self.others.index(self.channel_axis)
        return Channels(self.batch[at], math.prod(self.batch[at + 1 :]), is_named=True)

    def by_channel(self) -> list["Frames"]:
        """Each channel's own."""
        if self.channel_axis is None:
            return [self]
        box = [slice(0, n) for n in self.array.shape]
        channels = []
        for channel in range(self.channels.number):
            box[self.channel_axis] = slice(channel, channel + 1)
            channels.append(Frames(Part(self.array, tuple(box)), self.axes))
        return channels

    def _runs(self, frames: range, box: Box) -> Iterator[tuple[Box, slice]]:
        """Boxes of the array that hold consecutive frames, and where those lie among `frames`."""
        first = frames.start
        line = (self.batch or (1,))[-1]
        while first < frames.stop:
            count = min(frames.stop - first, line - first % line)
            place = [int(i) for i in np.unravel_index(first, self.batch)]
            index = {
                axis: slice(i, i + (count if axis == self.others[-1] else 1))
                for axis, i in zip(self.others, place, strict=True)
            }
            index.update(zip(self.axes, box, strict=True))
            yield (
                tuple(index[axis] for axis in sorted(index)),
                slice(first - frames.start, first - frames.start + count),
            )
            first += count

    def read(self, frames: range, box: Box) -> Any:
        """Shape (frames, *box). It is as lazy as the array is."""
        size = [axis.stop - axis.start for axis in box]
        runs = [
            self.array[index].transpose(self.others + self.axes).reshape(-1, *size)
            for index, _ in self._runs(frames, box)
        ]
        return np.concatenate(runs)

    def write(self, frames: range, box: Box, block: np.ndarray) -> None:
        """The reverse of `read`."""
        for index, own in self._runs(frames, box):
            part = block[own].reshape(
                [index[axis].stop - index[axis].start for axis in self.others + self.axes]
            )
            self.array[index] = part.transpose(self.order)
