"""The image of one point source at a vector of samples, from the table of the PSF."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchrecon.ops.cpu.gathers import gather_four, rounded, store_indices
from torchrecon.ops.cpu.runtime import helper, inline
from torchrecon.ops.cpu.simd import constant, fma, larger, load, smaller, store
from torchrecon.ops.point_sources import DEPTH, POSITION, SHEAR, SIZE, STRETCH, PsfTable


class Warp(NamedTuple):
    """The linear map from an offset in the data to one in the table, for a source's shape."""

    zz: float
    yy: float
    yx: float
    xy: float
    xx: float
    height: float  # the factor that keeps the source's sum


class Lookups(NamedTuple):
    """Where some samples lie in the table.

    One loop finds that for all of them and a second reads the table, so that no read has to wait.
    """

    points: np.ndarray  # the flat index of the nearest
    rests: np.ndarray  # (z, y and x, samples): the rest of the way


@helper
def new_lookups(samples: int, like: np.ndarray) -> Lookups:
    return Lookups(np.empty(samples, np.int32), np.empty((3, samples), like.dtype))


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
        total += ((one[POSITION + axis] - other[POSITION + axis]) * (1 / psf.widths[axis])) ** 2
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
def locate(psf: PsfTable, uz: Any, uy: Any, ux: Any, lookups: Lookups, i: int) -> None:
    """Write the look-ups from the i-th on, for a vector of offsets in table points."""
    table = psf.values
    points, rests = lookups
    row, rest_y = _nearest(psf, 1, uy)
    column, rest_x = _nearest(psf, 2, ux)
    if psf.ndim == 3:
        plane, rest_z = _nearest(psf, 0, uz)
        row = fma(plane, constant(table, table.shape[1]), row)
        store(rests, i, rest_z)
    store(rests, len(points) + i, rest_y)
    store(rests, 2 * len(points) + i, rest_x)
    store_indices(points, i, fma(row, constant(table, table.shape[2]), column))


@inline
def look_up(psf: PsfTable, lookups: Lookups, i: int) -> tuple[Any, Any, Any, Any]:
    """The PSF and its three slopes at a vector of samples that have been located."""
    points, rests = lookups
    value, by_z, by_y, by_x = gather_four(psf.values, points, i)
    if psf.ndim == 3:
        value = fma(by_z, load(rests, i), value)
    value = fma(by_y, load(rests, len(points) + i), value)
    value = fma(by_x, load(rests, 2 * len(points) + i), value)
    return value, by_z, by_y, by_x
