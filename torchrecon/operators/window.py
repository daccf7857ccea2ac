"""Keeping a regular part of a grid, such as the frame within a larger scene."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchrecon.operators.base import Operator, Spectrum
from torchrecon.operators.difference import CircularDifference


class Window(Operator):
    """y = x[..., start : start + step·count : step] along each axis of an x of this shape.

    With no more than the shape, it is the identity.
    """

    def __init__(
        self,
        shape: Sequence[int],
        starts: Sequence[int] | None = None,
        counts: Sequence[int] | None = None,
        steps: Sequence[int] | None = None,
    ) -> None:
        super().__init__(len(shape))
        self.shape = tuple(shape)
        self.starts = tuple(starts or [0] * len(shape))
        self.counts = tuple(counts or shape)
        steps = steps or [1] * len(shape)
        parts = zip(self.starts, self.counts, steps, strict=True)
        self.index: Any = (
            ...,
            *[slice(at, at + step * (n - 1) + 1, step) for at, n, step in parts],
        )
        self.is_whole = self.counts == self.shape

    def forward(self, x: Tensor) -> Tensor:
        return x if self.is_whole else x[self.index]

    def adjoint(self, y: Tensor) -> Tensor:
        if self.is_whole:
            return y
        x = y.new_zeros(y.shape[: -self.ndim] + self.shape)
        x[self.index] = y
        return x

    def outside(self, like: Tensor) -> Tensor:
        """0 in the window and 1 elsewhere, in the precision and on the device of `like`."""
        return 1 - self.adjoint(like.real.new_ones(self.counts))

    def replicated(self, y: Tensor) -> Tensor:
        """An x whose samples outside the window repeat the nearest in it. Each step must be 1."""
        if self.is_whole:
            return y
        ends = zip(self.shape, self.starts, self.counts, strict=True)
        widths = [[start, length - start - count] for length, start, count in ends]
        rows = y.reshape(-1, 1, *self.counts[-3:])
        wide = functional.pad(rows, [w for pair in widths[::-1][:3] for w in pair], "replicate")
        return wide.reshape(y.shape[: -self.ndim] + self.shape)

    def normal_spectrum(self, like: Tensor) -> Spectrum:
        return Spectrum(like.real.new_ones(()), self.is_whole)

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return like.real.new_ones(())


class WithMargin(Operator):
    """A transform of the frame of a scene, and then the differences in its margin, as one vector.

    A transform may fit the frame's shape alone, and the margin needs a prior too. The scene fills
    the first `extent` samples of an unknown such as `like`.
    """

    def __init__(
        self, transform: Operator, frame: Window, extent: Sequence[int], like: Tensor
    ) -> None:
        super().__init__(frame.ndim, 1)
        self.transform, self.frame = transform, frame
        self.differences = CircularDifference(frame.ndim)
        own_ndim = frame.ndim - transform.ndim + transform.out_ndim
        self.own_shape = transform(frame(like)).shape[-own_ndim:]
        gain = transform.norm(frame(like)).detach() / self.differences.norm(like)
        within = self.differences.within(frame.outside(like)) * self.differences.inside(
            extent, like
        )
        self.shape = within.shape
        self.weights = gain.reshape(*gain.shape, *[1] * within.ndim) * within

    def joined(self, own: Tensor, margin: Tensor) -> Tensor:
        return torch.cat([own.flatten(-len(self.own_shape)), margin], -1)

    def parts(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The frame's transform in its own shape, and the margin's differences as a vector."""
        own, margin = y.tensor_split([math.prod(self.own_shape)], -1)
        return own.unflatten(-1, self.own_shape), margin

    def forward(self, x: Tensor) -> Tensor:
        margin = (self.weights * self.differences(x)).flatten(-len(self.shape))
        return self.joined(self.transform(self.frame(x)), margin)

    def adjoint(self, y: Tensor) -> Tensor:
        own, margin = self.parts(y)
        own = self.frame.adjoint(self.transform.adjoint(own))
        margin = self.differences.adjoint(self.weights * margin.unflatten(-1, self.shape))
        return own + (margin if own.is_complex() else margin.real)
