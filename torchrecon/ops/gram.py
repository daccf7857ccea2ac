"""Small least-squares problems, given by their Gram matrix.

Work is counted in multiply-adds of a vectorised loop, or what takes as long. Unlike a time, it is
the same in every run.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchrecon.ops.dispatch import backend

_SWEEPS = 300
# The work of an entry that is three numbers from tables.
PRODUCT_WORK = 6.0
NO_PATCHES = np.empty(0, np.int64)


class Gram(NamedTuple):
    """The inner products G of some columns, in float64, in one of two forms that never hold G.

    Without `starts` it is a product, as a separable operator has: G[i, j] is the product over three
    axes of values[index[axis, i] + index[3 + axis, j]]. Otherwise column i is the patches of
    samples that the rows index[starts[i] : starts[i + 1]] describe; see `ops.cpu.gram`.
    """

    values: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    starts: np.ndarray = NO_PATCHES
    work: float = PRODUCT_WORK  # of one entry

    @classmethod
    def of_matrix(cls, matrix: np.ndarray) -> "Gram":
        """G itself, as a product with two factors of 1."""
        index = np.zeros((6, len(matrix)), np.int64)
        index[3] = np.arange(len(matrix))
        index[0] = len(matrix) * index[3]
        index[1:3] = matrix.size
        return cls(np.append(matrix, 1.0), index)

    @classmethod
    def of_rows(cls, rows: Tensor) -> "Gram":
        """The inner products of these real rows."""
        rows = rows.detach().cpu().double()
        if backend(rows) != "cpu":
            return cls.of_matrix((rows @ rows.T).numpy())
        from torchrecon.ops.cpu.dense import gram_of_rows

        return cls.of_matrix(gram_of_rows(rows))

    def matrix(self) -> np.ndarray:
        """G itself."""
        from torchrecon.ops.cpu.gram import whole_matrix

        size = len(self.starts) - 1 if len(self.starts) else self.index.shape[1]
        return whole_matrix(tuple(self), size)


class Fit(NamedTuple):
    x: np.ndarray
    margins: np.ndarray  # for each non-zero, what the best move that removes it would cost
    work: float
    is_complete: bool  # False if it ran out of work


def signed_fit(
    gram: Gram,
    signs: np.ndarray,
    correlation: np.ndarray,
    least_share: float = 0.0,
    most_work: float = math.inf,
) -> Fit:
    """Minimise xᵀGx − 2·xᵀcorrelation among the x with these signs, adding a column at a time.

    Entries that end below `least_share` of the largest are dropped, and the rest fitted again.
    """
    from torchrecon.ops.cpu import active_set

    limits = float(least_share), float(most_work)
    x, work = active_set.signed_fit(tuple(gram), signs, correlation, *limits)
    return Fit(x, np.zeros(len(x)), work, work < most_work)


def search_supports(
    gram: Gram,
    x: np.ndarray,
    gradient: np.ndarray,
    penalty: float,
    nonneg: bool,
    most_work: float = math.inf,
) -> Fit:
    """Lower a squared residual plus a penalty for each non-zero, by moves of one or two entries.

    `gradient` is that of half the squared residual at x.
    """
    from torchrecon.ops.cpu.search import search

    x, margins, work = search(tuple(gram), x, gradient, float(penalty), nonneg, float(most_work))
    return Fit(x, margins, work, work < most_work)


def small_lasso(
    gram: Gram, x: np.ndarray, gradient: np.ndarray, lam: np.ndarray, nonneg: bool, slack: float
) -> np.ndarray:
    """Minimise a quadratic with this Hessian and this gradient at x, plus Σ lam·|x|.

    Coordinate descent goes first, until the optimality conditions hold to slack·lam. Where columns
    are too alike for it to get there, an active-set method takes over.
    """
    from torchrecon.ops.cpu.coordinate import coordinate_descent

    matrix = gram.matrix()
    x = x.astype(np.float64)
    gradient = gradient.astype(np.float64)
    if coordinate_descent(matrix, x, gradient, lam, nonneg, slack, _SWEEPS):
        return x
    signs = np.ones_like(x) if nonneg else np.where(x != 0, np.sign(x), -np.sign(gradient))
    fit = signed_fit(gram, signs, matrix @ x - gradient - lam * signs).x
    move = fit - x
    change = move @ (gradient + matrix @ move / 2) + lam @ (np.abs(fit) - np.abs(x))
    return fit if change < 0 else x
