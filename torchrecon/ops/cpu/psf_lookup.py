"""The image of one point source at a vector of samples, from the table of the PSF."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchrecon.ops.cpu.gathers import gather_four, rounded
from torchrecon.ops.cpu.runtime import inline
from torchrecon.ops.cpu.simd import constant, fma, larger, smaller
from torchrecon.ops.point_sources import CHANNELS, DEPTH, POSITION, SHEAR, SIZE, STRETCH, PsfTable


class Warp(NamedTuple):
    """The linear map from an offset in the data to one in the table, for a source's shape."""

    zz: float
    yy: float
    yx: float
    xy: float
    xx: float
    height: float  # the factor that keeps the source's sum


@inline
def _exp(value: float) -> float:
    return math.exp(value) if value else 1.0


@inline
def warp_of(source: np.ndarray, psf: PsfTable) -> Warp:
    scale_z = _exp(-source[DEPTH])
    scale_y = _exp(-source[SIZE] - source[STRETCH]) if psf.ndim > 1 else 1.0
    scale_x = _exp(-source[SIZE] + source[STRETCH])
    shear = source[SHEAR]
    aspect = psf.widths[1] / psf.widths[2]
    yy = scale_y * psf.density[1]
    xx = scale_x * psf.density[2]
    height = scale_z * scale_y * scale_x * (1 - shear * shear)
    return Warp(
        scale_z * psf.density[0], yy, -shear * yy * aspect, -shear * xx / aspect, xx, height
    )


@inline
def squared_distance(one: np.ndarray, other: np.ndarray, psf: PsfTable) -> float:
    """Between two sources, in widths of the PSF."""
    total = 0.0
    for axis in range(3):
        total += ((one[POSITION + axis] - other[POSITION + axis]) / psf.widths[axis]) ** 2
    return total


@inline
def _nearest(psf: PsfTable, axis: int, offsets: Any) -> tuple[Any, Any]:
    """The table's nearest points along an axis, and the rest of the way."""
    table = psf.values
    at = offsets + constant(table, psf.origin[axis])
    # In this order a NaN becomes 0, so no look-up leaves the table.
    point = smaller(larger(rounded(at), constant(table, 0)), constant(table, table.shape[axis] - 1))
    return point, at - point


@inline
def look_up(psf: PsfTable, uz: Any, uy: Any, ux: Any) -> tuple[Any, Any, Any, Any, Any]:
    """The PSF and its three slopes at offsets in table points, and the flat index of each point."""
    table = psf.values
    row, rest_y = _nearest(psf, 1, uy)
    column, rest_x = _nearest(psf, 2, ux)
    rest_z = constant(table, 0)
    if psf.ndim == 3:
        plane, rest_z = _nearest(psf, 0, uz)
        row = fma(plane, constant(table, table.shape[1]), row)
    point = fma(row, constant(table, table.shape[2]), column)
    value, by_z, by_y, by_x = gather_four(table, point * constant(table, CHANNELS))
    value = fma(by_x, rest_x, fma(by_y, rest_y, fma(by_z, rest_z, value)))
    return value, by_z, by_y, by_x, point
