"""Convolution with a kernel that is an outer product, one axis at a time."""

from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.ops.convolution import Geometry, Spectral
from torchrecon.ops.dispatch import backend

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

    is_compiled = True

    def __init__(self, kernel: Tensor, factors: list[np.ndarray], geometry: Geometry) -> None:
        self.kernel, self.factors, self.geometry = kernel.detach(), factors, geometry
        self.extensions = [geometry.extension(axis) for axis in geometry.axes]
        self.spare: dict[Any, tuple[np.ndarray, int]] = {}  # see `run_block`

    @cached_property
    def compiled(self) -> "Bands":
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

    def _apply(self, x: Tensor, adjoint: bool) -> Tensor:
        if backend(x) == "cpu":
            from torchrecon.ops.cpu import runtime, single

            return torch.from_numpy(single.convolve(runtime.view(x), self.compiled, adjoint))
        if isinstance(self._plain, Spectral):
            return self._plain.adjoint(x) if adjoint else self._plain.forward(x)
        for axis, matrix in zip(self.geometry.axes, self._plain, strict=True):
            x = (x.movedim(axis, -1) @ (matrix if adjoint else matrix.T)).movedim(-1, axis)
        return x

    def forward(self, x: Tensor) -> Tensor:
        return self._apply(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y, adjoint=True)

    @cached_property
    def gram_bands(self) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...], tuple[int, ...]]:
        """For three axes: the results of `ops.cpu.gram.axis_band`, and the periods that it had."""
        from torchrecon.ops.cpu.gram import axis_band

        geometry = self.geometry
        axes: list[Any] = [(np.ones((1, 1)), np.zeros(1, np.int64), 1)] * (3 - len(geometry.shape))
        for factor, extension, length, stride in zip(
            self.factors, self.extensions, geometry.shape, geometry.stride, strict=True
        ):
            period = length if geometry.boundary == "circular" else 2 * (length + len(factor))
            band = axis_band(np.ascontiguousarray(factor), extension, length, stride, period)
            axes.append((*band, period))
        bands, rows, periods = zip(*axes, strict=True)
        return bands, rows, periods
