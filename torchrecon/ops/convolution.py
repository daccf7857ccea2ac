"""Convolution by each method. All compute y[i] = Σ_t k[t] · x[i·stride + origin − t]."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchrecon.ops.gram import GRAM_BUDGET, Images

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

    def extension(self, axis: int, arange: Callable[[int, int], Any] = np.arange) -> Any:
        """The sample that stands at each place of the extended axis; −1 stands for zero."""
        length, (before, after) = self.shape[axis], self.margins(axis)
        places = arange(-before, length + after)
        if self.boundary == "circular":
            return places % length
        if self.boundary == "reflect" and length > 1:
            return length - 1 - abs(places % (2 * length - 2) - (length - 1))
        if self.boundary in ("reflect", "replicate"):
            return places.clip(0, length - 1)
        places[:before] = places[before + length :] = -1
        return places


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
        self.spare: list[Any] = []  # see `run_spectral_block`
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


def images_of(kernel: Tensor, geometry: Geometry, columns: np.ndarray) -> Images | None:
    """Some columns by flat index, at a cost that does not depend on the size of the signal."""
    owners, places = np.arange(len(columns)), np.unravel_index(columns, geometry.shape)
    taps: list[np.ndarray] = []
    reached, sizes = [], []
    for axis in geometry.axes:
        count, stride = geometry.taps[axis], geometry.stride[axis]
        sizes.append((geometry.extended(axis) - count) // stride + 1)
        # A boundary shows a sample more than once, and each copy adds to the column.
        extension = geometry.extension(axis)
        order = np.argsort(extension, kind="stable")
        first, last = (
            np.searchsorted(extension[order], places[axis][owners], s) for s in ("left", "right")
        )
        copies = np.repeat(np.arange(len(owners)), last - first)
        at = order[first[copies] + np.arange(len(copies)) - np.searchsorted(copies, copies)]
        outputs = np.unique(np.unique(at)[:, None] // stride - np.arange(-(-count // stride) + 1))
        reached.append(outputs[(outputs >= 0) & (outputs < sizes[-1])])
        own = count - 1 - (at[:, None] - stride * reached[-1])
        taps = [*(each[copies] for each in taps), np.where((own >= 0) & (own < count), own, count)]
        owners = owners[copies]
    if len(owners) * math.prod(map(len, reached)) > GRAM_BUDGET:
        return None
    spread = [[-1 if other == axis else 1 for other in geometry.axes] for axis in geometry.axes]
    index = tuple(own.reshape(len(owners), *shape) for own, shape in zip(taps, spread, strict=True))
    padded = np.pad(kernel.numpy(force=True), [(0, 1)] * kernel.ndim)
    values = padded[index].reshape(len(owners), -1)
    if len(owners) > len(columns):
        values = np.add.reduceat(values, np.searchsorted(owners, np.arange(len(columns))))
    flat = np.ravel_multi_index(np.ix_(*reached), sizes).ravel()
    return Images(torch.from_numpy(values), torch.from_numpy(flat))
