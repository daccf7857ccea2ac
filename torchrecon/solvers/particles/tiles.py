"""Cutting the data into tiles, each of which is fitted while the spikes far from it are held.

Spikes are added and split only within a tile, but those in a halo around it move too. Held, their
errors would be mended by false spikes. Tiles of one colour lie too far apart to affect each other,
so they are fitted at once.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon.solvers.particles.profile import Profile

# The side of a tile in widths of the kernel, by the number of axes.
_SIDE = {1: 40, 2: 14, 3: 12}
# The halo in widths.
_HALO = 4.0


class Line(NamedTuple):
    """Tiles along one axis, in samples of the data."""

    lows: Tensor
    highs: Tensor
    halo: int
    samples: Tensor  # (tiles, length): the window of each, which may run past the data's ends


class Tiling(NamedTuple):
    """Of data of a shape."""

    shape: tuple[int, ...]
    profile: Profile
    is_circular: bool

    def colours(self, device: torch.device) -> list["Tiles"]:
        axes = [self._lines(axis, device) for axis in range(len(self.shape))]
        return [Tiles(self, lines) for lines in itertools.product(*axes)]

    def _lines(self, axis: int, device: torch.device) -> list[Line]:
        """One for each colour."""
        profile = self.profile
        length = self.shape[axis]
        stride = profile.blur.stride[axis]
        width = profile.widths[axis] / stride
        before = math.ceil(profile.before[axis] / stride) + 1
        after = math.ceil(profile.after[axis] / stride) + 1
        halo = math.ceil(max(_HALO * width, (before + after) / 4))
        side = max(_SIDE[len(self.shape)] * width, 2 * halo + before + after)
        count = max(round((length - 2 * halo) / side), 1)
        if self.is_circular:  # the first tile and the last are neighbours
            count += count % 2
        halo = min(halo, length // count // 2) * (count > 1)
        edges = torch.tensor([k * length // count for k in range(count + 1)])
        lines = []
        for colour in range(min(2, count)):
            lows = edges[:-1][colour::2]
            highs = edges[1:][colour::2]
            end = int((highs - lows).max()) + halo + after
            samples = lows[:, None] + torch.arange(-halo - before, end)
            if not self.is_circular:  # the outer tiles own what lies outside
                lows = lows.where(lows > 0, -length - before)
                highs = highs.where(highs < length, 2 * length + after)
            lines.append(Line(lows.to(device), highs.to(device), halo, samples.to(device)))
        return lines


def _grid(lines: Sequence[Tensor]) -> list[Tensor]:
    """From (tiles, length) along each axis to (all tiles, all samples)."""
    ndim = len(lines)
    shape = [len(line) for line in lines] + [line.shape[1] for line in lines]
    grids = []
    for axis, line in enumerate(lines):
        own = [n if k % ndim == axis else 1 for k, n in enumerate(shape)]
        grids.append(line.reshape(own).expand(shape).reshape(math.prod(shape[:ndim]), -1))
    return grids


class Tiles:
    """Those of one colour. Positions are in cells of x, as the profile's `blur` has them."""

    def __init__(self, tiling: Tiling, lines: Sequence[Line]) -> None:
        self.tiling = tiling
        self.lines = lines
        self.stride = tiling.profile.blur.stride
        self.count = math.prod(len(line.lows) for line in lines)
        self.window_shape = tuple(line.samples.shape[1] for line in lines)
        self.samples = _grid([line.samples for line in lines])

    def windows_of(self, images: Tensor) -> Tensor:
        """From (problems, *shape) to (problems × tiles, samples), with zeros past the ends."""
        flat = torch.zeros_like(self.samples[0])
        is_inside = torch.ones_like(flat, dtype=torch.bool)
        for samples, length in zip(self.samples, self.tiling.shape, strict=True):
            flat = length * flat + samples % length
            is_inside &= (samples == samples % length) | self.tiling.is_circular
        return (images.flatten(1)[:, flat] * is_inside).flatten(0, 1)

    def points(self) -> Tensor:
        """Where the samples of each window lie: (tiles, samples, axes)."""
        return torch.stack([own * s for own, s in zip(self.samples, self.stride, strict=True)], -1)

    def cells(self, low: Sequence[float], high: Sequence[float]) -> tuple[Tensor, Tensor]:
        """Which cells of each window lie within these bounds, and which in its tile."""
        inside = []
        own = []
        for axis, (line, stride) in enumerate(zip(self.lines, self.stride, strict=True)):
            steps = torch.arange(stride * line.samples.shape[1], device=line.samples.device)
            cells = stride * line.samples[:, :1] + steps
            inside.append((cells >= low[axis]) & (cells <= high[axis]))
            own.append(
                (cells >= stride * line.lows[:, None]) & (cells < stride * line.highs[:, None])
            )
        return torch.stack(_grid(inside)).all(0), torch.stack(_grid(own)).all(0)

    def owners(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The tile whose halo holds each position or else −1, and the position in its window."""
        owners = torch.zeros_like(positions[..., 0], dtype=torch.int64)
        is_owned = torch.ones_like(owners, dtype=torch.bool)
        placed = []
        for axis, (line, stride) in enumerate(zip(self.lines, self.stride, strict=True)):
            position = positions[..., axis]
            lows = line.lows - line.halo
            highs = line.highs + line.halo
            if self.tiling.is_circular:
                start = stride * lows[0]
                position = start + (position - start) % (stride * self.tiling.shape[axis])
            sample = (position / stride).floor().long()
            number = (torch.searchsorted(lows, sample, right=True) - 1).clamp(min=0)
            is_owned &= (sample >= lows[number]) & (sample < highs[number])
            owners = len(line.lows) * owners + number
            placed.append(position)
        return owners.where(is_owned, -1), torch.stack(placed, -1)
