"""The subsampled Fourier transform."""

from typing import Any

import torch
from torch import Tensor

from torchrecon._checks import as_float_tensor
from torchrecon.operators.base import Operator, Spectrum


class Fourier(Operator):
    """y = fftn(x, norm="ortho")[mask]: the chosen coefficients of the orthonormal DFT.

    x has the shape (*batch, *mask.shape), and y is complex, of shape (*batch, chosen).

    Args:
        mask: Booleans in the order of `torch.fft.fftn`, with frequency 0 first.
        real: The unknown is real, so the adjoint keeps only its real part.

    Example:
        >>> tr.Fourier([True, False, False, False])(torch.ones(4))
        tensor([2.+0.j])
    """

    _index_names = ("chosen",)

    def __init__(self, mask: Any, *, real: bool = False) -> None:
        mask = as_float_tensor(mask, "mask")
        if mask.ndim == 0 or not ((mask == 0) | (mask == 1)).all() or not mask.any():
            raise ValueError(
                "mask must be an array of booleans that chooses at least one frequency"
            )
        super().__init__(mask.ndim, 1)
        self.shape, self.real = tuple(mask.shape), bool(real)
        self.chosen = mask.flatten().nonzero()[:, 0]

    def extra_repr(self) -> str:
        return f"{len(self.chosen)} of {self.shape}, real={self.real}"

    def forward(self, x: Tensor) -> Tensor:
        x = as_float_tensor(x, "x")
        self._require_shape(x, self.shape, "x")
        if self.real and x.is_complex():
            raise ValueError("x is complex, but this Fourier was made with real=True")
        return torch.fft.fftn(x, self.shape, norm="ortho").flatten(-self.ndim)[..., self.chosen]

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_float_tensor(y, "y")
        self._require_shape(y, self.chosen.shape, "y")
        empty = y.new_zeros(y.shape[:-1] + self.shape).flatten(-self.ndim)
        spectrum = empty.index_add(-1, self.chosen, y).unflatten(-1, self.shape)
        x = torch.fft.ifftn(spectrum, self.shape, norm="ortho")
        return x.real.contiguous() if self.real else x

    def normal_spectrum(self, like: Tensor) -> Spectrum:
        values = like.real.new_zeros(self.shape).flatten().index_fill(0, self.chosen, 1)
        values = values.view(self.shape)
        if self.real:  # a frequency then tells of its mirror image too
            axes = tuple(range(self.ndim))
            values = (values + values.flip(axes).roll((1,) * self.ndim, axes)) / 2
        return Spectrum(values, is_exact=True)

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return like.real.new_ones(())
