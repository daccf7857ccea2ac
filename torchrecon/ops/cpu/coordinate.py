"""Coordinate descent on a Gram matrix."""

import numpy as np

from torchrecon.ops.cpu.runtime import kernel


@kernel
def coordinate_descent(
    gram: np.ndarray,
    x: np.ndarray,
    gradient: np.ndarray,
    lam: np.ndarray,
    nonneg: bool,
    slack: float,
    sweeps: int,
) -> bool:
    """Update x and the gradient in place; True once no coordinate is off by more than slack·lam."""
    for _ in range(sweeps):
        settled = True
        for i in range(len(x)):
            row, curvature = gram[i], gram[i, i]
            v = curvature * x[i] - gradient[i]
            pulled = max(v - lam[i], 0.0) + (0.0 if nonneg else min(v + lam[i], 0.0))
            new = pulled / curvature if curvature > 0 else 0.0
            move = new - x[i]
            if move != 0:
                settled &= abs(move) * curvature <= slack * lam[i] + 1e-15 * abs(v)
                x[i] = new
                for j in range(len(x)):
                    gradient[j] += move * row[j]
        if settled:
            return True
    return False
