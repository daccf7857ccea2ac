"""A coarse mesh for what varies slowly across a frame. Frames are float32, with three axes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.gathers import lane_numbers, load_within
from torchrecon.ops.cpu.runtime import helper, inline, kernel
from torchrecon.ops.cpu.simd import constant, if_greater, lanes, total


class Mesh(NamedTuple):
    """Boxes that tile a frame."""

    frame: tuple[int, ...]
    shape: tuple[int, ...]
    edges: tuple[np.ndarray, ...]  # along each axis

    @property
    def sides(self) -> np.ndarray:
        return np.divide(self.frame, self.shape)


def _cells(length: int, side: float) -> int:
    """An odd length needs an odd count, for a mesh that a flip leaves as it is."""
    return min(length, max(2, round(length / side)) | length % 2)


def _edges(length: int, count: int) -> np.ndarray:
    edges = np.linspace(0, length, count + 1).round().astype(np.int64)
    return np.where(2 * np.arange(count + 1) < count, edges, length - edges[::-1])


@lru_cache(maxsize=32)
def mesh_of(frame: tuple[int, ...], sides: tuple[float, ...]) -> Mesh:
    """With boxes of about `sides` samples."""
    shape = tuple(_cells(n, side) for n, side in zip(frame, sides, strict=True))
    return Mesh(frame, shape, tuple(map(_edges, frame, shape)))


@inline
def start_of_row(mesh: Mesh, z: int, y: int) -> int:
    """In the flat frame."""
    return (z * mesh.frame[1] + y) * mesh.frame[2]


@inline
def empty_into_cells(
    one: np.ndarray, other: np.ndarray, mesh: Mesh, of_one: np.ndarray, of_other: np.ndarray
) -> None:
    """Write the sums of two rows of samples over each cell, and leave the rows 0."""
    edges = mesh.edges[2]
    zero = constant(one, 0)
    for column in range(np.uint64(len(of_one))):
        first = second = zero
        stop = edges[column + np.uint64(1)]
        for x in range(edges[column], stop, lanes(one)):
            room = constant(one, stop - x) - lane_numbers(one)
            first = first + if_greater(room, zero, load_within(one, x), zero)
            second = second + if_greater(room, zero, load_within(other, x), zero)
        of_one[column] = total(first)
        of_other[column] = total(second)
    for x in range(len(one)):
        one[x] = other[x] = 0


@inline
def _accumulate(
    values: np.ndarray, weights: np.ndarray, products: np.ndarray, totals: np.ndarray
) -> None:
    for x in range(len(products)):
        products[x] += values[x] * weights[x]
        totals[x] += weights[x]


@helper
def pool(values: np.ndarray, weights: np.ndarray, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's Σ weights · values and Σ weights, for flat frames."""
    width = mesh.frame[2]
    sums = np.empty(mesh.shape)
    mass = np.empty(mesh.shape)
    products = np.zeros(width, np.float32)
    totals = np.zeros(width, np.float32)
    for plane in range(mesh.shape[0]):
        for row in range(mesh.shape[1]):
            for z in range(mesh.edges[0][plane], mesh.edges[0][plane + 1]):
                for y in range(mesh.edges[1][row], mesh.edges[1][row + 1]):
                    at = start_of_row(mesh, z, y)
                    _accumulate(values[at:], weights[at:], products, totals)
            empty_into_cells(products, totals, mesh, sums[plane, row], mass[plane, row])
    return sums, mass


@inline
def _between(low: np.ndarray, high: np.ndarray, share: float, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = low[k] + share * (high[k] - low[k])


@helper
def _resized_along(image: np.ndarray, axis: int, new: int) -> np.ndarray:
    old = image.shape[axis]
    if new == old:
        return image
    left = np.empty(new, np.uint64)
    shares = np.empty(new, np.float32)
    for i in range(new):
        at = (i + 0.5) * old / new - 0.5
        left[i] = min(max(int(at), 0), old - 2)
        shares[i] = at - left[i]
    depth, height, width = image.shape
    shape = new if axis == 0 else depth, new if axis == 1 else height, new if axis == 2 else width
    out = np.empty(shape, np.float32)
    right = np.uint64(1)
    for z in range(shape[0]):
        for y in range(shape[1]):
            line = out[z, y]
            if axis == 0:
                _between(image[left[z], y], image[left[z] + right, y], shares[z], line)
            elif axis == 1:
                _between(image[z, left[y]], image[z, left[y] + right], shares[y], line)
            else:
                values = image[z, y]
                for x in range(new):
                    low = values[left[x]]
                    line[x] = low + shares[x] * (values[left[x] + right] - low)
    return out


@kernel
def resized(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From a frame to its cells or back: linear between the centres, and beyond the outermost."""
    # Rows are slowest to resize, so that is done while they are few.
    is_shrinking = shape[1] < image.shape[1]
    for turn in range(3):
        axis = turn if is_shrinking else 2 - turn
        image = _resized_along(image, axis, shape[axis])
    return image
