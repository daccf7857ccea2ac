"""A separable convolution as one banded matrix an axis, cut into register-sized tiles.

A tile makes 8 outputs (a vector of them on the last axis) from a list of sources, with one weight
for each pair. Boundary, origin and stride all live in those lists, so one pair of kernels serves
every case and its adjoint. Tiles away from the borders share their list and weights.
"""

from typing import Any, NamedTuple

import numpy as np

from torchrecon.ops.cpu.layout import STRIP, Layout, plan_layout, tiles_in
from torchrecon.ops.cpu.runtime import inline, inner, kernel
from torchrecon.ops.cpu.simd import (
    VECTOR_BYTES,
    aligned_zeros,
    constant,
    fma,
    lanes,
    load,
    spread,
    store,
)

FORWARD, ADJOINT = 0, 1
DEPTH, HEIGHT, WIDTH = 0, 1, 2
_BANDS = 6


class Bands(NamedTuple):
    """The tiles of every axis in both directions."""

    # Row 2·axis + direction points to that band's first tile. A tile's row holds a shift for its
    # sources, their range in `sources`, and where its weights start.
    tiles: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    layout: Layout

    def unpacked(self) -> tuple[Any, ...]:
        """The fields as a kernel's arguments."""
        return self.tiles, self.sources, self.weights, tuple(self.layout)


