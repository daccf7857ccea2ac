"""Convolution by each method. All compute y[i] = Σ_t k[t] · x[i·stride + origin − t]."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchrecon.ops.dispatch import backend

if TYPE_CHECKING:
    from torchrecon.ops.cpu.spectral_plan import Spectrum

BOUNDARIES = ("zero", "circular", "reflect", "replicate", "valid")


@dataclass(frozen=True)
class Geometry:
    """Everything about a convolution but the kernel's values; one entry an axis."""

    shape: tuple[int, ...]
    taps: tuple[int, ...]
    origin: tuple[int, ...]
    stride: tuple[int, ...]
    boundary: str

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def margins(self, axis: int) -> tuple[int, int]:
        """The samples that the boundary supplies before and after the signal."""
        if self.boundary == "valid":
            return 0, 0
        return self.taps[axis] - 1 - self.origin[axis], self.origin[axis]

    def extended(self, axis: int) -> int:
        return self.shape[axis] + sum(self.margins(axis))

    @property
    def data_shape(self) -> tuple[int, ...]:
        return tuple((self.extended(a) - self.taps[a]) // self.stride[a] + 1 for a in self.axes)

    def extension(self, axis: int, arange: Callable[[int, int], Any] = np.arange) -> Any:
        """The sample that stands at each place of the extended axis; −1 stands for zero."""
        length, (before, after) = self.shape[axis], self.margins(axis)
        places = arange(-before, length + after)
        if self.boundary not in ("zero", "valid"):
            return source_of(places, length, self.boundary)
        places[:before] = places[before + length :] = -1
        return places


def source_of(places: Any, length: int, boundary: str) -> Any:
    """The sample that a circular, a reflecting or a replicating boundary puts at each place."""
    if boundary == "circular":
        return places % length
    if boundary == "reflect" and length > 1:
        return length - 1 - abs(places % (2 * length - 2) - (length - 1))
    return places.clip(0, length - 1)


def extend(x: Tensor, geometry: Geometry) -> Tensor:
    """Add the samples that the boundary supplies."""
    if geometry.boundary in ("zero", "valid"):
        return functional.pad(
            x, [m for axis in geometry.axes[::-1] for m in geometry.margins(axis)]
        )
    for axis in geometry.axes:
        x = x.index_select(axis, geometry.extension(axis, partial(torch.arange, device=x.device)))
    return x


def fold(x: Tensor, geometry: Geometry) -> Tensor:
    """The adjoint of `extend`."""
    for axis in geometry.axes:
        if geometry.boundary in ("zero", "valid"):
            x = x.narrow(axis, geometry.margins(axis)[0], geometry.shape[axis])
        else:
            shape = list(x.shape)
            shape[axis] = geometry.shape[axis]
            x = x.new_zeros(shape).index_add(
                axis, geometry.extension(axis, partial(torch.arange, device=x.device)), x
            )
    return x


class Direct:
    """By `conv1d`, `conv2d` or `conv3d`: best for a few taps."""

    def __init__(self, kernel: Tensor, geometry: Geometry) -> None:
        self.geometry, self.weight = geometry, kernel.flip(geometry.axes)[None, None]

    def forward(self, x: Tensor) -> Tensor:
        ndim = len(self.geometry.shape)
        convolve = (functional.conv1d, functional.conv2d, functional.conv3d)[ndim - 1]
        wide = extend(x, self.geometry)
        y = convolve(
            wide.reshape(-1, 1, *wide.shape[-ndim:]), self.weight, stride=self.geometry.stride
        )
        return y.reshape(x.shape[:-ndim] + y.shape[2:])

    def adjoint(self, y: Tensor) -> Tensor:
        geometry, ndim = self.geometry, len(self.geometry.shape)
        spread = (
            functional.conv_transpose1d,
            functional.conv_transpose2d,
            functional.conv_transpose3d,
        )[ndim - 1]
        unread = [
            (geometry.extended(a) - geometry.taps[a]) % geometry.stride[a] for a in geometry.axes
        ]
        wide = spread(
            y.reshape(-1, 1, *y.shape[-ndim:]),
            self.weight.conj(),
            stride=geometry.stride,
            output_padding=unread,
        )
        return fold(wide.reshape(y.shape[:-ndim] + wide.shape[2:]), geometry)


def fast_length(length: int) -> int:
    """The least even length at or above this one with no prime factor above 5."""
    odd_parts = (1, 3, 5, 9, 15, 25, 27, 45, 75, 81, 125, 135)
    return min([odd * 2 ** max(1, (-(-length // odd) - 1).bit_length()) for odd in odd_parts])


class Spectral:
    """By FFT: the cost does not depend on the kernel's size."""

    def __init__(self, kernel: Tensor, geometry: Geometry) -> None:
        self.kernel = kernel
        self.geometry = geometry
        is_one_image = kernel.ndim == len(geometry.shape) > 1
        self.is_compiled = is_one_image and backend(kernel) == "cpu"
        self.spare: dict[Any, tuple[np.ndarray, int]] = {}  # see `run_block`
        self._by_torch: _ByTorch | None = None

    @cached_property
    def compiled(self) -> "Spectrum":
        """The tables that the Numba kernels read."""
        from torchrecon.ops.cpu.spectral_plan import plan_spectrum

        geometry = self.geometry
        extensions = [geometry.extension(axis) for axis in geometry.axes]
        return plan_spectrum(
            self.kernel.numpy(force=True), extensions, geometry.shape, geometry.stride
        )

    def _apply(self, x: Tensor, adjoint: bool) -> Tensor:
        if self.is_compiled and backend(x) == "cpu":
            from torchrecon.ops.cpu import runtime, spectral

            return torch.from_numpy(spectral.convolve(runtime.view(x), self.compiled, adjoint))
        if self._by_torch is None:
            self._by_torch = _ByTorch(self.kernel, self.geometry)
        return self._by_torch.adjoint(x) if adjoint else self._by_torch.forward(x)

    def forward(self, x: Tensor) -> Tensor:
        return self._apply(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y, adjoint=True)


class _ByTorch:
    """The plain definition of `Spectral`."""

    def __init__(self, kernel: Tensor, geometry: Geometry) -> None:
        self.geometry, self.extends = geometry, geometry.boundary in ("reflect", "replicate")
        self.lengths = [
            geometry.extended(a) if self.extends else geometry.shape[a] for a in geometry.axes
        ]
        self.size, window = [], []
        for axis in geometry.axes:
            length, taps = self.lengths[axis], geometry.taps[axis]
            origin = (
                geometry.origin[axis] if geometry.boundary in ("zero", "circular") else taps - 1
            )
            clearance = max(geometry.margins(axis)) if geometry.boundary == "zero" else 0
            size = length if geometry.boundary == "circular" else fast_length(length + clearance)
            shape = list(kernel.shape)
            shape[axis] = size
            places = (torch.arange(taps, device=kernel.device) - origin) % size
            kernel = kernel.new_zeros(shape).index_add(axis, places, kernel)
            self.size.append(size)
            window.append(slice(0, geometry.extended(axis) - taps + 1, geometry.stride[axis]))
        self.window: Any = (..., *window)
        transform = torch.fft.fftn if kernel.is_complex() else torch.fft.rfftn
        self.spectrum = transform(kernel, dim=geometry.axes)
        self.adjoint_spectrum = self.spectrum.conj().resolve_conj()

    def _filter(self, x: Tensor, spectrum: Tensor) -> Tensor:
        size, axes, fft = self.size, self.geometry.axes, torch.fft
        if x.is_complex():
            return fft.ifftn(fft.fftn(x, size, axes) * spectrum, size, axes)
        return fft.irfftn(fft.rfftn(x, size, axes) * spectrum, size, axes)

    def forward(self, x: Tensor) -> Tensor:
        return self._filter(extend(x, self.geometry) if self.extends else x, self.spectrum)[
            self.window
        ]

    def adjoint(self, y: Tensor) -> Tensor:
        if max(self.geometry.stride) > 1:
            fine = y.new_zeros(*y.shape[: -len(self.size)], *self.size)
            fine[self.window] = y
            y = fine
        x = self._filter(y, self.adjoint_spectrum)
        for axis, length in zip(self.geometry.axes, self.lengths, strict=True):
            x = x.narrow(axis, 0, length)
        return fold(x, self.geometry) if self.extends else x
