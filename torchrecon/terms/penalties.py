"""Norms that stand in for ‖x‖₁ in the thresholding solvers."""

from typing import Any

import torch
from torch import Tensor, nn

from torchrecon._checks import as_float_tensor, broadcasts_to, require_positive
from torchrecon._module import Module
from torchrecon.ops import batch, shrink


class Penalty(Module):
    """‖x‖₁, and the base of the norms that a solver takes as `penalty=`.

    In each method, the last `ndim` axes make one problem. A solver's `nonneg` adds x ≥ 0 to any.

    Attributes:
        extra_axes: How many axes before the operator's own belong to one problem.

    Example:
        >>> tr.Penalty().value(torch.tensor([3.0, -4.0]), ndim=1)
        tensor(7.)
    """

    extra_axes = 0
    _is_a_norm = True

    def value(self, x: Tensor, ndim: int) -> Tensor:
        """The norm, of shape (*batch)."""
        return batch.norm(x, ndim, 1)

    def prox(self, v: Tensor, threshold: Tensor, ndim: int) -> Tensor:
        """The x that minimises ½‖x − v‖² + threshold · value(x); `threshold` broadcasts."""
        return shrink(v, threshold)

    def dual_norm(self, v: Tensor, ndim: int) -> Tensor:
        """The least threshold for which `prox` gives 0, of shape (*batch)."""
        return batch.norm(v, ndim, torch.inf)

    def _slope(self, x: Tensor, ndim: int) -> Tensor:
        """The gradient of `value` on the support of x."""
        if type(self).value is Penalty.value:
            return x.sgn()
        return torch.func.grad(lambda v: self.value(v, ndim).sum())(x)


class WeightedL1(Penalty):
    """Σ weights · |x|. The weights broadcast against x, and 0 leaves an entry free.

    Example:
        >>> solver = tr.ISTA(tr.Convolution([1.0]), lam=1.0, penalty=tr.WeightedL1([1.0, 2.0]))
        >>> solver(torch.tensor([3.0, 3.0]))
        tensor([2., 1.])
    """

    weights: Tensor

    def __init__(self, weights: Any) -> None:
        super().__init__()
        require_positive(weights, "each of the weights", or_zero=True)
        if isinstance(weights, nn.Parameter):
            self.weights = weights
        else:
            self.register_buffer("weights", as_float_tensor(weights, "weights").clone())

    def _like(self, x: Tensor, ndim: int) -> Tensor:
        if not broadcasts_to(self.weights, x):
            raise ValueError(
                f"weights of shape {tuple(self.weights.shape)} must have the unknown's shape "
                f"{tuple(x.shape[-ndim:])}"
            )
        return self.weights.to(x.real.dtype)

    def value(self, x: Tensor, ndim: int) -> Tensor:
        return batch.norm(x * self._like(x, ndim), ndim, 1)

    def prox(self, v: Tensor, threshold: Tensor, ndim: int) -> Tensor:
        return shrink(v, threshold * self._like(v, ndim))

    def dual_norm(self, v: Tensor, ndim: int) -> Tensor:
        return batch.norm(batch.ratio(v.abs(), self._like(v, ndim)), ndim, torch.inf)


class _Grouped(Penalty):
    """The sum of the ℓ2 norms of groups that do not overlap."""

    def _squares(self, squares: Tensor, ndim: int) -> Tensor:
        """Each group's sum, with `ndim` trailing axes."""
        raise NotImplementedError

    def _spread(self, values: Tensor, ndim: int) -> Tensor:
        """Each entry's value of its group."""
        return values

    def _norms(self, x: Tensor, ndim: int) -> Tensor:
        squares = self._squares((x.conj() * x).real, ndim)
        return torch.where(squares > 0, torch.where(squares > 0, squares, 1).sqrt(), 0)

    def value(self, x: Tensor, ndim: int) -> Tensor:
        return batch.norm(self._norms(x, ndim), ndim, 1)

    def prox(self, v: Tensor, threshold: Tensor, ndim: int) -> Tensor:
        norms = self._norms(v, ndim)
        return v * self._spread(batch.ratio(torch.relu(norms - threshold), norms), ndim)

    def dual_norm(self, v: Tensor, ndim: int) -> Tensor:
        return batch.norm(self._norms(v, ndim), ndim, torch.inf)


class GroupL1(_Grouped):
    """Σ over groups of ‖x in the group‖₂, which turns whole groups on or off.

    `groups` has the shape of one unknown, and gives each entry's group as an integer.

    Example:
        >>> solver = tr.ISTA(tr.Convolution([1.0]), lam=1.0, penalty=tr.GroupL1([0, 0, 1]))
        >>> solver(torch.tensor([3.0, 4.0, 0.5]))
        tensor([2.4000, 3.2000, 0.0000])
    """

    _index_names = ("groups",)

    def __init__(self, groups: Any) -> None:
        super().__init__()
        labels = as_float_tensor(groups, "groups")
        if labels.is_complex() or (labels != labels.round()).any():
            raise ValueError("groups must hold one integer label for each entry of the unknown")
        self.groups = labels.unique(return_inverse=True)[1]

    def _squares(self, squares: Tensor, ndim: int) -> Tensor:
        if self.groups.shape != squares.shape[-ndim:]:
            raise ValueError(
                f"groups of shape {tuple(self.groups.shape)} must have the unknown's shape "
                f"{tuple(squares.shape[-ndim:])}"
            )
        flat = batch.flatten(squares, ndim)
        return (
            torch.zeros_like(flat).index_add(-1, self.groups.flatten(), flat).reshape(squares.shape)
        )

    def _spread(self, values: Tensor, ndim: int) -> Tensor:
        return batch.flatten(values, ndim)[..., self.groups]


class RowSparse(_Grouped):
    """Σᵢ ‖x[:, i]‖₂, for several measurement vectors whose unknowns share one support.

    y has the shape (*batch, vectors, *data shape), and x the shape (*batch, vectors, *shape).

    Example:
        >>> solver = tr.ISTA(tr.Convolution([1.0]), lam=1.0, penalty=tr.RowSparse())
        >>> solver(torch.tensor([[3.0, 0.5], [4.0, 0.5]]))
        tensor([[2.4000, 0.0000],
                [3.2000, 0.0000]])
    """

    extra_axes = 1

    def _squares(self, squares: Tensor, ndim: int) -> Tensor:
        return squares.sum(-ndim, keepdim=True)
