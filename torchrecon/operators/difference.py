"""Differences between neighbours."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchrecon._checks import as_float_tensor, require_count
from torchrecon.operators.base import Operator, Spectrum
from torchrecon.ops.total_variation import circular_gradient, circular_gradient_adjoint


class FiniteDifference(Operator):
    """y[axis, i] = x[i + 1] − x[i] along each of the last `ndim` axes, and 0 at an axis's end.

    x has the shape (*batch, *shape), and y the shape (*batch, ndim, *shape).

    Example:
        >>> tr.FiniteDifference(ndim=1)(torch.tensor([1.0, 4.0, 9.0]))
        tensor([[3., 5., 0.]])
    """

    def __init__(self, ndim: int = 2) -> None:
        super().__init__(require_count(ndim, "ndim"), ndim + 1)

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}"

    def forward(self, x: Tensor) -> Tensor:
        x = as_float_tensor(x, "x")
        if x.ndim < self.ndim:
            raise ValueError(
                f"x needs at least {self.ndim} axes, but it has the shape {tuple(x.shape)}"
            )
        slopes = [_pad(x.diff(dim=axis), axis, 0, 1) for axis in range(-self.ndim, 0)]
        return torch.stack(slopes, -self.out_ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_float_tensor(y, "y")
        self._require_shape(y, (self.ndim, *y.shape[-self.ndim :]), "y")
        x = torch.zeros_like(y.select(-self.out_ndim, 0))
        for axis, slope in enumerate(y.unbind(-self.out_ndim), -self.ndim):
            x = x - _pad(slope.narrow(axis, 0, slope.shape[axis] - 1), axis, 1, 1).diff(dim=axis)
        return x

    def normal_spectrum(self, like: Tensor) -> Spectrum:
        values = like.real.new_zeros(())
        for length in like.shape[-self.ndim :]:
            angles = (
                torch.arange(length, dtype=values.dtype, device=values.device) * math.pi / length
            )
            values = values[..., None] + 4 * angles.sin() ** 2
        return Spectrum(values, is_exact=False)

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return like.real.new_full((), 2 * math.sqrt(self.ndim))


class CircularDifference(FiniteDifference):
    """With the difference from the last sample to the first at an axis's end."""

    def forward(self, x: Tensor) -> Tensor:
        return circular_gradient(x, self.ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        return circular_gradient_adjoint(y, self.ndim)

    def normal_spectrum(self, like: Tensor) -> Spectrum:
        return super().normal_spectrum(like)._replace(is_exact=True)


def _pad(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    return functional.pad(x, [0, 0] * (-axis - 1) + [before, after])
