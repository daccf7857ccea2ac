"""The image of one source, from a fine table of the kernel and its slopes."""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import inline, kernel
from torchrecon.pipeline.model.sources import (
    AMPLITUDE,
    DEPTH,
    IS_EXTENDED,
    SHEAR,
    SIZE,
    STRETCH,
    X,
    Y,
    Z,
)

# The numbers at each point of a table.
VALUE = 0
SLOPES = 1
PSF_ERROR = 4
CHANNELS = 5
# The share of an extended source's light that may be misplaced.
_EXTENDED_ERROR = 0.08


class Stamp(NamedTuple):
    """A kernel as compiled code reads it. Each triple is for z, y and x."""

    table: np.ndarray  # (z, y, x, CHANNELS), with a rim of zeros
    origin: tuple[float, float, float]  # the point that lies on the source
    density: tuple[float, float, float]  # points a sample
    widths: tuple[float, float, float]
    # (levels, 3, before and after): an ellipsoid outside which it is below peak / 2^level
    extents: np.ndarray
    peak: float
    ndim: int


class Warp(NamedTuple):
    """The linear map from an offset in the frame to one in the kernel, which keeps the total."""

    zz: float
    yy: float
    yx: float
    xy: float
    xx: float
    height: float


@inline
def warp_of(source: np.ndarray, stamp: Stamp) -> Warp:
    zz = math.exp(-source[DEPTH])
    yy = math.exp(-source[SIZE] - source[STRETCH]) if stamp.ndim > 1 else 1.0
    xx = math.exp(-source[SIZE] + source[STRETCH])
    shear = source[SHEAR]
    aspect = stamp.widths[1] / stamp.widths[2]
    height = zz * yy * xx * (1 - shear * shear)
    return Warp(zz, yy, -shear * yy * aspect, -shear * xx / aspect, xx, height)


@inline
def look_up(stamp: Stamp, z: float, y: float, x: float) -> tuple[float, float, float, float, float]:
    """The kernel, its three slopes and its model error at an offset."""
    table = stamp.table
    origin = stamp.origin
    density = stamp.density
    z, y, x = z * density[0] + origin[0], y * density[1] + origin[1], x * density[2] + origin[2]
    i = np.uint64(min(max(int(z + 0.5), 0), table.shape[0] - 1))
    j = np.uint64(min(max(int(y + 0.5), 0), table.shape[1] - 1))
    k = np.uint64(min(max(int(x + 0.5), 0), table.shape[2] - 1))
    by_z = table[i, j, k, SLOPES]
    by_y = table[i, j, k, SLOPES + 1]
    by_x = table[i, j, k, SLOPES + 2]
    value = table[i, j, k, VALUE] + by_z * (z - i) + by_y * (y - j) + by_x * (x - k)
    return value, by_z * density[0], by_y * density[1], by_x * density[2], table[i, j, k, PSF_ERROR]


@inline
def reach_of(source: np.ndarray, stamp: Stamp, faintest: float, out: np.ndarray) -> None:
    """Write how far before and after its centre a source is brighter than `faintest`."""
    warp = warp_of(source, stamp)
    contrast = abs(source[AMPLITUDE]) * warp.height * stamp.peak / faintest
    level = min(int(math.log2(max(contrast, 1.0))) + 1, len(stamp.extents) - 1)
    slant = 1 - abs(source[SHEAR])
    for side in range(2):
        out[0, side] = stamp.extents[level, 0, side] / warp.zz
        out[1, side] = stamp.extents[level, 1, side] / (warp.yy * slant)
        out[2, side] = stamp.extents[level, 2, side] / (warp.xx * slant)


@inline
def span(place: float, before: float, after: float, length: int) -> tuple[int, int]:
    """The range of samples from `before` a place to `after` it."""
    first = min(max(math.ceil(place - before), 0), length)
    return first, max(min(math.floor(place + after) + 1, length), first)


@kernel
def draw(
    sources: np.ndarray, stamp: Stamp, faintest: float, model: np.ndarray, psf_error: np.ndarray
) -> None:
    """Add the sources' images, and how wrong those may be, out to where they are `faintest`."""
    reach = np.empty((3, 2))
    for index in range(len(sources)):
        source = sources[index]
        warp = warp_of(source, stamp)
        reach_of(source, stamp, faintest, reach)
        gain = source[AMPLITUDE] * warp.height
        loose = _EXTENDED_ERROR * source[IS_EXTENDED]
        z0, z1 = span(source[Z], reach[0, 0], reach[0, 1], model.shape[0])
        y0, y1 = span(source[Y], reach[1, 0], reach[1, 1], model.shape[1])
        x0, x1 = span(source[X], reach[2, 0], reach[2, 1], model.shape[2])
        for z in range(z0, z1):
            for y in range(y0, y1):
                dz, dy = z - source[Z], y - source[Y]
                for x in range(np.uint64(x0), np.uint64(x1)):
                    dx = x - source[X]
                    value, _, _, _, unsure = look_up(
                        stamp,
                        warp.zz * dz,
                        warp.yy * dy + warp.yx * dx,
                        warp.xy * dy + warp.xx * dx,
                    )
                    model[z, y, x] += gain * value
                    psf_error[z, y, x] += abs(gain) * (
                        unsure + loose * math.sqrt(abs(value) * stamp.peak)
                    )


@inline
def differentiate(
    source: np.ndarray, stamp: Stamp, points: np.ndarray, root: np.ndarray, rows: np.ndarray
) -> None:
    """Write a source's slope by each fitted column at (3, count) points, times `root`."""
    warp = warp_of(source, stamp)
    amplitude = source[AMPLITUDE]
    shear = source[SHEAR]
    aspect = stamp.widths[1] / stamp.widths[2]
    planar = min(stamp.ndim, 2)
    z = source[Z]
    y = source[Y]
    x = source[X]
    thinning = 2 * shear / (1 - shear * shear)
    for i in range(len(root)):
        dy, dx = points[1, i] - y, points[2, i] - x
        uz = warp.zz * (points[0, i] - z)
        uy, ux = warp.yy * dy + warp.yx * dx, warp.xy * dy + warp.xx * dx
        value, by_z, by_y, by_x, _ = look_up(stamp, uz, uy, ux)
        unit = warp.height * root[i]
        gain = -amplitude * unit
        rows[AMPLITUDE, i] = unit * value
        rows[Z, i] = gain * by_z * warp.zz
        rows[Y, i] = gain * (by_y * warp.yy + by_x * warp.xy)
        rows[X, i] = gain * (by_y * warp.yx + by_x * warp.xx)
        rows[SIZE, i] = gain * (by_y * uy + by_x * ux + planar * value)
        rows[STRETCH, i] = gain * (by_y * uy - by_x * ux)
        rows[SHEAR, i] = gain * (
            by_y * warp.yy * aspect * dx + by_x * warp.xx / aspect * dy + thinning * value
        )
        rows[DEPTH, i] = gain * (by_z * uz + value)
