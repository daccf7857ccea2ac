"""Cartesian magnetic resonance imaging, with one coil or many."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon._checks import as_float_tensor, require_finite
from torchrecon.operators.base import Operator, Spectrum, Structure
from torchrecon.ops import batch
from torchrecon.ops.dispatch import has_values

_AXES = -2, -1


class MRI(Operator):
    """y = mask · F(coils · x), where F is the centred orthonormal FFT over the last two axes.

    x is complex, of shape (*batch, height, width). y has that shape, or with coils the shape
    (*batch, coils, height, width), and is 0 where nothing was sampled.

    Args:
        mask: Booleans of shape (..., height, width), with frequency 0 in the middle. A width of 1
            samples whole rows, and a height of 1 whole columns. Any leading axes broadcast against
            the batch, so for x of (batch, 1, height, width), give masks[:, None].
        coils: The sensitivities, of shape (..., coils, height, width). Their leading axes do too.
            Where all are 0, the data say nothing of x, and a prior fills it in: mask the result.

    Example:
        >>> tr.MRI(torch.ones(2, 2))(torch.ones(2, 2)).real
        tensor([[0., 0.],
                [0., 2.]])
    """

    mask: Tensor
    # As pairs of reals, since `.to(dtype)` would drop the imaginary part of a complex buffer.
    coils: Tensor | None

    def __init__(self, mask: Any, coils: Any = None) -> None:
        super().__init__(2, 2 if coils is None else 3)
        mask = as_float_tensor(mask, "mask")
        if mask.ndim < 2 or mask.is_complex():
            raise ValueError(f"mask must be real and (..., height, width), not {tuple(mask.shape)}")
        require_finite(mask, "mask")
        if has_values(mask) and (largest := float(mask.detach().abs().max())) > 1:
            raise ValueError(f"mask must hold booleans, but it reaches {largest:g}: pass mask > 0")
        self._keep("mask", mask)
        if coils is None:
            self.coils = None
            return
        coils = as_float_tensor(coils, "coils")
        require_finite(coils, "coils")
        if coils.ndim < 3 or not self._fits(coils):
            raise ValueError(
                f"coils must be (..., coils, height, width) for a mask of {tuple(mask.shape)}, not "
                f"{tuple(coils.shape)}"
            )
        self._keep("coils", coils if isinstance(coils, torch.nn.Parameter) else _as_pairs(coils))
        self._is_paired = not isinstance(coils, torch.nn.Parameter)

    def _fits(self, values: Tensor) -> bool:
        return values.ndim > 1 and all(self.mask.shape[a] in (1, values.shape[a]) for a in _AXES)

    def _sensitivities(self, like: Tensor) -> Tensor:
        assert self.coils is not None
        coils = (
            torch.view_as_complex(self.coils.to(like.real.dtype)) if self._is_paired else self.coils
        )
        return coils.to(like.dtype.to_complex())

    def _sampling(self, like: Tensor) -> Tensor:
        """It broadcasts against y."""
        mask = self.mask.to(like.real.dtype)
        return mask if self.coils is None else mask.unsqueeze(-3)

    def _checked(self, values: Tensor, name: str) -> Tensor:
        values = as_float_tensor(values, name)
        if not self._fits(values):
            raise ValueError(
                f"{name} of shape {tuple(values.shape)} does not end like the mask, "
                f"{tuple(self.mask.shape)}"
            )
        return values

    def forward(self, x: Tensor) -> Tensor:
        x = self._checked(x, "x")
        images = x if self.coils is None else self._sensitivities(x) * x.unsqueeze(-3)
        spectrum = torch.fft.fft2(torch.fft.ifftshift(images, _AXES), norm="ortho")
        return self._sampling(x) * torch.fft.fftshift(spectrum, _AXES)

    def adjoint(self, y: Tensor) -> Tensor:
        y = self._checked(y, "y")
        if self.coils is not None:
            self._require_shape(y, self._sensitivities(y).shape[-3:], "y")
        spectrum = torch.fft.ifftshift(self._sampling(y) * y, _AXES)
        return self._combined(torch.fft.fftshift(torch.fft.ifft2(spectrum, norm="ortho"), _AXES))

    def normal(self, x: Tensor) -> Tensor:
        """AᴴAx, which needs no shift, and no FFT along an axis of whole lines."""
        x = self._checked(x, "x")
        images = x if self.coils is None else self._sensitivities(x) * x.unsqueeze(-3)
        axes = [axis for axis in _AXES if self.mask.shape[axis] > 1] or [-1]
        weights = torch.fft.ifftshift(self._sampling(x) ** 2, _AXES)
        return self._combined(torch.fft.ifftn(weights * torch.fft.fftn(images, dim=axes), dim=axes))

    def _combined(self, images: Tensor) -> Tensor:
        return (
            images if self.coils is None else (self._sensitivities(images).conj() * images).sum(-3)
        )

    def _coil_power(self, like: Tensor) -> Tensor:
        """At each pixel."""
        if self.coils is None:
            return like.real.new_ones(1, 1)
        return self._sensitivities(like).abs().square().sum(-3)

    def known_structure(self) -> Structure:
        return Structure(self, measured=self._sampling(self.mask))

    def normal_spectrum(self, like: Tensor) -> Spectrum:
        values = torch.fft.ifftshift(self.mask.to(like.real.dtype) ** 2, _AXES)
        if self.coils is None:
            return Spectrum(values, is_exact=True)
        # The diagonal of AᴴA in k-space, where the coils blur the mask (Koolstra et al., 2019).
        blur = torch.fft.fft2(self._sensitivities(like), norm="forward").abs().square().sum(-3)
        values, blur = map(torch.fft.fft2, torch.broadcast_tensors(values, blur))
        return Spectrum(torch.fft.ifft2(values * blur.conj()).real.relu(), is_exact=False)

    def for_problem(self, number: int, batch: tuple[int, ...]) -> Operator:
        coils = None if self.coils is None else self._sensitivities(self.coils)
        if self.mask.ndim == 2 and (coils is None or coils.ndim == 3):
            return self
        at = np.unravel_index(number, batch)
        mask = self.mask.expand(*batch, *self.mask.shape[-2:])[at]
        return MRI(mask, None if coils is None else coils.expand(*batch, *coils.shape[-3:])[at])

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        largest = batch.norm(self.mask, 2, torch.inf).to(like.real.dtype)
        return largest * batch.norm(self._coil_power(like), 2, torch.inf).sqrt()


def _as_pairs(coils: Tensor) -> Tensor:
    return torch.view_as_real(coils.to(coils.dtype.to_complex()).resolve_conj()).contiguous()
