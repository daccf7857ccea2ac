"""Compressive imaging by the Rudin–Shapiro transform."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrecon._checks import as_float_tensor, as_shape
from torchrecon.operators.base import Operator
from torchrecon.ops import rudin_shapiro


class RudinShapiro(Operator):
    """A random share `rate` of an image's Rudin–Shapiro coefficients, in O(n log n), with AAᵀ = I.

    x has the shape (*batch, *shape), of any size n, and y the shape (*batch, round(rate · n)). Each
    coefficient depends on the whole image, its mean included.

    Example:
        >>> tr.RudinShapiro((30, 50), rate=0.2)(torch.ones(30, 50)).shape
        torch.Size([300])
    """

    _index_names = ("chosen",)

    def __init__(self, shape: int | Sequence[int], rate: float = 0.2, seed: int = 0) -> None:
        self.shape = as_shape(shape)
        super().__init__(len(self.shape), 1)
        if not 0 < rate <= 1:
            raise ValueError(
                f"rate is the share of coefficients kept, above 0 and up to 1, not {rate}"
            )
        size = math.prod(self.shape)
        chosen = np.random.default_rng(seed).permutation(size)[: max(1, round(rate * size))]
        self.chosen = torch.from_numpy(np.sort(chosen))

    def extra_repr(self) -> str:
        return f"{len(self.chosen)} of {self.shape}"

    def forward(self, x: Tensor) -> Tensor:
        x = as_float_tensor(x, "x")
        self._require_shape(x, self.shape, "x")
        return rudin_shapiro(x.flatten(-self.ndim)).index_select(-1, self.chosen)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_float_tensor(y, "y")
        self._require_shape(y, self.chosen.shape, "y")
        whole = y.new_zeros(*y.shape[:-1], math.prod(self.shape)).index_add(-1, self.chosen, y)
        return rudin_shapiro(whole, inverse=True).unflatten(-1, self.shape)

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return like.real.new_ones(())

    def spike_response(self, like: Tensor) -> tuple[Tensor, Tensor]:
        rate = like.real.new_full((), len(self.chosen) / math.prod(self.shape))
        return rate, 2 * rate
