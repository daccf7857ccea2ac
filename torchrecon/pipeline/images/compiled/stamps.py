"""Drawing sources, and how far each one reaches."""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.gathers import add_within, divided, gather, lane_numbers, square_root
from torchrecon.ops.cpu.psf_lookup import Lookups, Warp, locate, look_up, new_lookups, warp_of
from torchrecon.ops.cpu.runtime import inline, kernel
from torchrecon.ops.cpu.simd import constant, fma, if_greater, lanes, load, magnitude, store
from torchrecon.ops.point_sources import AMPLITUDE, SHEAR, PsfTable, X, Y, Z
from torchrecon.pipeline.model.sources import IS_EXTENDED

# The two sides of a source along an axis.
BEFORE, AFTER = range(2)
_LIGHT, _ERROR = range(2)
# The share of an extended source's light that may be misplaced.
_EXTENDED_ERROR = 0.08
# However faint, a source is fitted and drawn out to where it has fallen by this factor.
CONTRAST = 60.0


class Stamp(NamedTuple):
    """A PSF and its model error, as compiled code reads them."""

    psf: PsfTable
    psf_error: np.ndarray  # at each point of the table
    # (levels, 3, sides): the half axes of an ellipsoid outside which it is below peak / 2^level
    extents: np.ndarray
    peak: float


@inline
def reach_of(
    source: np.ndarray, warp: Warp, stamp: Stamp, contrast: float, out: np.ndarray
) -> None:
    """Write, as (3, sides), how far a source is brighter than its peak over `contrast`."""
    # In this order, neither NaN nor infinity becomes an index.
    level = int(min(math.log2(contrast) + 1, len(stamp.extents) - 1)) if contrast > 1 else 1
    slant = 1 - abs(source[SHEAR])
    density = stamp.psf.density
    for side in range(2):
        out[0, side] = stamp.extents[level, 0, side] * density[0] / warp.zz
        out[1, side] = stamp.extents[level, 1, side] * density[1] / (warp.yy * slant)
        out[2, side] = stamp.extents[level, 2, side] * density[2] / (warp.xx * slant)


@inline
def span(position: float, before: float, after: float, length: int) -> tuple[int, int]:
    """The range of samples from `before` a position to `after` it."""
    first = min(max(math.ceil(position - before), 0), length)
    return first, max(min(math.floor(position + after) + 1, length), first)


@inline
def _add_rows(
    patches: np.ndarray,
    count: int,
    width: int,
    images: tuple[np.ndarray, np.ndarray],
    corner: int,
    step: int,
) -> None:
    """Add `count` numbers of each patch to the rows of its flat image, from a corner on."""
    light, errors = images
    zero = constant(light, 0)
    for x in range(0, width, lanes(light)):
        at = corner + x
        room = constant(light, width - x) - lane_numbers(light)
        for start in range(x, count, width):
            add_within(light, at, if_greater(room, zero, load(patches[_LIGHT], start), zero))
            add_within(errors, at, if_greater(room, zero, load(patches[_ERROR], start), zero))
            at += step


@inline
def _render(
    source: np.ndarray,
    warp: Warp,
    stamp: Stamp,
    corner: tuple[int, int, int],
    count: int,
    width: int,
    lookups: Lookups,
    patches: np.ndarray,
) -> None:
    """Write a source's light and its model error in a box of one plane, row after row."""
    gain = source[AMPLITUDE] * warp.height
    misplaced = _EXTENDED_ERROR * source[IS_EXTENDED] * math.sqrt(stamp.peak)
    uz = constant(patches, warp.zz * (corner[0] - source[Z]))
    for i in range(0, count, lanes(patches)):
        row, column = divided(patches, lane_numbers(patches) + constant(patches, i), width)
        dy = row + constant(patches, corner[1] - source[Y])
        dx = column + constant(patches, corner[2] - source[X])
        uy = fma(constant(patches, warp.yy), dy, constant(patches, warp.yx) * dx)
        ux = fma(constant(patches, warp.xy), dy, constant(patches, warp.xx) * dx)
        locate(stamp.psf, uz, uy, ux, lookups, i)
    for i in range(0, count, lanes(patches)):
        value = look_up(stamp.psf, lookups, i)[0]
        error = gather(stamp.psf_error, lookups.points, i)
        if misplaced:
            error += constant(patches, misplaced) * square_root(magnitude(value))
        store(patches[_LIGHT], i, constant(patches, gain) * value)
        store(patches[_ERROR], i, constant(patches, abs(gain)) * error)


@kernel
def draw(
    sources: np.ndarray, stamp: Stamp, faintest: float, model: np.ndarray, psf_error: np.ndarray
) -> None:
    """Add the sources' images, and how wrong those may be, out to where they are `faintest`."""
    depth, height, width = model.shape
    light = model.reshape(-1)
    errors = psf_error.reshape(-1)
    reach = np.empty((3, 2))
    patches = np.empty((2, height * width + 2 * lanes(model)), np.float32)
    lookups = new_lookups(patches.shape[1], light)
    for index in range(len(sources)):
        source = sources[index]
        warp = warp_of(source, stamp.psf)
        peak = abs(source[AMPLITUDE]) * warp.height * stamp.peak
        reach_of(source, warp, stamp, max(peak / faintest, CONTRAST), reach)
        z0, z1 = span(source[Z], reach[0, BEFORE], reach[0, AFTER], depth)
        y0, y1 = span(source[Y], reach[1, BEFORE], reach[1, AFTER], height)
        x0, x1 = span(source[X], reach[2, BEFORE], reach[2, AFTER], width)
        count = (y1 - y0) * (x1 - x0)
        for z in range(z0, z1 if count else z0):
            _render(source, warp, stamp, (z, y0, x0), count, x1 - x0, lookups, patches)
            at = (z * height + y0) * width + x0
            _add_rows(patches, count, x1 - x0, (light, errors), at, width)
