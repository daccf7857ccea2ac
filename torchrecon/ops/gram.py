"""Small dense problems, given by their Gram matrix."""

from typing import NamedTuple

import numpy as np


class Gram(NamedTuple):
    """G[i, j] = Π over axes of factors[axis][rows[axis][i], rows[axis][j]], in float64.

    A separable operator has a factor an axis, so that G itself is never formed.
    """

    factors: tuple[np.ndarray, ...]
    rows: tuple[np.ndarray, ...]

    @classmethod
    def dense(cls, matrix: np.ndarray) -> "Gram":
        return cls((np.ascontiguousarray(matrix, np.float64),), (np.arange(len(matrix)),))


def signed_fit(gram: Gram, x: np.ndarray, gradient: np.ndarray, least_share: float) -> np.ndarray:
    """Minimise a quadratic with this Hessian and this gradient at x, keeping each entry's sign.

    Entries that end below `least_share` of the largest are dropped, and the rest fitted again.
    """
    from torchrecon.ops.cpu import active_set

    # Always three factors, so that one compiled kernel serves every operator.
    spare = 3 - len(gram.factors)
    factors = gram.factors + (np.ones((1, 1)),) * spare
    rows = gram.rows + (np.zeros(len(x), np.int64),) * spare
    return active_set.signed_fit(
        factors, rows, x.astype(np.float64), gradient.astype(np.float64), least_share
    )
