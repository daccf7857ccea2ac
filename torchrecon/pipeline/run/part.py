"""The part of an array that a run works on: a box of it, less the samples that a mask marks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchrecon.pipeline.run.tiles import Box


class Mask(NamedTuple):
    """Its values that are not 0 mark bad samples."""

    values: Any  # any array that can be sliced
    axes: tuple[int, ...]  # those of the data that it has; it is the same along the others

    @classmethod
    def of(cls, values: Any, shape: Sequence[int], channel_axis: int | None) -> "Mask":
        """Aligned with the data's last axes, with the channels' axis or else without it."""
        all_axes = list(range(len(shape)))
        ndim = len(values.shape)
        for axes in [axis for axis in all_axes if axis != channel_axis], all_axes:
            own = tuple(axes[len(axes) - ndim :])
            sizes = zip(values.shape, own, strict=False)
            if 0 < ndim <= len(axes) and all(n in (1, shape[axis]) for n, axis in sizes):
                return cls(values, own)
        raise ValueError(
            f"a mask of shape {tuple(values.shape)} does not fit data of shape {tuple(shape)}: "
            "give it the shape of the data, or of one frame"
        )

    def within(self, box: Box) -> np.ndarray:
        """Where it marks, in a shape that broadcasts to the box."""
        sizes = zip(self.axes, self.values.shape, strict=True)
        marks = np.asarray(self.values[tuple(box[a] if n > 1 else slice(0, 1) for a, n in sizes)])
        return np.expand_dims(marks != 0, [a for a in range(len(box)) if a not in self.axes])


@dataclass(frozen=True)
class Part:
    """An array in its own right. Masked samples read as NaN."""

    whole: Any
    box: Box
    mask: Mask | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.stop - axis.start for axis in self.box)

    @property
    def dtype(self) -> np.dtype:
        dtype = np.dtype(self.whole.dtype)
        return dtype if self.mask is None else np.promote_types(dtype, np.float32)

    def _in_whole(self, box: Box) -> Box:
        sides = zip(self.box, box, strict=True)
        return tuple(slice(own.start + b.start, own.start + b.stop) for own, b in sides)

    def __getitem__(self, box: Box) -> Any:
        box = self._in_whole(box)
        values = self.whole[box]
        if self.mask is None:
            return values
        return np.where(self.mask.within(box), self.dtype.type(np.nan), values)

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        self.whole[self._in_whole(box)] = values
