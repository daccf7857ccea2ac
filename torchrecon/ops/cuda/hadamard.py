"""The Rudin–Shapiro transform, up to ten bits of the index in each pass over memory."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchrecon.ops.rudin_tables import windows

# A program holds 2^BITS entries. Later passes keep some neighbours together, to read whole lines.
BITS, _NEIGHBOUR_BITS = 10, 4


@triton.jit
def _signed(values: tl.tensor, index: tl.tensor) -> tl.tensor:
    pairs = index & (index >> 1)
    for fold in tl.static_range(5):
        pairs ^= pairs >> (16 >> fold)
    return tl.where((pairs & 1) == 1, -values, values)


@triton.jit
def hadamard_kernel(
    rows: tl.tensor,
    length: tl.tensor,
    size: tl.tensor,
    stride: tl.tensor,
    STAGES: tl.constexpr,
    POINTS: tl.constexpr,
    LANES: tl.constexpr,
    SIGN_FIRST: tl.constexpr,
    SIGN_LAST: tl.constexpr,
) -> None:
    """Transform, in place, groups of POINTS = 2^STAGES entries that lie `stride` apart."""
    programs = size // (POINTS * LANES)
    rows += (tl.program_id(0) // programs).to(tl.int64) * length
    group = (tl.program_id(0) % programs * LANES + tl.arange(0, LANES))[:, None]
    index = (group // stride * POINTS + tl.arange(0, POINTS)[None, :]) * stride + group % stride
    values = tl.load(rows + index)
    if SIGN_FIRST:
        values = _signed(values, index)
    for _ in tl.static_range(STAGES):
        even, odd = tl.split(tl.reshape(values, (LANES, POINTS // 2, 2)))
        values = tl.reshape(tl.permute(tl.join(even + odd, even - odd), (0, 2, 1)), (LANES, POINTS))
    values /= tl.sqrt(tl.full((1, 1), POINTS, values.dtype))
    if SIGN_LAST:
        values = _signed(values, index)
    tl.store(rows + index, values)


def transform(x: Tensor, inverse: bool) -> Tensor:
    """The Triton version of `ops.rudin_shapiro`."""
    length, out = x.shape[-1], x.clone(memory_format=torch.contiguous_format)
    size, starts = windows(length, inverse)
    bits = size.bit_length() - 1
    for start in starts:
        done = 0
        while done < bits:
            lanes = 1 << _NEIGHBOUR_BITS if done else 1
            stages = min(bits - done, BITS - _NEIGHBOUR_BITS if done else BITS)
            grid = (x.numel() // length * (size // lanes >> stages),)
            signs = (not inverse and done == 0, inverse and done + stages == bits)
            hadamard_kernel[grid](
                out[..., start:], length, size, 1 << done, stages, 1 << stages, lanes, *signs
            )
            done += stages
    return out
