"""Convolution with a kernel that is an outer product, one axis at a time."""

from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.ops.convolution import Geometry, Spectral
from torchrecon.ops.dispatch import backend
from torchrecon.ops.gram import Gram

if TYPE_CHECKING:
    from torchrecon.ops.cpu.bands import Bands

# Dense matrix products beat an FFT up to about this length.
_DENSE_LENGTH = 256


def factorize(kernel: Tensor) -> list[np.ndarray] | None:
    """One vector an axis whose outer product is the real kernel to within rounding, or None."""
    values = kernel.numpy(force=True).astype(np.float64)
    if values.ndim == 1:
        return [values]
    sizes = np.abs(values)
    peak: Any = np.unravel_index(sizes.argmax(), values.shape)
    lines = [values[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(values.ndim)]
    factors = [lines[0], *(line / (values[peak] or 1.0) for line in lines[1:])]
    misfit = np.abs(reduce(np.multiply.outer, factors) - values).sum()
    return None if misfit > 8 * torch.finfo(kernel.dtype).eps * sizes.sum() else factors


class Separable:
    """A convolution given by its factors. No gradient reaches the kernel."""

    def __init__(self, kernel: Tensor, factors: list[np.ndarray], geometry: Geometry) -> None:
        self.kernel, self.factors, self.geometry = kernel.detach(), factors, geometry
        self.extensions = [geometry.extension(axis) for axis in geometry.axes]
        self.spare: dict[Any, tuple[np.ndarray, int]] = {}  # see `run_block`

    @cached_property
    def bands(self) -> "Bands":
        """The tiles that the Numba kernels read."""
        from torchrecon.ops.cpu.bands import plan_bands

        dtype = np.dtype(f"f{self.kernel.element_size()}")
        return plan_bands(
            self.factors, self.extensions, self.geometry.shape, self.geometry.stride, dtype
        )

    @cached_property
    def _plain(self) -> list[Tensor] | Spectral:
        geometry = self.geometry
        if max(geometry.shape) > _DENSE_LENGTH:
            return Spectral(self.kernel, geometry)
        matrices = []
        for axis in geometry.axes:
            reads = torch.from_numpy(self.extensions[axis]).unfold(
                0, geometry.taps[axis], geometry.stride[axis]
            )
            taps = torch.from_numpy(self.factors[axis]).flip(0).expand_as(reads)
            matrix = taps.new_zeros(len(reads), geometry.shape[axis] + 1).scatter_add(
                1, reads + 1, taps
            )
            matrices.append(matrix[:, 1:].to(self.kernel))
        return matrices

    def on_array(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        """By the Numba kernel."""
        from torchrecon.ops.cpu.single import convolve

        return convolve(np.ascontiguousarray(x), self.bands, adjoint)

    def _apply(self, x: Tensor, adjoint: bool) -> Tensor:
        if backend(x) == "cpu":
            return torch.from_numpy(self.on_array(x.numpy(force=True), adjoint))
        if isinstance(self._plain, Spectral):
            return self._plain.adjoint(x) if adjoint else self._plain.forward(x)
        for axis, matrix in zip(self.geometry.axes, self._plain, strict=True):
            x = (x.movedim(axis, -1) @ (matrix if adjoint else matrix.T)).movedim(-1, axis)
        return x

    def forward(self, x: Tensor) -> Tensor:
        return self._apply(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y, adjoint=True)

    def correlation(self, y: np.ndarray) -> np.ndarray:
        """Aᵀy of one problem, in the precision of `gram`."""
        from torchrecon.ops.cpu.bands import axis_adjoint

        shape, stride = self.geometry.shape, self.geometry.stride
        for axis, samples in enumerate(y.shape):  # each in turn comes first, and then goes last
            rows = np.ascontiguousarray(y.reshape(samples, -1), np.float64)
            along = self.factors[axis], self.extensions[axis], stride[axis]
            y = axis_adjoint(*along, rows, shape[axis]).T
        return y.reshape(shape)

    def gram(self, columns: np.ndarray) -> Gram:
        """The inner products of some columns, given by flat index."""
        from torchrecon.ops.cpu.bands import axis_gram

        geometry = self.geometry
        places = np.unravel_index(columns, geometry.shape)
        parts = [
            axis_gram(self.factors[a], self.extensions[a], geometry.stride[a], places[a])
            for a in geometry.axes
        ]
        return Gram(*zip(*parts, strict=True))
