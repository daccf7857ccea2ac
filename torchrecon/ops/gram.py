"""Small dense problems, given by their Gram matrix."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrecon.ops.dispatch import backend

_SWEEPS = 300
# The most numbers that the columns behind a Gram matrix may hold.
GRAM_BUDGET = 1 << 25


class Images(NamedTuple):
    """Some columns of an operator as rows, on the measurements that any of them reaches."""

    values: Tensor
    places: Tensor | slice  # of those measurements, by flat index


class Gram(NamedTuple):
    """G[i, j] = Π over axes of factors[axis][rows[axis][i], rows[axis][j]], in float64.

    A separable operator has a factor an axis, so that G itself is never formed.
    """

    factors: tuple[np.ndarray, ...]
    rows: tuple[np.ndarray, ...]

    @classmethod
    def of_rows(cls, rows: Tensor) -> "Gram":
        """The inner products of these real rows."""
        rows = rows.detach().cpu().double()
        if backend(rows) != "cpu":
            return cls(((rows @ rows.T).numpy(),), (np.arange(len(rows)),))
        from torchrecon.ops.cpu.dense import gram_of_rows

        return cls((gram_of_rows(rows),), (np.arange(len(rows)),))

    def in_three(self) -> "Gram":
        """With three factors, so that one compiled kernel serves every operator."""
        spare, zeros = 3 - len(self.factors), np.zeros(len(self.rows[0]), np.int64)
        return Gram(self.factors + (np.ones((1, 1)),) * spare, self.rows + (zeros,) * spare)

    def matrix(self) -> np.ndarray:
        """G itself."""
        if len(self.factors) == 1 and np.array_equal(self.rows[0], np.arange(len(self.factors[0]))):
            return self.factors[0]
        return np.prod([f[np.ix_(r, r)] for f, r in zip(self.factors, self.rows, strict=True)], 0)


def signed_fit(
    gram: Gram, x: np.ndarray, gradient: np.ndarray, least_share: float, most: int
) -> np.ndarray:
    """Minimise a quadratic with this Hessian and this gradient at x, keeping each entry's sign.

    A zero has a sign too. Entries that end below `least_share` of the largest are dropped, and the
    rest fitted again; a negative share skips that. It gives up at `most` non-zeros.
    """
    from torchrecon.ops.cpu import active_set

    return active_set.signed_fit(
        *gram.in_three(), x.astype(float), gradient.astype(float), least_share, int(most)
    )


def search_supports(
    gram: Gram, x: np.ndarray, gradient: np.ndarray, penalty: float, nonneg: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Lower twice that quadratic plus a penalty for each non-zero, by moves of one or two entries.

    Returns the result and, for each non-zero, what the best move that removes it would cost.
    """
    from torchrecon.ops.cpu.search import search

    return search(*gram.in_three(), x.astype(float), gradient.astype(float), float(penalty), nonneg)


def small_lasso(
    gram: Gram, x: np.ndarray, gradient: np.ndarray, lam: np.ndarray, nonneg: bool, slack: float
) -> np.ndarray:
    """Minimise a quadratic with this Hessian and this gradient at x, plus Σ lam·|x|.

    Coordinate descent goes first, until the optimality conditions hold to slack·lam. Where columns
    are too alike for it to get there, an active-set method takes over.
    """
    from torchrecon.ops.cpu.coordinate import coordinate_descent

    matrix, x, gradient = gram.matrix(), x.astype(np.float64), gradient.astype(np.float64)
    if coordinate_descent(matrix, x, gradient, lam, nonneg, slack, _SWEEPS):
        return x
    signs = np.ones_like(x) if nonneg else np.where(x != 0, np.sign(x), -np.sign(gradient))
    fit = signed_fit(gram, np.copysign(x, signs), gradient + lam * signs, -1.0, len(x))
    move = fit - x
    change = move @ (gradient + matrix @ move / 2) + lam @ (np.abs(fit) - np.abs(x))
    return fit if change < 0 else x
