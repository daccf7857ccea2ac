"""An explicit matrix."""

import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon._checks import as_float_tensor, require_finite
from torchrecon.operators.base import Operator
from torchrecon.ops import batch
from torchrecon.ops.products import multiply


def is_scipy_sparse(value: Any) -> bool:
    """Whether this is a SciPy sparse matrix, asked without importing SciPy."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _as_matrix(matrix: Any) -> Tensor:
    if is_scipy_sparse(matrix):
        entries = matrix.tocoo()
        places = torch.from_numpy(np.stack(entries.coords).astype(np.int64))
        values = as_float_tensor(entries.data, "matrix")
        matrix = torch.sparse_coo_tensor(places, values, entries.shape, check_invariants=True)
    if isinstance(matrix, np.ndarray) and matrix.ndim == 2 and matrix.flags.f_contiguous:
        return as_float_tensor(matrix.T, "matrix").T
    matrix = as_float_tensor(matrix, "matrix")
    return matrix if matrix.layout == torch.strided else matrix.to_sparse_coo().coalesce()


class Matrix(Operator):
    """y = Mx, for x of shape (*batch, columns) and y of shape (*batch, rows).

    The matrix is real or complex: a tensor, a NumPy array, or a sparse matrix of torch or SciPy. A
    dense one is shared, not copied, so do not change it through NumPy afterwards. The result has
    the precision of x.

    Example:
        >>> tr.Matrix([[1.0, 2.0], [0.0, 1.0]])(torch.tensor([1.0, 1.0]))
        tensor([3., 1.])
    """

    matrix: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__(1)
        matrix = _as_matrix(matrix)
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(
                f"matrix must have rows and columns, not the shape {tuple(matrix.shape)}"
            )
        require_finite(matrix.values() if matrix.is_sparse else matrix, "matrix")
        self._keep("matrix", matrix, copy=False)

    def extra_repr(self) -> str:
        return f"{tuple(self.matrix.shape)}{', sparse' * self.matrix.is_sparse}"

    def forward(self, x: Tensor) -> Tensor:
        return self._multiply(as_float_tensor(x, "x"), adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(as_float_tensor(y, "y"), adjoint=True)

    def _multiply(self, values: Tensor, adjoint: bool) -> Tensor:
        self._require_shape(values, [self.matrix.shape[not adjoint]], "y" if adjoint else "x")
        values = values.to(self._dtype(values))
        if not self.matrix.is_sparse:
            matrix = self._dense(values)
            return (
                multiply(matrix.T, values.conj()).conj().resolve_conj()
                if adjoint
                else multiply(matrix, values)
            )
        rows = self._compressed(values.dtype, adjoint)
        product = rows @ values.reshape(-1, values.shape[-1]).T
        return product.T.reshape(*values.shape[:-1], -1)

    def _dtype(self, like: Tensor) -> torch.dtype:
        return torch.promote_types(
            like.dtype, torch.complex64 if self.matrix.is_complex() else torch.float32
        )

    def _compressed(self, dtype: torch.dtype, adjoint: bool) -> Tensor:
        def compress() -> Tensor:
            matrix = self.matrix.to(dtype)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support")
                return (matrix.t().conj_physical() if adjoint else matrix).to_sparse_csr()

        return self._cache.get((dtype, adjoint), [self.matrix], compress)

    def _dense(self, like: Tensor) -> Any:
        dtype = self._dtype(like)
        if self.matrix.is_sparse:
            return None
        if dtype == self.matrix.dtype:
            return self.matrix
        return self._cache.get(dtype, [self.matrix], lambda: self.matrix.to(dtype), True)

    def zero_unknown(self, y: Tensor) -> Tensor:
        self._require_shape(y, self.matrix.shape[:1], "y")
        return y.new_zeros(*y.shape[:-1], self.matrix.shape[1], dtype=self._dtype(y))

    def spike_response(self, like: Tensor) -> tuple[Tensor, Tensor]:
        def compute() -> tuple[Tensor, Tensor]:
            entries = self.matrix.coalesce().values() if self.matrix.is_sparse else self.matrix
            energy = batch.norm(entries, 1).square().sum() / self.matrix.shape[1]
            centre, slope = Operator.spike_response(self, like)
            share = torch.where(centre > 0, batch.ratio(slope, centre), 2)
            return energy.to(centre), energy.to(centre) * share

        return self._cache.get(("response", like.dtype), [self.matrix], compute, True)


def dense_matrix_of(operator: Operator, like: Tensor) -> Tensor | None:
    """In the precision of `like`, if the operator is a `Matrix` that is not sparse."""
    return operator._dense(like) if isinstance(operator, Matrix) else None
