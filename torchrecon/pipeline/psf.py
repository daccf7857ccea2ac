"""The image of a point source, as a function of where the source lies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate

from torchrecon.operators import Convolution
from torchrecon.ops.sources import Profile

# Points a sample in the tables of a profile.
_TABLE_DENSITY = 32
# Outer products below this share of the largest are left out of a profile.
_NEGLIGIBLE = 2e-3
# The least share of a source's energy that must fall within the data.
_VISIBLE = 0.05


@dataclass(frozen=True)
class Psf:
    """A cubic spline through `taps`, 1/density samples apart, with `origin` on the source."""

    taps: np.ndarray
    origin: tuple[float, ...]
    density: tuple[float, ...]

    @property
    def ndim(self) -> int:
        return self.taps.ndim

    @cached_property
    def reach(self) -> list[tuple[int, int]]:
        """The whole samples that it covers before and after the source, along each axis."""
        ends = zip(self.taps.shape, self.origin, self.density, strict=True)
        return [(math.ceil((o + 0.5) / d), math.ceil((n - 0.5 - o) / d)) for n, o, d in ends]

    def _along(
        self, values: np.ndarray, axis: int, offsets: np.ndarray, order: int = 0
    ) -> np.ndarray:
        """The spline through the first axis of `values`, or its slope, at offsets along an axis."""
        padded = np.pad(values, [(3, 3)] + [(0, 0)] * (values.ndim - 1))
        spline = interpolate.make_interp_spline(np.arange(len(padded)), padded, bc_type="clamped")
        places = (offsets * self.density[axis] + self.origin[axis] + 3).clip(0, len(padded) - 1)
        return spline(places, order) * self.density[axis] ** order

    def sample(self, offsets: Sequence[np.ndarray]) -> np.ndarray:
        """Its values on a grid of offsets from the source, one list an axis."""
        values = self.taps
        for axis, offset in enumerate(offsets):
            values = np.moveaxis(self._along(values, axis, offset), 0, -1)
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
        """Along each axis, the σ of a Gaussian that resolves as well, and at least 0.5."""
        power, widths = self.pixels**2 / (self.pixels**2).sum(), []
        for axis in range(self.ndim):
            line = np.moveaxis(power, axis, 0).reshape(power.shape[axis], -1).sum(1)
            if self.is_positive:
                widths.append(1 / (math.sqrt(2 * math.pi) * (line @ line)))
            else:  # a wavelet resolves by its cycles, not by its envelope
                slope = np.diff(self.pixels, axis=axis, prepend=0, append=0)
                widths.append(np.linalg.norm(self.pixels) / np.linalg.norm(slope))
        return np.maximum(widths, 0.5)

    @cached_property
    def profile(self) -> Profile:
        """The form that the off-grid fit reads."""
        missing, terms = (
            3 - self.ndim,
            _outer_products(self.taps, _NEGLIGIBLE * np.linalg.norm(self.taps)),
        )
        reach = np.array([(0, 0)] * missing + self.reach)
        tables = np.zeros((len(terms), 3, reach.sum(1).max() * _TABLE_DENSITY + 2, 2))
        tables[:, :missing, :, 0] = 1
        for axis, (before, _) in enumerate(self.reach):
            offsets = np.arange(tables.shape[2]) / _TABLE_DENSITY - before
            factors = np.stack([term[axis] for term in terms], 1)
            for order in range(2):
                tables[:, missing + axis, :, order] = self._along(factors, axis, offsets, order).T
        return Profile(
            tables,
            reach,
            np.array([(0.0, 0.0)] * missing + self._outside()),
            np.r_[np.ones(missing), self.widths],
            _TABLE_DENSITY,
            self.ndim,
        )

    def _outside(self) -> list[tuple[float, float]]:
        """How far past each end of the data enough of a source still shows to measure it."""
        limits = []
        for axis, ((before, _), width) in enumerate(zip(self.reach, self.widths, strict=True)):
            line = np.moveaxis(self.pixels**2, axis, 0).reshape(self.pixels.shape[axis], -1).sum(1)
            offsets = np.arange(len(line)) - before
            first = np.interp(_VISIBLE, np.cumsum(line) / line.sum(), offsets)
            last = np.interp(_VISIBLE, np.cumsum(line[::-1]) / line.sum(), offsets[::-1])
            limits.append((min(last, 1.5 * width), min(-first, 1.5 * width)))
        return limits

    def normalized(self) -> "Psf":
        """Scaled so that a blur's amplitude is its total signal. A wavelet keeps its scale."""
        total = self.taps.sum() / math.prod(self.density) if self.is_positive else 1.0
        return Psf(self.taps / total, self.origin, self.density)

    def operator(self, upsample: Sequence[int]) -> Convolution:
        """The map from a grid that is finer by `upsample` to the data; see `fine_positions`."""
        pairs = list(zip(self.reach, upsample, strict=True))
        offsets = [
            (np.arange((before + after + 1) * u) - before * u - (u - 1) / 2) / u
            for (before, after), u in pairs
        ]
        origin = [before * u + u - 1 for (before, _), u in pairs]
        return Convolution(self.sample(offsets), origin=origin, stride=upsample)


def _outer_products(taps: np.ndarray, least: float) -> list[list[np.ndarray]]:
    """Terms of one vector an axis that add up to the taps, by nested singular values."""
    if taps.ndim == 1:
        return [[taps]]
    left, sizes, right = np.linalg.svd(taps.reshape(len(taps), -1), full_matrices=False)
    return [
        [left[:, k], *rest]
        for k in range(max(1, (sizes > least).sum()))
        for rest in _outer_products(sizes[k] * right[k].reshape(taps.shape[1:]), least)
    ]


def fine_positions(cells: np.ndarray, upsample: Sequence[int]) -> np.ndarray:
    """Where cells of the finer grid lie, in samples: `upsample` of them tile each sample."""
    return (cells + 0.5) / np.asarray(upsample) - 0.5
