"""Which sources are fitted together.

Neighbours are found on a grid of cells, so the time is linear in the number of sources.
"""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.psf_lookup import squared_distance
from torchrecon.ops.cpu.runtime import helper, inline
from torchrecon.ops.point_sources import AMPLITUDE, POSITION, SHAPE_MEAN, SIZE, PsfTable
from torchrecon.pipeline.model.sources import IS_EXTENDED

# Sources within this many widths are fitted together, up to this many.
_NEAR = 3.6
LARGEST_GROUP = 6
# The side of a cell leaves room for a source to move after it is listed.
_CELL = 1.2 * _NEAR
_NONE = -1


class Grid(NamedTuple):
    """A linked list of sources for each cell."""

    heads: np.ndarray
    links: np.ndarray
    distances: np.ndarray  # squared, of the members of the last group
    widenings: np.ndarray  # of each source when it was listed
    widest: np.ndarray  # the largest of those


@helper
def new_grid(shape: tuple[int, ...], sources: int, psf: PsfTable) -> Grid:
    """For a frame with up to so many sources."""
    depth = int(shape[0] / (_CELL * psf.widths[0])) + 1
    height = int(shape[1] / (_CELL * psf.widths[1])) + 1
    width = int(shape[2] / (_CELL * psf.widths[2])) + 1
    heads = np.full((depth, height, width), _NONE, np.int32)
    links = np.empty(sources, np.int32)
    return Grid(heads, links, np.empty(LARGEST_GROUP + 1), np.empty(sources), np.ones(1))


@inline
def _cell(source: np.ndarray, axis: int, grid: Grid, psf: PsfTable) -> int:
    cell = int(source[POSITION + axis] / (_CELL * psf.widths[axis]))
    return min(max(cell, 0), grid.heads.shape[axis] - 1)


@inline
def _widening(source: np.ndarray) -> float:
    """An extended source overlaps those that lie so many times further away."""
    return math.exp(max(source[SIZE] - source[SHAPE_MEAN], 0.0)) if source[IS_EXTENDED] else 1.0


@inline
def enter(index: int, table: np.ndarray, grid: Grid, psf: PsfTable) -> None:
    """List a row of the table in its cell."""
    source = table[index]
    cell = _cell(source, 0, grid, psf), _cell(source, 1, grid, psf), _cell(source, 2, grid, psf)
    grid.links[index] = grid.heads[cell]
    grid.heads[cell] = index
    grid.widenings[index] = _widening(source)
    grid.widest[0] = max(grid.widest[0], grid.widenings[index])


@inline
def _insert(index: int, distance: float, members: np.ndarray, size: int, grid: Grid) -> None:
    """Keep the members sorted by their distance."""
    k = size
    while k > 1 and grid.distances[k - 1] > distance:
        members[k] = members[k - 1]
        grid.distances[k] = grid.distances[k - 1]
        k -= 1
    members[k] = index
    grid.distances[k] = distance


@inline
def find_group(
    centre: int, table: np.ndarray, grid: Grid, psf: PsfTable, members: np.ndarray
) -> int:
    """Write the rows of a source and then of the nearest others, and return their count."""
    members[0] = centre
    size = 1
    own = table[centre]
    depth, height, width = grid.heads.shape
    z0, y0, x0 = _cell(own, 0, grid, psf), _cell(own, 1, grid, psf), _cell(own, 2, grid, psf)
    widening = _widening(own)
    cells = math.ceil(max(widening, grid.widest[0]) * _NEAR / _CELL)
    for z in range(max(z0 - cells, 0), min(z0 + cells + 1, depth)):
        for y in range(max(y0 - cells, 0), min(y0 + cells + 1, height)):
            for x in range(max(x0 - cells, 0), min(x0 + cells + 1, width)):
                other = grid.heads[z, y, x]
                while other != _NONE:
                    distance = squared_distance(own, table[other], psf)
                    near = (_NEAR * max(widening, grid.widenings[other])) ** 2
                    if distance < near and other != centre and table[other, AMPLITUDE] != 0:
                        _insert(other, distance, members, size, grid)
                        size = min(size + 1, LARGEST_GROUP)
                    other = grid.links[other]
    return size
