"""A convolution's image of spikes that lie between the cells, and its derivatives."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchrecon.operators.base import Operator
from torchrecon.ops import batch
from torchrecon.ops.convolution import Geometry, source_of
from torchrecon.ops.interpolation import RADIUS, added_up, cells_near, outer, weights_near


class Renderer:
    """Spreads each spike over the cells near it, and then convolves.

    Positions are (*batch, spikes, axes). Where the boundary supplies nothing, the grid gets a
    margin for spikes up to `beyond` cells outside it. Otherwise what lies outside is folded back.
    """

    def __init__(self, blur: Operator, geometry: Geometry, beyond: Sequence[int]) -> None:
        self.geometry = geometry
        self.is_folded = geometry.boundary not in ("zero", "valid")
        # In samples of the data, so that a stride keeps its phase.
        self.margins = [
            0 if self.is_folded else math.ceil((RADIUS + cells) / stride)
            for cells, stride in zip(beyond, geometry.stride, strict=True)
        ]
        self.starts = [m * stride for m, stride in zip(self.margins, geometry.stride, strict=True)]
        self.shape = tuple(n + 2 * m for n, m in zip(geometry.shape, self.starts, strict=True))
        self.blur = blur.for_unknown(self.shape)

    def cells(self, positions: Tensor) -> Tensor:
        """The flat indices of those near each spike, of shape (*batch, spikes, near)."""
        flat = torch.zeros(1, dtype=torch.int64, device=positions.device)
        boundary = self.geometry.boundary if self.is_folded else "replicate"
        for axis, length in enumerate(self.shape):
            line = source_of(cells_near(positions[..., axis]) + self.starts[axis], length, boundary)
            flat = (length * flat[..., None] + line[..., None, :]).flatten(-2)
        return flat

    def line(self, positions: Tensor, axis: int, order: int = 0) -> Tensor:
        """The weights of those cells along one axis, or a derivative of them."""
        weights = weights_near(positions[..., axis], order)
        if self.is_folded:
            return weights
        cells = cells_near(positions[..., axis]) + self.starts[axis]
        return weights * (cells >= 0) * (cells < self.shape[axis])

    def image(self, cells: Tensor, values: Tensor) -> Tensor:
        """Of these values on these cells."""
        image = self.blur(added_up(cells, values, self.shape))
        return functional.pad(image, [-m for m in self.margins[::-1] for _ in range(2)])

    def correlation(self, cells: Tensor, image: Tensor) -> Tensor:
        """The adjoint of `image`."""
        padded = functional.pad(image, [m for m in self.margins[::-1] for _ in range(2)])
        field = batch.flatten(self.blur.adjoint(padded), len(self.shape))
        return field.gather(-1, cells.flatten(-2)).view_as(cells)

    def __call__(self, positions: Tensor, amplitudes: Tensor) -> Tensor:
        weights = outer([self.line(positions, axis) for axis in range(len(self.shape))])
        return self.image(self.cells(positions), amplitudes[..., None] * weights)
