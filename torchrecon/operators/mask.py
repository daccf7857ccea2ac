"""Sampling: keeping some measurements and dropping the rest."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon._checks import as_float_tensor, require_count, require_finite
from torchrecon.operators.base import Composition, Operator, Spectrum, Structure, mean_square
from torchrecon.ops import batch


class Mask(Operator):
    """y = mask · x, so `Mask(mask) @ Convolution(kernel)` is an under-sampled convolution.

    y has the shape of x, with zeros where nothing was measured.

    Args:
        mask: Booleans or real weights.
        ndim: How many trailing axes of the mask make one problem; all by default. The axes before
            them give each problem of a batch its own mask.

    Example:
        >>> tr.Mask([True, False, True])(torch.tensor([1.0, 2.0, 3.0]))
        tensor([1., 0., 3.])
    """

    mask: Tensor

    def __init__(self, mask: Any, *, ndim: int | None = None) -> None:
        weights = as_float_tensor(mask, "mask")
        require_finite(weights, "mask")
        if weights.is_complex():
            raise ValueError("mask must hold booleans or real weights, not complex values")
        is_bytes = str(getattr(mask, "dtype", "")).endswith("uint8")
        if is_bytes and weights.any() and ((weights == 0) | (weights == 255)).all():
            raise ValueError(
                "mask holds only the bytes 0 and 255, as a picture of one does: pass mask > 0, or "
                "floats if 255 is a gain"
            )
        ndim = require_count(weights.ndim if ndim is None else ndim, "the mask's ndim")
        if ndim > weights.ndim:
            raise ValueError(f"ndim is {ndim}, but the mask has only {weights.ndim} axes")
        super().__init__(ndim)
        self._keep("mask", weights)

    def forward(self, x: Tensor) -> Tensor:
        x = as_float_tensor(x, "x")
        self._require_shape(x, self.mask.shape[-self.ndim :], "its input")
        return x * self.mask.to(x.real.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def __matmul__(self, inner: Operator) -> Operator:
        fits = isinstance(inner, Operator) and inner.out_ndim == self.ndim
        if fits and inner.known_structure().measured is None:
            return _Sampled(self, inner)
        return super().__matmul__(inner)

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return batch.norm(self.mask, self.ndim, torch.inf).to(like.real.dtype)

    def known_structure(self) -> Structure:
        return Structure(self, measured=self.mask)

    def spike_response(self, like: Tensor) -> tuple[Tensor, Tensor]:
        energy = mean_square(self.mask, self.ndim, like)
        return energy, 2 * energy

    def normal_spectrum(self, like: Tensor) -> Spectrum:
        energy = mean_square(self.mask, self.ndim, like)
        return Spectrum(energy.reshape(*energy.shape, *[1] * self.ndim), is_exact=False)

    def for_problem(self, number: int, batch: tuple[int, ...]) -> Operator:
        if self.mask.ndim == self.ndim:
            return self
        each = self.mask.expand(*batch, *self.mask.shape[-self.ndim :])
        return Mask(each[np.unravel_index(number, batch)])


class _Sampled(Composition):
    """A mask after an operator, which keeps that operator's defaults and fast path."""

    outer: Mask

    def known_structure(self) -> Structure:
        mask = self.outer.mask
        return self.inner.known_structure()._times(mask)._replace(measured=mask)
