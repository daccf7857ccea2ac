"""The Rudin–Shapiro transform, for any length.

For a length N = 2ᵏ it is the orthonormal Walsh–Hadamard transform of x times (−1)^(the number of
adjacent 11 pairs in the index's bits). For another length, that of the largest N that fits is
applied to the first N entries and then to the last N, which is orthonormal too.
"""

import torch
from torch import Tensor

from torchrecon.ops.dispatch import backend
from torchrecon.ops.rudin_tables import signs, windows


def rudin_shapiro(x: Tensor, inverse: bool = False) -> Tensor:
    """The orthonormal Rudin–Shapiro transform, or its inverse, along the last axis of (*batch, n).

    Example:
        >>> tr.ops.rudin_shapiro(torch.ones(4))
        tensor([ 1.,  1.,  1., -1.])
    """
    if x.is_complex():
        return torch.complex(rudin_shapiro(x.real, inverse), rudin_shapiro(x.imag, inverse))
    if backend(x) == "cuda":
        return torch.ops.torchrecon.rudin_shapiro(x, inverse)
    if backend(x) == "cpu":
        from torchrecon.ops.cpu.hadamard import transform

        return transform(x, inverse)
    return definition(x, inverse)


def definition(x: Tensor, inverse: bool) -> Tensor:
    """`rudin_shapiro` in plain torch."""
    size, starts = windows(int(x.shape[-1]), inverse)
    weights = signs(size, x) / size**0.5
    for start in starts:
        part = x[..., start : start + size]
        part = _hadamard(part) * weights if inverse else _hadamard(part * weights)
        x = torch.cat([x[..., :start], part, x[..., start + size :]], -1)
    return x


def _hadamard(x: Tensor) -> Tensor:
    for _ in range(int(x.shape[-1]).bit_length() - 1):
        even, odd = x[..., ::2], x[..., 1::2]
        x = torch.cat([even + odd, even - odd], -1)
    return x
