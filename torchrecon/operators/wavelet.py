"""The wavelet transform, by the PyTorch Wavelet Toolbox."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrecon._checks import as_float_tensor, as_shape, require_count, require_extra
from torchrecon.operators.base import Operator

_OCTANTS = ("aad", "ada", "add", "daa", "dad", "dda", "ddd")


class Wavelet(Operator):
    """The coefficients Wx of an orthogonal wavelet, with zeros outside x, so that WᴴW = I.

    x has the shape (*batch, *shape), with 1 to 3 axes, and Wx the shape (*batch, coefficients),
    coarse ones first. For an image that is sparse in this basis, solve with `A @ W.H`.

    Args:
        name: A wavelet of PyWavelets, such as "haar", "db4" or "sym8".
        levels: By default as many as the shape allows.

    Example:
        >>> tr.Wavelet((4,), "haar")(torch.ones(4))
        tensor([2.0000, 0.0000, 0.0000, 0.0000])
    """

    def __init__(
        self, shape: int | Sequence[int], name: str = "db4", levels: int | None = None
    ) -> None:
        self.shape, self.name = as_shape(shape), name
        super().__init__(len(self.shape), 1)
        require_extra("ptwt", "wavelets")
        pywt = require_extra("pywt", "wavelets")
        if self.ndim > 3:
            raise ValueError(f"shape must have 1 to 3 axes, not {self.shape}")
        if (
            name not in pywt.wavelist(kind="discrete")
            or not pywt.Wavelet(name).orthogonal
            or name == "dmey"
        ):
            raise ValueError(
                f"{name!r} is no orthogonal wavelet: take 'haar', 'dbN', 'symN' or 'coifN'"
            )
        taps = pywt.Wavelet(name).dec_len
        self.levels = require_count(
            max(1, pywt.dwt_max_level(min(self.shape), taps)) if levels is None else levels,
            "levels",
        )
        # The shape of the bands at each level, from the finest, which is x itself.
        self._shapes = [self.shape]
        for _ in range(self.levels):
            self._shapes.append(tuple((n + taps - 1) // 2 for n in self._shapes[-1]))

    def extra_repr(self) -> str:
        return f"{self.shape}, {self.name!r}, levels={self.levels}"

    def forward(self, x: Tensor) -> Tensor:
        import ptwt

        x = as_float_tensor(x, "x")
        self._require_shape(x, self.shape, "x")
        if x.is_complex():
            return torch.complex(self(x.real), self(x.imag))
        split = (ptwt.wavedec, ptwt.wavedec2, ptwt.wavedec3)[self.ndim - 1]
        coarse, *levels = split(
            x.reshape(-1, *self.shape), self.name, mode="zero", level=self.levels
        )
        bands = [coarse, *(band for level in levels for band in self._unpack(level))]
        return torch.cat([band.flatten(1) for band in bands], 1).reshape(*x.shape[: -self.ndim], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        import ptwt

        y, details = as_float_tensor(y, "y"), 2**self.ndim - 1
        shapes = self._shapes[-1:] + [
            shape for shape in self._shapes[:0:-1] for _ in range(details)
        ]
        sizes = [math.prod(shape) for shape in shapes]
        self._require_shape(y, [sum(sizes)], "y")
        if y.is_complex():
            return torch.complex(self.adjoint(y.real), self.adjoint(y.imag))
        coarse, *bands = [
            part.reshape(-1, *shape) for part, shape in zip(y.split(sizes, -1), shapes, strict=True)
        ]
        levels = [
            self._pack(bands[first : first + details]) for first in range(0, len(bands), details)
        ]
        x = (ptwt.waverec, ptwt.waverec2, ptwt.waverec3)[self.ndim - 1](
            (coarse, *levels), self.name
        )
        for axis, length in enumerate(self.shape, 1):
            x = x.narrow(axis, 0, length)
        return x.reshape(y.shape[:-1] + self.shape)

    def _unpack(self, level: Any) -> list[Tensor]:
        return (
            [level]
            if self.ndim == 1
            else list(level)
            if self.ndim == 2
            else [level[key] for key in _OCTANTS]
        )

    def _pack(self, bands: list[Tensor]) -> Any:
        return (
            bands[0]
            if self.ndim == 1
            else tuple(bands)
            if self.ndim == 2
            else dict(zip(_OCTANTS, bands, strict=True))
        )

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return like.real.new_ones(())
