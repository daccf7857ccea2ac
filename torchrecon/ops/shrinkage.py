"""Soft thresholding."""

import torch
from torch import Tensor


def shrink(x: Tensor, threshold: Tensor | float, nonneg: bool = False) -> Tensor:
    """Soft-threshold: sign(x) · max(|x| − threshold, 0), or max(x − threshold, 0) with `nonneg`.

    `x` has any shape and may be complex; `threshold` broadcasts against it. Gradients reach both,
    and are finite at zero.

    Example:
        >>> tr.shrink(torch.tensor([3.0, 0.5, -2.0]), 1.0)
        tensor([ 2.,  0., -1.])
    """
    if not isinstance(threshold, Tensor) and not threshold >= 0:
        raise ValueError(f"threshold must be 0 or more, not {threshold}")
    if not nonneg:
        return (x.sgn() if x.is_complex() else x.sign()) * torch.relu(x.abs() - threshold)
    if x.is_complex():
        raise ValueError("complex values have no sign: leave out nonneg")
    return torch.relu(x - threshold)
