"""The Rudin–Shapiro transform by Pease's form of the fast Hadamard transform.

Every stage reads neighbours and writes far apart, so all stages vectorise alike.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchrecon.ops.cpu.parallel import in_parallel, team
from torchrecon.ops.cpu.runtime import kernel, share, vectorized, view
from torchrecon.ops.rudin_tables import signs, windows


@vectorized
def _two_stages(source: np.ndarray, target: np.ndarray) -> None:
    n = len(source) // 4
    first, second, third, fourth = target[:n], target[n:], target[2 * n :], target[3 * n :]
    for i in range(n):
        a, b, c, d = source[4 * i], source[4 * i + 1], source[4 * i + 2], source[4 * i + 3]
        first[i], second[i] = (a + b) + (c + d), (a - b) + (c - d)
        third[i], fourth[i] = (a + b) - (c + d), (a - b) - (c - d)


@vectorized
def _one_stage(source: np.ndarray, target: np.ndarray) -> None:
    n = len(source) // 2
    second = target[n:]
    for i in range(n):
        target[i], second[i] = source[2 * i] + source[2 * i + 1], source[2 * i] - source[2 * i + 1]


@vectorized
def _rows(
    part: int,
    parts: int,
    rows: np.ndarray,
    start: int,
    weights: np.ndarray,
    inverse: bool,
    scratch: np.ndarray,
) -> None:
    size = len(weights)
    for row in range(*share(len(rows), part, parts)):
        window, source, target = rows[row][start:], scratch[part, 0], scratch[part, 1]
        for i in range(size):
            source[i] = window[i] if inverse else window[i] * weights[i]
        left = size
        while left > 1:
            if left >= 4:
                _two_stages(source, target)
            else:
                _one_stage(source, target)
            source, target, left = target, source, left // 4
        for i in range(size):
            window[i] = source[i] * weights[i] if inverse else source[i]


@kernel
def _run(
    rows: np.ndarray, start: int, weights: np.ndarray, inverse: bool, scratch: np.ndarray
) -> None:
    in_parallel(_rows, len(scratch), (rows, start, weights, inverse, scratch))


@lru_cache(8)
def _weights(size: int, dtype: torch.dtype) -> np.ndarray:
    return view(signs(size, torch.empty(0, dtype=dtype)) / size**0.5)


def transform(x: Tensor, inverse: bool) -> Tensor:
    """The fused version of `ops.rudin_shapiro`."""
    size, starts = windows(x.shape[-1], inverse)
    rows = view(x).reshape(-1, x.shape[-1]).copy()
    with team(x.numel() if len(rows) > 1 else 0) as threads:
        scratch = np.empty((threads, 2, size), rows.dtype)
        for start in starts:
            _run(rows, start, _weights(size, x.dtype), inverse, scratch)
    return torch.from_numpy(rows).reshape(x.shape)
