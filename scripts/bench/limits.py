"""The machine's own limits, in float32, on torch's number of threads."""

import numba
import numpy as np
import torch
from common import seconds

from torchrecon.ops.cpu.simd import VECTOR_BYTES, constant, fma, load, total

LANES = VECTOR_BYTES // 4


@numba.njit(parallel=True)
def _spin(seeds, threads, turns):
    out = np.zeros(threads)
    for thread in numba.prange(threads):
        a, b, c, d = load(seeds, 0), load(seeds, 1), load(seeds, 2), load(seeds, 3)
        e, f, g, h = load(seeds, 4), load(seeds, 5), load(seeds, 6), load(seeds, 7)
        i, j, half = load(seeds, 8), load(seeds, 9), constant(seeds, 0.5)
        for _ in range(turns):
            a = fma(a, half, half)
            b = fma(b, half, half)
            c = fma(c, half, half)
            d = fma(d, half, half)
            e = fma(e, half, half)
            f = fma(f, half, half)
            g = fma(g, half, half)
            h = fma(h, half, half)
            i = fma(i, half, half)
            j = fma(j, half, half)
        out[thread] = total(a + b + c + d + e + f + g + h + i + j)
    return out


@numba.njit(parallel=True)
def _read(values, threads, turns):
    out, quarter = np.zeros(threads), len(values) // (4 * threads * LANES) * LANES
    for thread in numba.prange(threads):
        a = b = c = d = constant(values, 0)
        for _ in range(turns):
            for k in range(4 * quarter * thread, 4 * quarter * thread + quarter, LANES):
                a, b = a + load(values, k), b + load(values, k + quarter)
                c, d = c + load(values, k + 2 * quarter), d + load(values, k + 3 * quarter)
        out[thread] = total(a + b + c + d)
    return out


def fma_rate():
    """Multiply-adds a second, in registers."""
    threads, turns, seeds = torch.get_num_threads(), 10**7, np.arange(64, dtype=np.float32)
    numba.set_num_threads(threads)
    return (
        10
        * LANES
        * turns
        * threads
        / min(seconds(lambda: _spin(seeds, threads, turns)) for _ in range(7))
    )


def bandwidth(size):
    """Bytes read a second, from an array of this size."""
    values, turns = torch.ones(size // 4).numpy(), max(1, 10**9 // size)
    return (
        size
        * turns
        / min(seconds(lambda: _read(values, torch.get_num_threads(), turns)) for _ in range(7))
    )
