"""Which sources are fitted together, and on which samples.

Neighbours are found on a grid of cells, so the time is linear in the number of sources.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import helper, inline
from torchrecon.pipeline.images.compiled.groups import Window, distance
from torchrecon.pipeline.images.compiled.stamps import Stamp, look_up, reach_of, span, warp_of
from torchrecon.pipeline.model.noise_model import Variance
from torchrecon.pipeline.model.sources import AMPLITUDE, PLACE, X, Y, Z

# Sources within this many widths are fitted together, up to this many.
NEAR = 4.0
_LARGEST_GROUP = 7
# A source is fitted out to where it has fallen to this share of its brightest measured sample.
_FOOT = 0.01


class Field(NamedTuple):
    """The frame that the sources are fitted to."""

    residual: np.ndarray
    weights: np.ndarray
    faintest: float  # what the model leaves out of a source's wings
    ceiling: float  # samples above this are missing
    background: np.ndarray
    excess_variance: np.ndarray
    variance: Variance
    # A source n times too wide needs n to this power more χ²: the noise is known at the kernel's
    # scale only, and a background has more at any larger one.
    width_power: float


class Grid(NamedTuple):
    """A linked list of sources for each cell."""

    heads: np.ndarray
    links: np.ndarray


@inline
def _cell(source: np.ndarray, axis: int, grid: Grid, stamp: Stamp) -> int:
    place = int(source[PLACE + axis] / (NEAR * stamp.widths[axis]))
    return min(max(place, 0), grid.heads.shape[axis] - 1)


@inline
def enter(index: int, source: np.ndarray, grid: Grid, stamp: Stamp) -> None:
    z = _cell(source, np.int64(0), grid, stamp)
    y = _cell(source, np.int64(1), grid, stamp)
    x = _cell(source, np.int64(2), grid, stamp)
    grid.links[index] = grid.heads[z, y, x]
    grid.heads[z, y, x] = index


@helper
def neighbours(centre: int, table: np.ndarray, grid: Grid, stamp: Stamp) -> np.ndarray:
    """A source, and then the nearest others."""
    found = np.empty(_LARGEST_GROUP + 1, np.int64)
    distances = np.empty(_LARGEST_GROUP + 1)
    found[0] = centre
    distances[0] = -1.0
    count = 1
    own = table[centre]
    heads = grid.heads
    z0, y0 = _cell(own, np.int64(0), grid, stamp), _cell(own, np.int64(1), grid, stamp)
    x0 = _cell(own, np.int64(2), grid, stamp)
    for z in range(max(z0 - 1, 0), min(z0 + 2, heads.shape[0])):
        for y in range(max(y0 - 1, 0), min(y0 + 2, heads.shape[1])):
            for x in range(max(x0 - 1, 0), min(x0 + 2, heads.shape[2])):
                other = heads[z, y, x]
                while other >= 0:
                    apart = distance(own, table[other], stamp)
                    if other != centre and table[other, AMPLITUDE] != 0 and apart < NEAR:
                        k = count
                        while distances[k - 1] > apart:
                            found[k] = found[k - 1]
                            distances[k] = distances[k - 1]
                            k -= 1
                        found[k] = other
                        distances[k] = apart
                        count = min(count + 1, _LARGEST_GROUP)
                    other = grid.links[other]
    return found[:count]


@inline
def _radius(offset: float, before: float, after: float) -> float:
    """The square of an offset, as a share of the reach on its side."""
    return (offset / (before if offset < 0 else after)) ** 2


@helper
def window_of(group: np.ndarray, field: Field, stamp: Stamp) -> Window:
    """The samples under a group's feet, with the group's own light put back."""
    shape = field.residual.shape
    reach = np.empty((len(group), 3, 2))
    low, high = np.empty(3, np.int64), np.zeros(3, np.int64)
    low[0], low[1], low[2] = shape
    for k in range(len(group)):
        top = abs(group[k, AMPLITUDE]) * warp_of(group[k], stamp).height * stamp.peak
        reach_of(group[k], stamp, _FOOT * min(top, field.ceiling), reach[k])
        for axis in range(3):
            reach[k, axis, 0] += 0.5
            reach[k, axis, 1] += 0.5
            place = group[k, PLACE + axis]
            first, last = span(place, reach[k, axis, 0], reach[k, axis, 1], shape[axis])
            low[axis] = min(low[axis], first)
            high[axis] = max(high[axis], last)
    most = max(high[0] - low[0], 0) * max(high[1] - low[1], 0) * max(high[2] - low[2], 0)
    index = np.empty(most, np.int64)
    points = np.empty((3, most))
    count = 0
    root = np.empty(most, np.float32)
    target = np.empty(most, np.float32)
    for z in range(low[0], high[0]):
        for y in range(low[1], high[1]):
            first, last = high[2], low[2]
            for k in range(len(group)):
                left = 1 - _radius(z - group[k, Z], reach[k, 0, 0], reach[k, 0, 1])
                left -= _radius(y - group[k, Y], reach[k, 1, 0], reach[k, 1, 1])
                if left > 0:
                    chord = math.sqrt(left)
                    own = span(
                        group[k, X], chord * reach[k, 2, 0], chord * reach[k, 2, 1], shape[2]
                    )
                    first, last = min(first, own[0]), max(last, own[1])
            for x in range(first, last):
                if field.weights[z, y, x] > 0:
                    index[count] = (z * shape[1] + y) * shape[2] + x
                    points[0, count] = z
                    points[1, count] = y
                    points[2, count] = x
                    root[count] = math.sqrt(field.weights[z, y, x])
                    target[count] = field.residual[z, y, x] * root[count]
                    count += 1
    for k in range(len(group)):
        warp = warp_of(group[k], stamp)
        gain = group[k, AMPLITUDE] * warp.height
        for i in range(count):
            dz, dy = points[0, i] - group[k, Z], points[1, i] - group[k, Y]
            dx = points[2, i] - group[k, X]
            uy, ux = warp.yy * dy + warp.yx * dx, warp.xy * dy + warp.xx * dx
            target[i] += gain * root[i] * look_up(stamp, warp.zz * dz, uy, ux)[0]
    return Window(index[:count], points, root[:count], target[:count])
