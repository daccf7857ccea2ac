"""Reading a matrix."""

from torch import Tensor

from torchrecon.ops.dispatch import backend

# Below this many entries, the call costs more than the product.
_LARGE = 1 << 18


def multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """The dense matrix times each vector of (*batch, columns)."""
    if x.numel() != x.shape[-1] or matrix.numel() < _LARGE or backend(x, matrix) != "cpu":
        return x @ matrix.T
    from torchrecon.ops.cpu import dense

    return dense.multiply(matrix, x.flatten()).reshape(*x.shape[:-1], -1)


def pick_columns(matrix: Tensor, chosen: Tensor) -> Tensor:
    """Some columns of a dense or sparse matrix, as rows, with no gradient."""
    matrix = matrix.detach()
    if matrix.is_sparse or backend(matrix) != "cpu":
        return matrix.index_select(1, chosen.to(matrix.device)).to_dense().T
    from torchrecon.ops.cpu import dense

    return dense.pick_columns(matrix, chosen)