def plan_bands(
    factors: list[np.ndarray],
    extensions: list[np.ndarray],
    shape: tuple[int, ...],
    stride: tuple[int, ...],
    dtype: np.dtype,
) -> Bands:
    """Tile y[i] = Σ_t factor[K − 1 − t] · x[extension[i·stride + t]], where index −1 is zero."""
    ndim = len(shape)
    sizes = np.zeros((3, 4), np.int64)
    taps = np.zeros((3, max(map(len, factors))), dtype)
    reads = np.zeros((3, max(map(len, extensions))), np.int64)
    for axis, factor, extension, length, step in zip(
        range(3 - ndim, 3), factors, extensions, shape, stride, strict=True
    ):
        sizes[axis] = length, (len(extension) - len(factor)) // step + 1, len(factor), step
        taps[axis, : len(factor)] = factor[::-1]
        reads[axis, : len(extension)] = extension
    layout = plan_layout(shape, tuple(sizes[3 - ndim :, 1].tolist()), dtype.itemsize)
    return Bands(*_tile_all(taps, reads, sizes, VECTOR_BYTES // dtype.itemsize), layout)


@inline
def _is_interior(tile: int, size: int, direction: int, sizes: np.ndarray) -> bool:
    length, _, taps, stride = sizes[0], sizes[1], sizes[2], sizes[3]
    span = size * (stride if direction == FORWARD else 1)
    return tile * span >= taps + stride and (tile + 1) * span + 2 * taps + stride <= length


@inline
def _repeats(tile: int, size: int, direction: int, sizes: np.ndarray) -> bool:
    """Whether a tile is a shifted copy of the one a stride of tiles before it."""
    return _is_interior(tile, size, direction, sizes) and _is_interior(
        tile - sizes[3], size, direction, sizes
    )


@inner
def _fill_tile(
    first: int,
    size: int,
    direction: int,
    taps: np.ndarray,
    reads: np.ndarray,
    sizes: np.ndarray,
    place: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Write the tile whose outputs start at `first`, and return its number of sources."""
    samples, count, stride = sizes[1], sizes[2], sizes[3]
    found = 0
    begin, end = 0, (samples - 1) * stride + count
    if direction == FORWARD:
        begin, end = first * stride, min(end, (first + size - 1) * stride + count)
    for position in range(begin, end):
        cell = reads[position]
        if cell < 0 or (direction == ADJOINT and not first <= cell < first + size):
            continue
        low, high = max(0, (position - count) // stride + 1), min(samples, position // stride + 1)
        if direction == FORWARD:
            low, high = max(low, first), min(high, first + size)
        for sample in range(low, high):
            source, output = (cell, sample) if direction == FORWARD else (sample, cell)
            if place[source] < 0:
                place[source], sources[found] = found, source
                found += 1
            weights[place[source] * size + output - first] += taps[position - sample * stride]
    for index in range(found):
        place[sources[index]] = -1
    return found


@kernel
def _tile_all(
    taps: np.ndarray, reads: np.ndarray, sizes: np.ndarray, vector: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    tile_count, room = _BANDS, 0
    for band in range(_BANDS):
        axis, direction = divmod(band, 2)
        size = vector if axis == WIDTH else STRIP
        for tile in range(tiles_in(sizes[axis, 1 - direction], size)):
            tile_count += 1
            if not _repeats(tile, size, direction, sizes[axis]):
                room += min(sizes[axis, direction], 3 * (size * sizes[axis, 3] + sizes[axis, 2]))
    tiles = np.zeros((tile_count, 4), np.int64)
    sources = np.zeros(room, np.int64)
    weights = aligned_zeros(room * max(vector, STRIP) + _BANDS * vector, taps)
    place = np.full(reads.shape[1], -1)
    row, used, offset = _BANDS, 0, 0
    for band in range(_BANDS):
        axis, direction = divmod(band, 2)
        size, stride = vector if axis == WIDTH else STRIP, sizes[axis, 3]
        tiles[band, 0], offset = row, tiles_in(offset, vector) * vector
        for tile in range(tiles_in(sizes[axis, 1 - direction], size)):
            if _repeats(tile, size, direction, sizes[axis]):
                for column in range(4):
                    tiles[row, column] = tiles[row - stride, column]
                tiles[row, 0] += size * (stride * stride if direction == FORWARD else 1)
            else:
                found = _fill_tile(
                    tile * size,
                    size,
                    direction,
                    taps[axis],
                    reads[axis],
                    sizes[axis],
                    place,
                    sources[used:],
                    weights[offset:],
                )
                tiles[row, 1], tiles[row, 2], tiles[row, 3] = used, used + found, offset
                used, offset = used + found, offset + found * size
            row += 1
    return tiles, sources, weights


@inline
def _accumulate(sums: Any, scalars: np.ndarray, at: int, step: int, vector: Any) -> Any:
    return (
        fma(spread(scalars, at), vector, sums[0]),
        fma(spread(scalars, at + step), vector, sums[1]),
        fma(spread(scalars, at + 2 * step), vector, sums[2]),
        fma(spread(scalars, at + 3 * step), vector, sums[3]),
        fma(spread(scalars, at + 4 * step), vector, sums[4]),
        fma(spread(scalars, at + 5 * step), vector, sums[5]),
        fma(spread(scalars, at + 6 * step), vector, sums[6]),
        fma(spread(scalars, at + 7 * step), vector, sums[7]),
    )


@inline
def _store_strip(work: np.ndarray, at: int, step: int, sums: Any) -> None:
    store(work, at, sums[0])
    store(work, at + step, sums[1])
    store(work, at + 2 * step, sums[2])
    store(work, at + 3 * step, sums[3])
    store(work, at + 4 * step, sums[4])
    store(work, at + 5 * step, sums[5])
    store(work, at + 6 * step, sums[6])
    store(work, at + 7 * step, sums[7])


@inner
def mix_rows(
    work: np.ndarray, target: int, source: int, tile: int, axis: int, direction: int, bands: Bands
) -> None:
    """Make one tile of 8 rows from whole rows that lie along the depth or the height."""
    tiles, sources, weights, layout = bands
    step = layout.plane if axis == DEPTH else layout.pitch
    row = tiles[2 * axis + direction, 0] + tile
    source += tiles[row, 0] * step
    zero = constant(work, 0)
    for column in range(0, layout.width, lanes(work)):
        sums, weight = (zero, zero, zero, zero, zero, zero, zero, zero), tiles[row, 3]
        for index in range(np.uint64(tiles[row, 1]), np.uint64(tiles[row, 2])):
            sums = _accumulate(
                sums, weights, weight, 1, load(work, source + sources[index] * step + column)
            )
            weight += STRIP
        _store_strip(work, target + column, step, sums)


@inner
def mix_columns(work: np.ndarray, target: int, source: int, direction: int, bands: Bands) -> None:
    """Apply the last axis's band to every row of a strip."""
    tiles, sources, weights, layout = bands
    first, size, zero = tiles[2 * WIDTH + direction, 0], lanes(work), constant(work, 0)
    for tile in range(tiles_in(layout.data_width if direction == FORWARD else layout.width, size)):
        row = first + tile
        at, begin, end, weight = source + tiles[row, 0], tiles[row, 1], tiles[row, 2], tiles[row, 3]
        if layout.rows == STRIP:
            sums = (zero, zero, zero, zero, zero, zero, zero, zero)
            for index in range(np.uint64(begin), np.uint64(end)):
                sums = _accumulate(
                    sums, work, at + sources[index], layout.pitch, load(weights, weight)
                )
                weight += size
            _store_strip(work, target + tile * size, layout.pitch, sums)
        else:
            # Four sums take turns, so that none waits for its own last addition.
            a, b, c, d = zero, zero, zero, zero
            for index in range(np.uint64(begin), np.uint64(end)):
                a, b, c, d = (
                    b,
                    c,
                    d,
                    fma(spread(work, at + sources[index]), load(weights, weight), a),
                )
                weight += size
            store(work, target + tile * size, (a + b) + (c + d))


@inner
def mix_planes(
    work: np.ndarray, target: int, source: int, direction: int, begin: int, end: int, bands: Bands
) -> None:
    """Apply the depth's band to the rows from `begin` to `end` of every plane."""
    layout = bands.layout
    for row in range(begin, end):
        at = row * layout.pitch
        for tile in range(
            tiles_in(layout.data_depth if direction == FORWARD else layout.depth, STRIP)
        ):
            mix_rows(
                work,
                target + at + tile * STRIP * layout.plane,
                source + at,
                tile,
                DEPTH,
                direction,
                bands,
            )
