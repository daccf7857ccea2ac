"""The energy of a kernel's differences."""

import numpy as np

from torchrecon.ops.cpu.runtime import kernel


@kernel
def energies(taps: np.ndarray, orders: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """See `ops.differences.difference_energies`; the kernel and each row have three axes."""
    result = np.zeros(len(orders))
    for row in range(len(orders)):
        depth, height, width = [
            taps.shape[axis] + orders[row, axis] * lags[axis] for axis in range(3)
        ]
        flat = np.zeros(depth * height * width)
        for z in range(taps.shape[0]):
            for y in range(taps.shape[1]):
                for x in range(taps.shape[2]):
                    flat[(z * height + y) * width + x] = taps[z, y, x]
        # The zeros after each row and plane leave room for the differences to spread into.
        for axis, distance in enumerate((height * width, width, 1)):
            shift = distance * lags[axis]
            for _ in range(orders[row, axis]):
                for i in range(len(flat) - 1, shift - 1, -1):
                    flat[i] -= flat[i - shift]
        total = 0.0
        for value in flat:
            total += value * value
        result[row] = total
    return result
