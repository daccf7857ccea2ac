"""Points between the cells of a grid, by Lagrange interpolation along each axis.

A point on a cell stays on it. Any other keeps its sum and its centroid. For a Gaussian of σ = 1.5
samples, a shift is right to about 5e-4 of the peak.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

# The cells that a point reaches on each side.
RADIUS = 6


@cache
def _coefficients(order: int) -> np.ndarray:
    """Of that derivative of each cell's weight, in powers of the offset from the middle."""
    nodes = np.arange(2 * RADIUS) - RADIUS + 0.5
    bases = [polynomial.polyfromroots(nodes[nodes != node]) for node in nodes]
    weights = [
        basis / polynomial.polyval(at, basis) for basis, at in zip(bases, nodes, strict=True)
    ]
    return polynomial.polyder(np.transpose(weights), order)


def cells_near(positions: Tensor) -> Tensor:
    """Along one axis, of shape (..., 2 · RADIUS)."""
    offsets = torch.arange(1 - RADIUS, RADIUS + 1, device=positions.device)
    return positions.detach().floor().long()[..., None] + offsets


def weights_near(positions: Tensor, order: int = 0) -> Tensor:
    """The weights of `cells_near`, or that derivative of them by the position."""
    coefficients = torch.from_numpy(_coefficients(order)).to(positions.dtype).to(positions.device)
    offsets = (positions - positions.detach().floor() - 0.5)[..., None]
    weights = torch.zeros_like(offsets)
    for coefficient in coefficients.flip(0):
        weights = coefficient.addcmul(weights, offsets)
    return weights


def outer(lines: Sequence[Tensor]) -> Tensor:
    """The flattened outer product along the last axis."""
    product = lines[0]
    for line in lines[1:]:
        product = (product[..., None] * line[..., None, :]).flatten(-2)
    return product


def resampled(values: Tensor, axis: int, positions: Tensor) -> Tensor:
    """At these positions along an axis, with zeros beyond its ends."""
    length = values.shape[axis]
    cells = cells_near(positions)
    weights = weights_near(positions) * (cells >= 0) * (cells < length)
    matrix = weights.new_zeros(len(positions), length)
    matrix.scatter_add_(1, cells.clamp(0, length - 1), weights)
    return (values.movedim(axis, -1) @ matrix.T).movedim(-1, axis)


def on_grid(positions: Tensor, amplitudes: Tensor, shape: Sequence[int]) -> Tensor:
    """Each point shared among the nearest cells by linear weights, which keep its sign too.

    positions is (*batch, points, axes), amplitudes (*batch, points), and the result
    (*batch, *shape).
    """
    cells = torch.zeros((), dtype=torch.int64, device=positions.device)[None]
    shares = []
    for length, position in zip(shape, positions.unbind(-1), strict=True):
        before = position.detach().floor()
        pair = torch.stack([before, before + 1], -1).long().clamp(0, length - 1)
        cells = (length * cells[..., None] + pair[..., None, :]).flatten(-2)
        shares.append(torch.stack([1 - (position - before), position - before], -1))
    return added_up(cells, amplitudes[..., None] * outer(shares), shape)


def added_up(cells: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    """Values of shape (*batch, points, near) on their flat cells, as (*batch, *shape)."""
    zeros = values.new_zeros(*values.shape[:-2], int(np.prod(shape)))
    return zeros.scatter_add(-1, cells.flatten(-2), values.flatten(-2)).unflatten(-1, tuple(shape))
