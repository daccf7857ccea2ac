"""A multi-channel convolution, as torch's layers have it."""

from collections.abc import Sequence
from copy import copy
from typing import Any

from torch import Tensor
from torch.nn import functional

from torchrecon._checks import (
    as_float_tensor,
    per_axis,
    require_choice,
    require_count,
    require_finite,
)
from torchrecon.operators.base import Operator, Structure
from torchrecon.ops.convolution import BOUNDARIES, Geometry, extend, fold

_FORWARD = functional.conv1d, functional.conv2d, functional.conv3d
_TRANSPOSED = functional.conv_transpose1d, functional.conv_transpose2d, functional.conv_transpose3d


class FilterBank(Operator):
    """y[o, i] = Σ weight[o, c, t] · x[c, i·stride + t − (taps − 1) // 2]: torch's `conv2d`.

    Like `conv1d`, `conv2d` and `conv3d` it does not flip the taps, and it pads as `padding="same"`
    does. x is (*batch, in, *shape), and y is (*batch, out, *shape) with each length divided by the
    stride and rounded up. As a dictionary for sparse coding, use its adjoint `.H`.

    Args:
        weight: Of shape (out, in, *taps), with 1 to 3 axes of taps. Pass an `nn.Parameter` to
            learn it.
        boundary: As for `Convolution`.

    Example:
        >>> tr.FilterBank([[[-1.0, 1.0]], [[1.0, 1.0]]])(torch.tensor([[1.0, 2.0, 4.0]]))
        tensor([[ 1.,  2., -4.],
                [ 3.,  6.,  4.]])
    """

    weight: Tensor
    _shape: tuple[int, ...] | None = None  # of x's grid, where a solver was told it

    def __init__(
        self, weight: Any, stride: int | Sequence[int] = 1, boundary: str = "zero"
    ) -> None:
        weight = as_float_tensor(weight, "weight")
        if not 3 <= weight.ndim <= 5 or weight.numel() == 0:
            raise ValueError(
                f"weight must be (out, in, *taps) with 1 to 3 axes of taps, not "
                f"{tuple(weight.shape)}"
            )
        require_finite(weight, "weight")
        require_choice(boundary, "boundary", BOUNDARIES)
        super().__init__(weight.ndim - 1)
        self._keep("weight", weight)
        strides = per_axis(stride, weight.ndim - 2, "stride")
        self.stride = tuple(require_count(each, "stride") for each in strides)
        self.boundary = boundary

    def extra_repr(self) -> str:
        return (
            f"weight={tuple(self.weight.shape)}, stride={self.stride}, boundary={self.boundary!r}"
        )

    def _geometry(self, shape: Sequence[int]) -> Geometry:
        taps = tuple(self.weight.shape[2:])
        return Geometry(tuple(shape), taps, tuple(n // 2 for n in taps), self.stride, self.boundary)

    def _prepare(self, values: Tensor, channels: int, name: str) -> Tensor:
        values = as_float_tensor(values, name)
        if values.ndim < self.ndim or values.shape[-self.ndim] != channels:
            raise ValueError(
                f"{name} must be (*batch, {channels} channels, {self.ndim - 1} axes), not "
                f"{tuple(values.shape)}"
            )
        return values.to(values.dtype.to_complex()) if self.weight.is_complex() else values

    def forward(self, x: Tensor) -> Tensor:
        x = self._prepare(x, self.weight.shape[1], "x")
        wide = extend(x, self._geometry(x.shape[1 - self.ndim :]))
        flat = wide.reshape(-1, *wide.shape[-self.ndim :])
        y = _FORWARD[self.ndim - 2](flat, self.weight.to(x), stride=self.stride)
        return y.reshape(x.shape[: -self.ndim] + y.shape[1:])

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._prepare(y, self.weight.shape[0], "y")
        extras = [(n - 1) * (self.boundary == "valid") for n in self.weight.shape[2:]]
        lengths = zip(y.shape[1 - self.ndim :], self.stride, extras, strict=True)
        geometry = self._geometry(self._shape or [m * s + extra for m, s, extra in lengths])
        self._require_shape(y, geometry.data_shape, "y")
        unread = [(geometry.extended(a) - geometry.taps[a]) % self.stride[a] for a in geometry.axes]
        flat = y.reshape(-1, *y.shape[-self.ndim :])
        weight = self.weight.to(y).conj()
        wide = _TRANSPOSED[self.ndim - 2](flat, weight, stride=self.stride, output_padding=unread)
        x = fold(wide, geometry)
        return x.reshape(y.shape[: -self.ndim] + x.shape[1:])

    def known_structure(self) -> Structure:
        return Structure(self, is_circular=self.boundary == "circular", has_channels=True)

    def for_unknown(self, shape: tuple[int, ...]) -> Operator:
        if max(self.stride) == 1 or shape[1:] == self._shape:
            return self
        other = copy(self)
        other._shape = shape[1:]
        return other
