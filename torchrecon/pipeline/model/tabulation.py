"""From a kernel's spline to the fine table that compiled code reads."""

import math
from dataclasses import replace

import numpy as np

from torchrecon.pipeline.images.compiled.stamps import CHANNELS, PSF_ERROR, SLOPES, VALUE, Stamp
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.sources import in_three

# Points a width, by the number of axes. A step from the nearest is then right to about 0.1%.
_POINTS = {1: 64, 2: 12, 3: 6}
_LARGEST = 1 << 21
# A source is drawn down to 2^−_LEVELS of its peak at most.
_LEVELS = 20


def _extents(psf: Psf, size: np.ndarray) -> np.ndarray:
    """For each level, the least ellipsoid of one family that holds all of `size` above it."""
    bright = np.nonzero(np.abs(psf.taps) > 0.01 * psf.peak)
    sides = [
        (max(-offsets[at].min(), 1 / density), max(offsets[at].max(), 1 / density))
        for offsets, at, density in zip(psf.offsets, bright, psf.density, strict=True)
    ]
    shares = [
        offsets / np.where(offsets < 0, before, after)
        for offsets, (before, after) in zip(psf.offsets, sides, strict=True)
    ]
    radii = np.sqrt(sum(share**2 for share in np.ix_(*shares)))
    levels = np.ceil(np.log2(psf.peak / np.maximum(size, 1e-30))).clip(0, _LEVELS).astype(int)
    scales = np.zeros(_LEVELS + 1)
    np.maximum.at(scales, levels.ravel(), radii.ravel())
    scales = np.maximum.accumulate(scales[:_LEVELS]).clip(0.3)
    extents = np.minimum(scales[:, None, None] * sides, math.sqrt(psf.ndim) * np.array(psf.reach))
    return np.pad(extents, [(0, 0), (3 - psf.ndim, 0), (0, 0)], constant_values=0.1)


def tabulate(psf: Psf, psf_error: np.ndarray) -> Stamp:
    """`psf_error` is how wrong each tap may be."""
    extents = _extents(psf, np.abs(psf.taps) + psf_error)
    reach = np.minimum(extents[-1, -psf.ndim :], psf.reach)
    # A trace's kernel may rise far faster than its width says.
    density = np.maximum(_POINTS[psf.ndim] / psf.widths, 32 * (psf.ndim == 1))
    density /= max(1, np.prod(density * reach.sum(1)) / _LARGEST) ** (1 / psf.ndim)
    before, after = np.ceil(reach.T * density)
    offsets = [np.arange(-b, a + 1) / d for b, a, d in zip(before, after, density, strict=True)]
    table = np.zeros([len(line) + 2 for line in offsets] + [CHANNELS], np.float32)
    inside = table[(slice(1, -1),) * psf.ndim]
    missing = 3 - psf.ndim
    inside[..., VALUE] = psf.sample(offsets)
    inside[..., PSF_ERROR] = replace(psf, taps=psf_error).sample(offsets).clip(0)
    for axis in range(psf.ndim):
        inside[..., SLOPES + missing + axis] = psf.sample(offsets, axis) / density[axis]
    z, y, x = np.c_[in_three(before + 1, 0), in_three(density, 1), in_three(psf.widths, 1)].tolist()
    origin, densities, widths = zip(z, y, x, strict=True)
    return Stamp(table[(None,) * missing], origin, densities, widths, extents, psf.peak, psf.ndim)
