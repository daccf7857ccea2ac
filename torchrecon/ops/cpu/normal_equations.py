"""Small least-squares problems in whole vectors: the normal equations, and their LDLᵀ factors.

A matrix holds its upper triangle, with the right-hand side as the column after the last unknown.
Its rows are a whole number of vectors long.
"""

import numpy as np

from torchrecon.ops.cpu.gathers import store_totals
from torchrecon.ops.cpu.runtime import inline
from torchrecon.ops.cpu.simd import constant, fma, lanes, load, spread, store

# Inner products are made for this many rows at a time, so the rows need as many spare ones.
TILE = 4


@inline
def _tile(rows: np.ndarray, length: int, top: int, left: int, out: np.ndarray) -> None:
    """The inner products of two rows from `top` with four from `left`, summed in registers."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = constant(rows, 0)
    for i in range(0, length, lanes(rows)):
        a = load(rows, top * length + i)
        b = load(rows, (top + 1) * length + i)
        other = load(rows, left * length + i)
        a0, b0 = fma(a, other, a0), fma(b, other, b0)
        other = load(rows, (left + 1) * length + i)
        a1, b1 = fma(a, other, a1), fma(b, other, b1)
        other = load(rows, (left + 2) * length + i)
        a2, b2 = fma(a, other, a2), fma(b, other, b2)
        other = load(rows, (left + 3) * length + i)
        a3, b3 = fma(a, other, a3), fma(b, other, b3)
    store_totals(out, top * out.shape[1] + left, a0, a1, a2, a3)
    store_totals(out, (top + 1) * out.shape[1] + left, b0, b1, b2, b3)


@inline
def inner_products(rows: np.ndarray, count: int, length: int, out: np.ndarray) -> None:
    """Write the upper triangle of the Gram matrix of `count` flat rows of whole vectors."""
    for top in range(0, count, 2):
        for left in range(top - top % TILE, count, TILE):
            _tile(rows, length, top, left, out)


@inline
def copy_upper(matrix: np.ndarray, count: int, out: np.ndarray) -> None:
    for i in range(count):
        for j in range(i & -lanes(out), count + 1, lanes(out)):
            store(out, i * out.shape[1] + j, load(matrix, i * out.shape[1] + j))


@inline
def factorize(matrix: np.ndarray, count: int, pivots: np.ndarray) -> float:
    """Gaussian elimination in place. Returns bᵀA⁻¹b for the right-hand side b.

    `pivots` comes with the least that rounding may leave of each, and is left with the inverses.
    """
    width = matrix.shape[1]
    explained = 0.0
    for k in range(np.uint64(count)):
        inverse = matrix.dtype.type(1) / max(matrix[k, k], pivots[k])
        pivots[k] = inverse
        explained += matrix[k, np.uint64(count)] ** 2 * inverse
        row = np.int64(k)
        for j in range((row + 1) & -lanes(matrix), count + 1, lanes(matrix)):
            scaled = constant(matrix, -inverse) * load(matrix, row * width + j)
            for i in range(row + 1, min(j + lanes(matrix), count)):
                at = i * width + j
                store(matrix, at, fma(spread(matrix, row * width + i), scaled, load(matrix, at)))
    return explained


@inline
def solve(factors: np.ndarray, count: int, pivots: np.ndarray, first: int, out: np.ndarray) -> None:
    """Write the solution's unknowns from `first` on."""
    for signed in range(count - 1, first - 1, -1):
        i = np.uint64(signed)
        rest = factors[i, np.uint64(count)]
        for j in range(count - 1, signed, -1):
            rest -= factors[i, np.uint64(j)] * out[np.uint64(j)]
        out[i] = rest * pivots[i]


@inline
def variance(
    factors: np.ndarray, count: int, pivots: np.ndarray, unknown: int, scratch: np.ndarray
) -> float:
    """An element of the inverse's diagonal. It is cheapest for the last unknowns."""
    total = 0.0
    for i in range(np.uint64(unknown), np.uint64(count)):
        rest = factors.dtype.type(i == np.uint64(unknown))
        for k in range(np.uint64(unknown), i):
            rest -= factors[k, i] * scratch[k]
        scratch[i] = rest * pivots[i]
        total += rest * scratch[i]
    return total
