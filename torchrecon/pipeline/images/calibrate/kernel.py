"""The mean kernel of an image or a volume: a first guess, rings, and a table of the rest.

The idea of a formula plus a table of what stars leave over is from Stetson's DAOPHOT.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import interpolate, ndimage

from torchrecon.pipeline.images.calibrate.shapes import FEWEST
from torchrecon.pipeline.images.calibrate.stack import Stack
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.psf_error import typical_wings

# By the number of axes: the taps a width, and the least and largest radius in widths.
_TAPS = {2: 3, 3: 2}
_REACH = {2: (10.0, 20.0), 3: (7.0, 7.0)}
# The distance between the rings' knots, in widths.
_KNOTS = 0.6
# The local χ² a degree of freedom from which the table takes a feature up.
_FEATURE = 4.0


@dataclass(frozen=True)
class Kernel:
    """base + rings + table, all on one grid of taps and in the units of the base."""

    base: Psf
    radius: float  # out to which it is learned
    radii: np.ndarray  # of each tap, in widths of the first guess
    rings: np.ndarray
    table: np.ndarray
    rings_error: np.ndarray

    @classmethod
    def around(cls, guess: Psf, contrast: float = 0.0) -> Self:
        """The first guess, with room for the wings of a peak of `contrast` deviations."""
        visible = math.sqrt(2) * contrast ** (1 / 3)  # where `typical_wings` end in the noise
        radius = float(np.clip(visible, *_REACH[guess.ndim]))
        reach = np.maximum(radius * guess.widths, np.max(guess.reach, 1))
        density = _TAPS[guess.ndim] / guess.widths
        half = np.ceil(np.minimum(reach, 2 * radius * guess.widths) * density)
        offsets = [np.arange(-n, n + 1) / d for n, d in zip(half, density, strict=True)]
        base = Psf(guess.sample(offsets), tuple(half.tolist()), tuple(density.tolist()))
        scaled = np.ix_(*map(np.divide, offsets, guess.widths))
        radii = np.sqrt(sum(axis**2 for axis in scaled))
        zeros = np.zeros(base.taps.shape)
        return cls(base, radius, radii, zeros, zeros, zeros)

    @cached_property
    def raw(self) -> Psf:
        return replace(self.base, taps=self.base.taps + self.rings + self.table)

    @cached_property
    def psf(self) -> Psf:
        return self.raw.normalized()

    @property
    def scale(self) -> float:
        """From the units of the base to those of `psf`."""
        return self.psf.peak / self.raw.peak


def _without_fitted_modes(excess: np.ndarray, weights: np.ndarray, psf: Psf) -> np.ndarray:
    """Less what each source's own amplitude, place and shape answer for."""
    slopes = np.gradient(psf.taps)
    offsets = np.ix_(*(np.arange(n) - o for n, o in zip(psf.taps.shape, psf.origin, strict=True)))
    modes = [psf.taps, *slopes, *map(np.multiply, slopes, offsets)]
    modes.append(slopes[-1] * offsets[-2] + slopes[-2] * offsets[-1])
    flat = np.reshape(modes, (len(modes), -1))
    weighted = flat * weights.ravel()
    sizes = np.linalg.lstsq(weighted @ flat.T, weighted @ excess.ravel(), rcond=1e-9)[0]
    return excess - (sizes @ flat).reshape(excess.shape)


def _rings(
    target: np.ndarray, weights: np.ndarray, kernel: Kernel
) -> tuple[np.ndarray, np.ndarray]:
    """A spline in the radius out to where it is clear, or zeros if none is; and its error."""
    count = math.ceil(kernel.radius / _KNOTS) - 1
    # Thin shells hold all that a smooth function of the radius can see.
    shells = np.rint(kernel.radii * 20).astype(int)
    mass, sums = (np.bincount(shells.ravel(), each.ravel()) for each in (weights, weights * target))
    bump = interpolate.BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    radii = np.arange(len(mass))[:, None] / (20 * _KNOTS)
    knots = np.arange(count)
    basis = np.nan_to_num(bump(radii - knots)) + np.nan_to_num(bump(radii + knots)) * (knots > 0)
    expected = 0.5 * kernel.base.peak * typical_wings(knots * _KNOTS)
    normal = (basis.T * mass) @ basis + np.diag(expected**-2)
    gradient = basis.T @ sums
    # What the outermost k terms add to χ², once the inner ones are fitted.
    gains = np.linalg.solve(np.linalg.cholesky(normal), gradient) ** 2
    used = int(np.argmax(np.r_[0, np.cumsum(gains - 3) - 12]))
    error = np.sqrt(((basis @ np.linalg.inv(normal)) * basis).sum(1))
    profile = basis[:, :used] @ np.linalg.solve(normal[:used, :used], gradient[:used])
    return np.maximum(profile[shells], -kernel.base.taps.clip(0)), error[shells]


def _table(excess: np.ndarray, weights: np.ndarray, kernel: Kernel) -> np.ndarray:
    """The table after one more smoothed step, shrunk to nothing wherever it may be noise."""
    taps = _TAPS[excess.ndim]

    def blurred(values: np.ndarray, widths: float) -> np.ndarray:
        return ndimage.gaussian_filter(values, widths * taps, mode="constant", truncate=3)

    mass = blurred(weights, 0.45) + (kernel.base.peak * typical_wings(kernel.radii)) ** -2 / 100
    table = kernel.table + blurred(weights * excess, 0.45) / mass
    taps_averaged = (2 * math.sqrt(math.pi) * 0.45 * taps) ** excess.ndim
    evidence = blurred(table**2 * mass * taps_averaged, 0.8)
    inside = (kernel.radius - 0.5 - kernel.radii).clip(0, 1)
    return table * (1 - (_FEATURE / np.maximum(evidence, _FEATURE)) ** 2) * inside


def _excess(kernel: Kernel, stack: Stack, colour: float) -> tuple[np.ndarray, np.ndarray]:
    """What the sources leave over at each tap, and its weight. `colour` weakens each sample."""
    variance = stack.noise + stack.psf_error**2
    # Neither a neighbour nor the one brightest source may write itself into the kernel.
    weights = np.minimum(np.abs(stack.height), stack.high) ** 2 / (variance + stack.residual**2 / 9)
    weights *= kernel.scale**2 / colour
    values = stack.residual / (stack.height * kernel.scale)
    mass, sums = (
        np.bincount(stack.tap, each, kernel.radii.size).reshape(kernel.radii.shape)
        for each in (weights, weights * values)
    )
    return _without_fitted_modes(sums / (mass + 1e-300), mass, kernel.raw), mass


def estimate_kernel(kernel: Kernel, stack: Stack, colour: float) -> Kernel:
    """Add what the sources have left over."""
    excess, mass = _excess(kernel, stack, colour)
    rings, error = _rings(kernel.rings + excess, mass, kernel)
    if stack.sources < 2 * FEWEST:
        return replace(kernel, rings=rings, rings_error=error)
    shells = np.rint(2 * kernel.radii).astype(int)
    sums, totals = (np.bincount(shells.ravel(), each.ravel()) for each in (excess * mass, mass))
    table = _table(excess - (sums / (totals + 1e-300))[shells], mass, kernel)
    return replace(kernel, rings=rings, table=table, rings_error=error)
