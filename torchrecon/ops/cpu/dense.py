"""A dense matrix times a vector, some of its columns, and their Gram matrix.

BLAS is slow on these thin shapes on some processors, and NumPy's has a thread pool of its own that
would compete with torch's.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.ops.cpu.parallel import in_parallel, team
from torchrecon.ops.cpu.runtime import inline, inner, kernel, share, vectorized, view
from torchrecon.ops.cpu.simd import constant, fma, lanes, load, total

# The entries of each row that are multiplied at a time, so that all rows' stay in cache.
_CHUNK = 512


@vectorized
def _combine(
    part: int, parts: int, lines: np.ndarray, v: np.ndarray, used: np.ndarray, sums: np.ndarray
) -> None:
    (begin, end), out = share(len(used), part, parts), sums[part]
    whole = end - (end - begin) % 4
    for k in range(begin, whole, 4):
        a, b, c, d = lines[used[k]], lines[used[k + 1]], lines[used[k + 2]], lines[used[k + 3]]
        p, q, r, s = v[used[k]], v[used[k + 1]], v[used[k + 2]], v[used[k + 3]]
        for i in range(len(out)):
            out[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]
    for k in range(whole, end):
        for i in range(len(out)):
            out[i] += v[used[k]] * lines[used[k], i]


@vectorized
def _dots(
    part: int, parts: int, lines: np.ndarray, v: np.ndarray, used: np.ndarray, sums: np.ndarray
) -> None:
    (begin, end), out = share(len(lines), part, parts), sums[part]
    for k in range(begin, end, 4):
        second, third, fourth = min(k + 1, end - 1), min(k + 2, end - 1), min(k + 3, end - 1)
        a, b, c, d = lines[k], lines[second], lines[third], lines[fourth]
        p = q = r = s = out[k]
        if 20 * len(used) < len(v):
            for i in used:
                p, q, r, s = p + a[i] * v[i], q + b[i] * v[i], r + c[i] * v[i], s + d[i] * v[i]
        else:
            for i in range(len(v)):
                p, q, r, s = p + a[i] * v[i], q + b[i] * v[i], r + c[i] * v[i], s + d[i] * v[i]
        out[k], out[second], out[third], out[fourth] = p, q, r, s


@kernel
def _multiply(
    lines: np.ndarray, by_rows: bool, v: np.ndarray, used: np.ndarray, sums: np.ndarray
) -> None:
    if by_rows:
        in_parallel(_dots, len(sums), (lines, v, used, sums))
    else:
        in_parallel(_combine, len(sums), (lines, v, used, sums))


def multiply(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix @ vector, which skips the columns that meet a zero."""
    by_rows, v = not matrix.T.is_contiguous(), view(vector)
    with team(matrix.numel() // 8) as threads:
        sums = np.zeros((threads, len(matrix)), v.dtype)
        _multiply(view(matrix if by_rows else matrix.T), by_rows, v, np.flatnonzero(v), sums)
    return torch.from_numpy(sums.sum(0))


@inner
def _pick_part(
    part: int, parts: int, lines: np.ndarray, by_rows: bool, chosen: np.ndarray, out: np.ndarray
) -> None:
    if by_rows:
        begin, end = share(len(lines), part, parts)
        for first in range(begin, end, 8):  # a cache line of the output at a time
            for k in range(len(chosen)):
                for row in range(first, min(first + 8, end)):
                    out[k, row] = lines[row, chosen[k]]
    else:
        for k in range(*share(len(chosen), part, parts)):
            line, target = lines[chosen[k]], out[k]
            for row in range(len(line)):
                target[row] = line[row]


@kernel
def _pick(
    threads: int, lines: np.ndarray, by_rows: bool, chosen: np.ndarray, out: np.ndarray
) -> None:
    in_parallel(_pick_part, threads, (lines, by_rows, chosen, out))


def pick_columns(matrix: Tensor, chosen: Tensor) -> Tensor:
    """matrix[:, chosen].T, for a matrix that is stored by rows or by columns."""
    by_rows, out = not matrix.T.is_contiguous(), matrix.new_empty(len(chosen), len(matrix))
    with team(out.numel() // 8) as threads:
        _pick(threads, view(matrix if by_rows else matrix.T), by_rows, view(chosen), view(out))
    return out


@inline
def _accumulate(sums: Any, a: Any, b: Any) -> Any:
    return (
        fma(a, b[0], sums[0]),
        fma(a, b[1], sums[1]),
        fma(a, b[2], sums[2]),
        fma(a, b[3], sums[3]),
    )


@inline
def _four(rows: np.ndarray, first: int, at: int) -> Any:
    """A vector from each of four rows; the last row stands in for those past it."""
    last, width = len(rows) - 1, rows.shape[1]
    return (
        load(rows, first * width + at),
        load(rows, min(first + 1, last) * width + at),
        load(rows, min(first + 2, last) * width + at),
        load(rows, min(first + 3, last) * width + at),
    )


@inline
def _add(gram: np.ndarray, i: int, j: int, sums: Any) -> None:
    for k in range(4):
        gram[i, j + k] += total(sums[k])


@inner
def _gram_part(part: int, parts: int, rows: np.ndarray, gram: np.ndarray) -> None:
    size, zero = lanes(rows), constant(rows, 0)
    whole = rows.shape[1] // size * size
    for begin in range(0, whole, _CHUNK):
        for i in range(4 * part, len(rows), 4 * parts):
            for j in range(0, i + 1, 4):
                p = q = r = s = (zero, zero, zero, zero)
                for at in range(begin, min(begin + _CHUNK, whole), size):
                    a, b = _four(rows, i, at), _four(rows, j, at)
                    p, q = _accumulate(p, a[0], b), _accumulate(q, a[1], b)
                    r, s = _accumulate(r, a[2], b), _accumulate(s, a[3], b)
                _add(gram, i, j, p)
                _add(gram, i + 1, j, q)
                _add(gram, i + 2, j, r)
                _add(gram, i + 3, j, s)


@kernel
def _gram(threads: int, rows: np.ndarray) -> np.ndarray:
    count, width = rows.shape
    lower, gram = np.zeros((count + 3, count + 3)), np.empty((count, count))
    in_parallel(_gram_part, threads, (rows, lower))
    for i in range(count):
        for j in range(i + 1):
            value = lower[i, j]
            for at in range(width - width % lanes(rows), width):
                value += rows[i, at] * rows[j, at]
            gram[i, j] = gram[j, i] = value
    return gram


def gram_of_rows(rows: Tensor) -> np.ndarray:
    """rows @ rows.T, for rows in float64."""
    with team(rows.numel()) as threads:
        return _gram(threads, view(rows))
