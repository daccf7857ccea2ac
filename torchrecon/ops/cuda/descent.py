"""Gradient step, transport and shrink in one kernel.

A cell's result depends on cells two away, through its neighbours' limits. Recomputing those from
cached loads costs less than a second pass over memory.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

BLOCK = 256
# Cells of one problem. The index of a wrapped neighbour passes through twice a length.
WIDE_FROM = 1 << 29


@triton.jit
def _cell(
    x: tl.tensor, gradient: tl.tensor, step: tl.tensor, index: tl.tensor, present: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """v and p; a cell that is not present holds no mass."""
    p = tl.load(gradient + index, present, 0.0)
    return tl.load(x + index, present, 0.0) - step * p, p


@triton.jit
def _neighbour(
    index: tl.tensor,
    present: tl.tensor,
    face: tl.constexpr,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    CIRCULAR: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The cell across one of the faces: two along the width, then the height, then the depth."""
    if face < 2:
        distance, length = 1, width
    elif face < 4:
        distance, length = width, height
    else:
        distance, length = width * height, depth
    place = index // distance % length
    moved = place + (face % 2 * 2 - 1)
    if not CIRCULAR:
        present = present & (moved >= 0) & (moved < length)
    return index + ((moved + length) % length - place) * distance, present


@triton.jit
def _inflow(v: tl.tensor, p: tl.tensor, other: tl.tensor, pressure: tl.tensor) -> tl.tensor:
    """The magnitude that a neighbour hands over, in units of dt/2."""
    alike = ((v > 0) & (other > 0)) | ((v < 0) & (other < 0))
    return tl.where(alike, (v + other) * (pressure - p), 0.0)


@triton.jit
def descend_kernel(
    x: tl.tensor,
    gradient: tl.tensor,
    steps: tl.tensor,
    thresholds: tl.tensor,
    dts: tl.tensor,
    out: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    FACES: tl.constexpr,
    LIMITER: tl.constexpr,
    CIRCULAR: tl.constexpr,
    NONNEG: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    program = tl.program_id(0)
    if WIDE:  # 64-bit division is slow, so only a problem that needs it gets it
        program = program.to(tl.int64)
        depth, height = tl.cast(depth, tl.int64), tl.cast(height, tl.int64)
        width = tl.cast(width, tl.int64)
    cells = depth * height * width
    blocks = tl.cdiv(cells, BLOCK)
    problem = (program // blocks).to(tl.int64)
    index = program % blocks * BLOCK + tl.arange(0, BLOCK)
    present = index < cells
    x, gradient, out = x + problem * cells, gradient + problem * cells, out + problem * cells
    step, threshold = tl.load(steps + problem), tl.load(thresholds + problem)
    v, p = _cell(x, gradient, step, index, present)
    if FACES > 0:
        half_dt = tl.load(dts + problem) * 0.5
        gained, lost = tl.zeros_like(v), tl.zeros_like(v)
        for face in tl.static_range(FACES):
            near, is_near = _neighbour(index, present, face, depth, height, width, CIRCULAR)
            other, pressure = _cell(x, gradient, step, near, is_near)
            flow = half_dt * _inflow(v, p, other, pressure)
            gain = tl.maximum(flow, 0.0)
            if LIMITER:
                owed = tl.zeros_like(v)
                for far_face in tl.static_range(FACES):
                    far, is_far = _neighbour(
                        near, is_near, far_face, depth, height, width, CIRCULAR
                    )
                    third, far_pressure = _cell(x, gradient, step, far, is_far)
                    owed -= half_dt * tl.minimum(_inflow(other, pressure, third, far_pressure), 0.0)
                overdrawn = owed > tl.abs(other)
                gain *= tl.where(overdrawn, tl.abs(other) / tl.where(overdrawn, owed, 1.0), 1.0)
            gained += gain
            lost -= tl.minimum(flow, 0.0)
        kept = tl.abs(v) - lost
        if LIMITER:
            kept = tl.maximum(kept, 0.0)
        v = tl.where(v < 0, -(kept + gained), kept + gained)
    if NONNEG:
        v -= tl.minimum(v, threshold)
    else:
        v -= tl.minimum(tl.maximum(v, -threshold), threshold)
    tl.store(out + index, v, present)


def descend(
    x: Tensor,
    gradient: Tensor,
    step: Tensor,
    threshold: Tensor,
    dt: Tensor | None,
    nonneg: bool,
    limiter: bool,
    circular: bool,
) -> Tensor:
    """The Triton version of `ops.descend`."""
    shape = x.shape[step.ndim :]
    out = torch.empty_like(x, memory_format=torch.contiguous_format)
    # The numbers go in as tensors, so that float64 stays float64 and nothing waits for the device.
    inputs = (
        t.to(x.dtype).contiguous()
        for t in (x, gradient, step, threshold, step if dt is None else dt)
    )
    sizes, faces = (1,) * (3 - len(shape)) + shape, 0 if dt is None else 2 * len(shape)
    grid = (step.numel() * triton.cdiv(shape.numel(), BLOCK),)
    is_wide = shape.numel() >= WIDE_FROM
    descend_kernel[grid](*inputs, out, *sizes, faces, limiter, circular, nonneg, BLOCK, is_wide)
    return out
