"""Differences between neighbours."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchrecon._checks import as_float_tensor, require_count
from torchrecon.operators.base import Operator, Spectrum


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
        x = _with_axes(x, self.ndim)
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
        return Spectrum(laplacian_spectrum(like, self.ndim), is_exact=False)

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return like.real.new_full((), 2 * math.sqrt(self.ndim))


class Hessian(Operator):
    """The second differences of x along each pair of its last `ndim` axes, and 0 at the borders.

    They are x[i − 1] − 2·x[i] + x[i + 1] along each axis, and then √2 times the mixed difference
    of each two axes. So their norm at a pixel is the Frobenius norm of the Hessian. As the
    `transform=` of `SplitBregman` it penalises that norm, which suits smooth scenes such as
    fluorescence. x is (*batch, *shape), and y is (*batch, ndim·(ndim + 1)/2, *shape).

    Example:
        >>> tr.Hessian(ndim=1)(torch.tensor([1.0, 4.0, 9.0, 16.0]))
        tensor([[0., 2., 2., 0.]])
    """

    def __init__(self, ndim: int = 2) -> None:
        super().__init__(require_count(ndim, "ndim"), ndim + 1)
        self.circular = CircularDifference(ndim, order=2)

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}"

    def forward(self, x: Tensor) -> Tensor:
        x = _with_axes(x, self.ndim)
        return self.circular(x).where(self.circular.inside(x.shape[-self.ndim :], x) > 0, 0)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_float_tensor(y, "y")
        shape = y.shape[-self.ndim :]
        self._require_shape(y, (len(self.circular.axes), *shape), "y")
        return self.circular.adjoint(y * self.circular.inside(shape, y))

    def normal_spectrum(self, like: Tensor) -> Spectrum:
        return self.circular.normal_spectrum(like)._replace(is_exact=False)

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return self.circular._norm(shape, like)


class CircularDifference(Operator):
    """`FiniteDifference` for order 1 and `Hessian` for order 2, but across the borders too.

    The FFT therefore makes DᴴD diagonal.
    """

    def __init__(self, ndim: int, order: int = 1) -> None:
        super().__init__(ndim, ndim + 1)
        self.order = order
        # For each component, the axes along which it takes a difference.
        axes = range(-ndim, 0)
        mixed = [(a, b) for a in axes for b in axes if a < b and order == 2]
        self.axes: list[tuple[int, ...]] = [*[(axis,) * order for axis in axes], *mixed]

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([_difference(x, axes, -1) for axes in self.axes], -self.out_ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        parts = zip(y.unbind(-self.out_ndim), self.axes, strict=True)
        first, *others = [_difference(part, axes, 1) for part, axes in parts]
        return sum(others, first)

    def inside(self, extent: Sequence[int], like: Tensor) -> Tensor:
        """1 for the differences that lie within the first `extent` samples of a grid, else 0."""
        inside = like.real.new_zeros(len(self.axes), *like.shape[-self.ndim :])
        for number, axes in enumerate(self.axes):
            lengths = enumerate(extent, -self.ndim)
            box = [slice(axes.count(axis) // 2, n - (axis in axes)) for axis, n in lengths]
            inside[number][tuple(box)].fill_(1)
        return inside

    def within(self, region: Tensor) -> Tensor:
        """1 for the differences whose samples all lie where the region is 1, else 0."""
        components = []
        for axes in self.axes:
            whole = region * region.roll(-1, axes[0])
            if len(axes) == 2:
                whole = whole * whole.roll(1 if axes[0] == axes[1] else -1, axes[1])
            components.append(whole)
        return torch.stack(components, -self.out_ndim)

    def normal_spectrum(self, like: Tensor) -> Spectrum:
        return Spectrum(laplacian_spectrum(like, self.ndim) ** self.order, is_exact=True)

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return like.real.new_full((), (4 * self.ndim) ** (self.order / 2))


def laplacian_spectrum(like: Tensor, ndim: int) -> Tensor:
    """The eigenvalues of DᴴD for circular first differences, in the order of `torch.fft.fftn`."""
    values = like.real.new_zeros(())
    for length in like.shape[-ndim:]:
        angles = torch.arange(length, dtype=values.dtype, device=values.device) * math.pi / length
        values = values[..., None] + 4 * angles.sin() ** 2
    return values


def _difference(x: Tensor, axes: tuple[int, ...], shift: int) -> Tensor:
    """One component of a `CircularDifference` for a shift of −1, and its adjoint for 1."""
    x = x.roll(shift, axes[0]).sub_(x)
    if len(axes) == 1:
        return x
    if axes[0] == axes[1]:
        return x - x.roll(-shift, axes[0])
    return math.sqrt(2) * (x.roll(shift, axes[1]) - x)


def _with_axes(x: Tensor, ndim: int) -> Tensor:
    x = as_float_tensor(x, "x")
    if x.ndim < ndim:
        raise ValueError(f"x needs at least {ndim} axes, but it has the shape {tuple(x.shape)}")
    return x


def _pad(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    return functional.pad(x, [0, 0] * (-axis - 1) + [before, after])
