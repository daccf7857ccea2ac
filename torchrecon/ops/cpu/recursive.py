"""Recursions along lines, summed in float64."""

import numpy as np

from torchrecon.ops.cpu.runtime import kernel
from torchrecon.ops.cpu.simd import flush_denormals, restore_denormals


@kernel
def filter_lines(
    lines: np.ndarray, out: np.ndarray, steps: tuple[float, ...], taps: int, direction: int
) -> None:
    """See `ops.recursive._steps`. A direction of −1 gives the adjoint."""
    (a, b, first, second, end, past), mode = steps, flush_denormals()
    for row in range(len(lines)):
        x, y = lines[row, ::direction], out[row, ::direction]
        last = before = early = late = 0.0
        for i in range(len(x)):
            leaving = x[i - taps] if i >= taps else 0.0
            entering = first * x[i] + second * early + end * leaving + past * late + b * before
            before, last, early, late = last, entering + a * last, float(x[i]), leaving
            y[i] = last
    restore_denormals(mode)


@kernel
def pool_lines(
    x: np.ndarray, slopes: np.ndarray, lams: np.ndarray, ratio: float, gain: float, out: np.ndarray
) -> None:
    """The non-negative Lasso of a decay, by pooling adjacent violators (Friedrich et al., 2017).

    The decay's output must not fall faster than it does alone. So a stretch without a spike is
    one pool, and a pool that starts below the end of the last joins it.
    """
    length, mode = x.shape[1], flush_denormals()
    pools, starts = np.empty((length + 1, 3)), np.empty(length + 1, np.int64)
    for row in range(len(x)):
        count, level = 0, 0.0
        for i in range(length):
            level = ratio * level + x[row, i]
            after = slopes[row, i + 1] + lams[row] if i + 1 < length else 0.0
            # Σ qᵏ·value, Σ q²ᵏ and q to the pool's length.
            total = level - (slopes[row, i] + lams[row] - ratio * after) / (gain * gain)
            weight, fall, start = 1.0, ratio, i
            while (
                count
                and total * pools[count - 1, 1] < pools[count - 1, 2] * pools[count - 1, 0] * weight
            ):
                count -= 1
                own, start = pools[count, 2], starts[count]
                total, weight = pools[count, 0] + own * total, pools[count, 1] + own * own * weight
                fall *= own
            pools[count, 0], pools[count, 1], pools[count, 2] = total, weight, fall
            starts[count], out[row, i] = start, 0
            count += 1
        level = 0.0
        for k in range(count):
            height = max(pools[k, 0] / pools[k, 1], 0.0)
            out[row, starts[k]], level = max(height - level, 0.0), height * pools[k, 2]
    restore_denormals(mode)
