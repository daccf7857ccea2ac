"""An operator's columns, found from its forward map alone."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchrecon.operators.base import Operator, Structure
from torchrecon.operators.matrix import dense_matrix_of
from torchrecon.ops import batch
from torchrecon.ops.products import multiply


class Columns(Operator):
    """The same map, with its matrix at hand and hence an adjoint.

    Columns that fit in `memory` bytes are probed once. Otherwise each pass probes them anew, a
    block at a time.
    """

    def __init__(self, source: Operator, like: Tensor, memory: float) -> None:
        super().__init__(source.ndim, source.out_ndim)
        self.source, self.shape = source, tuple(like.shape[like.ndim - source.ndim :])
        self._zero = like.new_zeros(self.shape)
        image = source(self._zero)
        if image.ndim != source.out_ndim:
            raise ValueError(
                "columns are probed for one operator, but this holds a batch of them: solve one "
                "problem at a time"
            )
        if like.is_complex() and not image.is_complex():
            raise ValueError(
                "a map from a complex unknown to real data has no columns to probe: give it the "
                "real and imaginary parts as one real unknown, or use FISTA"
            )
        self.out_shape, self.count = tuple(image.shape), math.prod(self.shape)
        column = image.numel() * image.element_size()
        # While a block is probed, the spikes and the operator's own copies need room too.
        probe = 4 * (column + self.count * like.element_size())
        if memory < probe:
            raise ValueError(
                f"memory is {memory:g} bytes, but probing one column takes {probe}: raise it"
            )
        self._width = max(1, min(int(memory // probe), (1 << 26) // probe))
        self._whole = dense_matrix_of(source, like)
        if self._whole is None and self.count * column + probe <= memory:
            self._width = min(self._width, int((memory - self.count * column) // probe))
            whole = image.new_empty(self.count, image.numel())
            for first, block in self.blocks():
                whole[first : first + block.shape[1]] = block.T
            self._whole = whole.T

    def blocks(self) -> Iterator[tuple[int, Tensor]]:
        """Each block of the matrix, of shape (measurements, width), with its first column."""
        if self._whole is not None:
            yield 0, self._whole
            return
        for first in range(0, self.count, self._width):
            places = torch.arange(
                first, min(first + self._width, self.count), device=self._zero.device
            )
            spikes = self._zero.new_zeros(len(places), self.count).scatter(1, places[:, None], 1)
            yield (
                first,
                batch.flatten(self.source(spikes.reshape(-1, *self.shape)), self.out_ndim).T,
            )

    def forward(self, x: Tensor) -> Tensor:
        return self.source(x)

    def adjoint(self, y: Tensor) -> Tensor:
        rows = batch.flatten(y, self.out_ndim).conj()
        x = torch.cat([multiply(block.T, rows.to(block.dtype)) for _, block in self.blocks()], -1)
        return (x.conj().resolve_conj() if self._zero.is_complex() else x.real).unflatten(
            -1, self.shape
        )

    def known_structure(self) -> Structure:
        return self.source.known_structure()._replace(core=self, weights=None)

    def spike_response(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.source.spike_response(like)

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """A column's mean ℓ1 norm and mean squared norm, and the least real part of any entry."""
        sums, least = self._zero.real.new_zeros(2), self._zero.real.new_zeros(())
        for _, block in self.blocks():
            for part in block.split(max(1, (1 << 18) // block.shape[1])):
                size = part.abs()
                sums = sums + torch.stack([size.sum(), size.square().sum()])
                least = torch.minimum(least, part.real.min())
        return sums[0] / self.count, sums[1] / self.count, least
