"""The image of a point source, as a function of where the source lies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate

from torchrecon._checks import per_axis, require_positive
from torchrecon.operators import Convolution, gaussian_kernel

# Taps for each sample in the table of a formula.
_DENSITY = 4


@dataclass(frozen=True)
class Psf:
    """A cubic spline through `taps`, which lie 1/density samples apart with `origin` on the source."""

    taps: np.ndarray
    origin: tuple[float, ...]
    density: tuple[float, ...]

    @property
    def ndim(self) -> int:
        return self.taps.ndim

    @cached_property
    def reach(self) -> list[tuple[int, int]]:
        """The whole samples that it covers before and after the source, along each axis."""
        return [
            (math.ceil(o / d), math.ceil((n - 1 - o) / d))
            for n, o, d in zip(self.taps.shape, self.origin, self.density, strict=True)
        ]

    def sample(self, offsets: Sequence[np.ndarray]) -> np.ndarray:
        """Its values on a grid of offsets from the source, one list an axis."""
        values = np.pad(self.taps, 2)
        for axis, (offset, origin, density) in enumerate(
            zip(offsets, self.origin, self.density, strict=True)
        ):
            knots = np.arange(values.shape[axis])
            spline = interpolate.make_interp_spline(knots, values, axis=axis)
            values = spline((offset * density + origin + 2).clip(0, knots[-1]))
        return values

    @cached_property
    def pixels(self) -> np.ndarray:
        """The image of a source that sits on a sample."""
        return self.sample([np.arange(-before, after + 1) for before, after in self.reach])

    @cached_property
    def is_positive(self) -> bool:
        """Whether it is a blur, as of light, and not a wavelet."""
        return bool(self.taps.sum() > 0.5 * np.abs(self.taps).sum())

    @cached_property
    def widths(self) -> np.ndarray:
        """Along each axis, the σ of a Gaussian whose square is as spread out, and at least 0.5."""
        power, widths = self.pixels**2 / (self.pixels**2).sum(), []
        for axis in range(self.ndim):
            share = np.moveaxis(power, axis, 0).reshape(power.shape[axis], -1).sum(1)
            places = np.arange(len(share))
            widths.append(math.sqrt(2 * share @ (places - share @ places) ** 2))
        return np.maximum(widths, 0.5)

    def normalized(self) -> "Psf":
        """Scaled so that a blur's amplitude is its total signal. A wavelet keeps its scale."""
        total = self.taps.sum() / math.prod(self.density) if self.is_positive else 1.0
        return Psf(self.taps / total, self.origin, self.density)

    def operator(self, upsample: Sequence[int]) -> Convolution:
        """The map from a grid that is finer by `upsample` to the data; see `fine_positions`."""
        offsets = [
            (np.arange((before + after + 1) * u) - before * u - (u - 1) / 2) / u
            for (before, after), u in zip(self.reach, upsample, strict=True)
        ]
        origin = [before * u + u - 1 for (before, _), u in zip(self.reach, upsample, strict=True)]
        return Convolution(self.sample(offsets), origin=origin, stride=upsample)


def fine_positions(cells: np.ndarray, upsample: Sequence[int]) -> np.ndarray:
    """Where cells of the finer grid lie, in samples: `upsample` of them tile each sample."""
    return (cells + 0.5) / np.asarray(upsample) - 0.5


def gaussian_psf(sigma: Sequence[float]) -> Psf:
    """A Gaussian with these widths in samples."""
    require_positive(sigma, "sigma")
    density = [max(1, math.ceil(_DENSITY / width)) for width in sigma]
    taps = gaussian_kernel([width * d for width, d in zip(sigma, density, strict=True)]).numpy()
    return Psf(taps, tuple((n - 1) / 2 for n in taps.shape), tuple(density)).normalized()


def measured_psf(kernel: Any, origin: Any) -> Psf:
    """A kernel that is sampled as the data is."""
    checked = Convolution(kernel, origin=origin)
    if checked.kernel.is_complex():
        raise ValueError("the kernel must be real")
    taps = checked.kernel.numpy(force=True).astype(np.float64)
    return Psf(taps, checked.origin, per_axis(1, taps.ndim, "density")).normalized()
