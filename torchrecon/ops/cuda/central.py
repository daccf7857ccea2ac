"""The central difference, a tile of the matrix at a time."""

import triton
import triton.language as tl
from torch import Tensor

ROWS, COLUMNS = 32, 64
# The tiles down the matrix that one program sums. Partial sums, unlike atomics, repeat exactly.
TILES = 8


@triton.jit
def central_kernel(
    matrix: tl.tensor,
    residual: tl.tensor,
    hs: tl.tensor,
    deltas: tl.tensor,
    sums: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    TILES: tl.constexpr,
) -> None:
    # CUDA allows only 65,535 programs along a grid's other axes.
    program = tl.program_id(0).to(tl.int64)
    strips, parts = tl.cdiv(columns, COLUMNS), tl.cdiv(rows, ROWS * TILES)
    problem, part = program // strips // parts, program // strips % parts
    column = program % strips * COLUMNS + tl.arange(0, COLUMNS)
    h, delta = tl.load(hs + problem), tl.load(deltas + problem)
    total = tl.zeros((ROWS, COLUMNS), sums.dtype.element_ty)
    for tile in range(TILES):
        row = (part * TILES + tile) * ROWS + tl.arange(0, ROWS)
        inside = (row < rows)[:, None] & (column < columns)[None, :]
        a = tl.load(
            matrix + row[:, None] * row_stride + column[None, :] * column_stride, inside, 0.0
        )
        r = tl.load(residual + problem * rows + row, row < rows, 0.0)[:, None]
        if delta > 0:
            ahead = tl.minimum(tl.maximum(r + h * a, -delta), delta)
            behind = tl.minimum(tl.maximum(r - h * a, -delta), delta)
            middle = (ahead + behind) * 0.5
            total += ((ahead - behind) * (r - middle) * (0.5 / h) + a * middle) / delta
        else:
            reach = tl.abs(r) / h
            total += tl.minimum(tl.maximum(tl.where(r < 0, -a, a), -reach), reach)
    tl.store(sums + (problem * parts + part) * columns + column, tl.sum(total, 0), column < columns)


def central_difference(matrix: Tensor, residual: Tensor, h: Tensor, delta: Tensor) -> Tensor:
    """The Triton version of `ops.central_difference`."""
    rows, columns = matrix.shape
    parts = triton.cdiv(rows, ROWS * TILES)
    grid = (h.numel() * parts * triton.cdiv(columns, COLUMNS),)
    sums = matrix.new_empty(*h.shape, parts, columns)
    vectors = (t.contiguous() for t in (residual, h, delta))
    central_kernel[grid](
        matrix, *vectors, sums, rows, columns, *matrix.stride(), ROWS, COLUMNS, TILES
    )
    return sums.sum(-2)
