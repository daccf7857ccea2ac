"""What every version of the Rudin–Shapiro transform shares."""

import torch
from torch import Tensor


def windows(length: int, inverse: bool) -> tuple[int, list[int]]:
    """N, and where each window of N entries starts, in the order of their use."""
    size = 1 << length.bit_length() - 1
    starts = [0] if size == length else [0, length - size]
    return size, starts[::-1] if inverse else starts


def signs(size: int, like: Tensor) -> Tensor:
    """The Rudin–Shapiro sequence of ±1."""
    index = torch.arange(size, device=like.device)
    pairs = index & (index >> 1)
    for shift in (32, 16, 8, 4, 2, 1):
        pairs = pairs ^ (pairs >> shift)
    return (1 - 2 * (pairs & 1)).to(like.dtype)
