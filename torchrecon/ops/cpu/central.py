"""The central difference in one pass over the matrix, in whichever order it is stored."""

import numpy as np
import torch
from torch import Tensor

from torchrecon.ops.cpu.parallel import in_parallel, team
from torchrecon.ops.cpu.runtime import kernel, share, vectorized, view

# Lines that are read side by side: more streams keep the memory bus busy.
_LINES = 4


@vectorized
def _term(a: float, r: float, h: float, over_h: float, delta: float) -> float:
    if delta == 0:
        reach = abs(r) * over_h
        return min(max(-a if r < 0 else a, -reach), reach)
    ahead, behind = min(max(r + h * a, -delta), delta), min(max(r - h * a, -delta), delta)
    middle = (ahead + behind) * np.float32(0.5)
    return ((ahead - behind) * (r - middle) * over_h * np.float32(0.5) + a * middle) / delta


@vectorized
def _by_rows(
    part: int,
    parts: int,
    matrix: np.ndarray,
    r: np.ndarray,
    h: float,
    delta: float,
    sums: np.ndarray,
) -> None:
    (begin, end), out, over_h = share(len(matrix), part, parts), sums[part], np.float32(1) / h
    whole = end - (end - begin) % _LINES
    for j in range(begin, whole, _LINES):
        a, b, c, d = matrix[j], matrix[j + 1], matrix[j + 2], matrix[j + 3]
        ra, rb, rc, rd = r[j], r[j + 1], r[j + 2], r[j + 3]
        if delta == 0:  # a loop of its own, so that it vectorises without the other loss
            zero = np.float32(0)
            for i in range(len(out)):
                out[i] += (
                    _term(a[i], ra, h, over_h, zero)
                    + _term(b[i], rb, h, over_h, zero)
                    + _term(c[i], rc, h, over_h, zero)
                    + _term(d[i], rd, h, over_h, zero)
                )
        else:
            for i in range(len(out)):
                out[i] += (
                    _term(a[i], ra, h, over_h, delta)
                    + _term(b[i], rb, h, over_h, delta)
                    + _term(c[i], rc, h, over_h, delta)
                    + _term(d[i], rd, h, over_h, delta)
                )
    for j in range(whole, end):
        for i in range(len(out)):
            out[i] += _term(matrix[j, i], r[j], h, over_h, delta)


@vectorized
def _by_columns(
    part: int,
    parts: int,
    columns: np.ndarray,
    r: np.ndarray,
    h: float,
    delta: float,
    sums: np.ndarray,
) -> None:
    over_h = np.float32(1) / h
    for i in range(*share(len(columns), part, parts)):
        column, total = columns[i], h - h
        if delta == 0:
            for j in range(len(r)):
                total += _term(column[j], r[j], h, over_h, np.float32(0))
        else:
            for j in range(len(r)):
                total += _term(column[j], r[j], h, over_h, delta)
        sums[part, i] = total


@kernel
def _run(
    lines: np.ndarray,
    by_rows: bool,
    r: np.ndarray,
    h: np.ndarray,
    delta: np.ndarray,
    sums: np.ndarray,
) -> None:
    for problem in range(len(r)):
        arguments = (lines, r[problem], h[problem], delta[problem], sums[problem])
        if by_rows:
            in_parallel(_by_rows, sums.shape[1], arguments)
        else:
            in_parallel(_by_columns, sums.shape[1], arguments)


def central_difference(matrix: Tensor, residual: Tensor, h: Tensor, delta: Tensor) -> Tensor:
    """The fused version of `ops.central_difference`."""
    by_rows = matrix.is_contiguous() or not matrix.T.is_contiguous()
    r = view(residual).reshape(-1, len(matrix))
    with team(matrix.numel() // 8) as threads:
        sums = np.zeros((len(r), threads, matrix.shape[1]), r.dtype)
        _run(
            view(matrix if by_rows else matrix.T),
            by_rows,
            r,
            view(h).ravel(),
            view(delta).ravel(),
            sums,
        )
    return torch.from_numpy(sums.sum(1)).reshape(*residual.shape[:-1], -1)
