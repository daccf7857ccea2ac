"""The two halves of an iteration as ops of their own, for runs that are not fused whole."""

import numpy as np
import torch
from torch import Tensor

from torchrecon.ops.cpu.bands import ADJOINT, FORWARD, Bands, mix_columns, mix_planes
from torchrecon.ops.cpu.layout import (
    Layout,
    as_volumes,
    copy_in,
    copy_out,
    plan_layout,
    scratch_of,
    start_of,
    strip_count,
    strip_offset,
    tiles_in,
    workspaces,
)
from torchrecon.ops.cpu.parallel import in_parallel, team
from torchrecon.ops.cpu.runtime import inner, kernel, share, view
from torchrecon.ops.cpu.sweeps import blur_strip, unblur_strip
from torchrecon.ops.cpu.update import (
    FLOWS,
    GRADIENT,
    Switches,
    Update,
    in_slots,
    limit_strip,
    move_strip,
    shrink_strip,
)

_SOURCE, _HALFWAY, _TARGET = range(3)


@inner
def _convolve_part(
    part: int, parts: int, stage: int, direction: int, work: np.ndarray, bands: Bands
) -> None:
    layout = bands.layout
    tiles = tiles_in(layout.data_height, layout.rows)
    source = start_of(_SOURCE, layout)
    halfway = start_of(_HALFWAY, layout)
    target = start_of(_TARGET, layout)
    if stage == 1:
        rows = layout.height if direction == FORWARD else layout.data_height
        begin, end = share(rows, part, parts)
        planes = (halfway, source) if direction == FORWARD else (source, halfway)
        mix_planes(work, planes[0], planes[1], direction, begin, end, bands)
    elif direction == ADJOINT and stage == 2:
        for strip in range(*share(strip_count(layout), part, parts)):
            unblur_strip(
                work,
                target + strip_offset(strip, layout),
                source if layout.ndim == 3 else halfway,
                strip,
                bands,
            )
    else:
        for strip in range(*share(layout.data_depth * tiles, part, parts)):
            plane, tile = divmod(strip, tiles)
            at = plane * layout.plane + tile * layout.rows * layout.pitch
            if direction == FORWARD:
                scratch = scratch_of(work, part, layout)[0]
                blur_strip(
                    work,
                    target + at,
                    scratch,
                    halfway if layout.ndim == 3 else source,
                    plane,
                    tile,
                    bands,
                )
            else:
                mix_columns(
                    work,
                    (halfway if layout.ndim > 1 else target) + at,
                    source + at,
                    direction,
                    bands,
                )


@inner
def _convolve_problems(
    part: int,
    parts: int,
    works: np.ndarray,
    threads: int,
    x: np.ndarray,
    out: np.ndarray,
    direction: int,
    bands: Bands,
) -> None:
    work, ndim = works[part], bands.layout.ndim
    needed = (direction == ADJOINT, ndim == 3, direction == FORWARD or ndim > 1)
    for problem in range(part, len(x), parts):
        copy_in(work, _SOURCE, x[problem], bands.layout)
        for stage in range(3):
            if needed[stage]:
                in_parallel(_convolve_part, threads, (stage, direction, work, bands))
        copy_out(work, _TARGET, out[problem], bands.layout)


@kernel
def _convolve(
    works: np.ndarray,
    threads: int,
    x: np.ndarray,
    out: np.ndarray,
    direction: int,
    tiles: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    layout: tuple[int, ...],
) -> None:
    bands = Bands(tiles, sources, weights, Layout(*layout))
    in_parallel(_convolve_problems, len(works), (works, threads, x, out, direction, bands))


def convolve(x: np.ndarray, bands: Bands, adjoint: bool) -> np.ndarray:
    """Apply a separable convolution or its adjoint to a contiguous array."""
    layout = bands.layout
    sizes = layout[1:4] if adjoint else layout[4:7]
    out = np.empty(x.shape[: -layout.ndim] + sizes[-layout.ndim :], x.dtype)
    source, target = as_volumes(x, layout.ndim), as_volumes(out, layout.ndim)
    with team(max(x.size, out.size)) as threads:
        room = workspaces(layout, _TARGET + 1, len(source), threads, source.dtype)
        _convolve(*room, source, target, ADJOINT if adjoint else FORWARD, *bands.unpacked())
    return out


@inner
def _descend_part(
    part: int,
    parts: int,
    stage: int,
    work: np.ndarray,
    sums: np.ndarray,
    update: Update,
    on: Switches,
    layout: Layout,
) -> None:
    places = in_slots(layout)
    for strip in range(*share(strip_count(layout), part, parts)):
        at = strip_offset(strip, layout)
        if stage == 0:
            move_strip(work, at, np.int64(0), update, places, layout)
        elif stage == 1:
            limit_strip(work, at, update, on.limiter, places, layout)
        else:
            shrink_strip(
                work, at, places.gradient + at, np.int64(0), sums, update, on, places, layout
            )


@inner
def _descend_problems(
    part: int,
    parts: int,
    works: np.ndarray,
    threads: int,
    fields: tuple[np.ndarray, ...],
    numbers: np.ndarray,
    sums: np.ndarray,
    on: Switches,
    layout: Layout,
) -> None:
    work, (x, gradient, out) = works[part], fields
    needed = (on.transport, on.transport, 1)
    for problem in range(part, len(x), parts):
        copy_in(work, 0, x[problem], layout)
        copy_in(work, GRADIENT, gradient[problem], layout)
        update = Update(
            numbers[0, problem], numbers[1, problem], numbers[2, problem], numbers[3, problem], 0.0
        )
        for stage in range(3):
            if needed[stage]:
                in_parallel(_descend_part, threads, (stage, work, sums, update, on, layout))
        copy_out(work, 1, out[problem], layout)


@kernel
def _descend(
    works: np.ndarray,
    threads: int,
    fields: tuple[np.ndarray, ...],
    numbers: np.ndarray,
    on: tuple[int, ...],
    layout: tuple[int, ...],
) -> None:
    unused_sums = np.empty(8)
    in_parallel(
        _descend_problems,
        len(works),
        (works, threads, fields, numbers, unused_sums, Switches(*on), Layout(*layout)),
    )


def descend(
    x: Tensor,
    gradient: Tensor,
    step: Tensor,
    threshold: Tensor,
    dt: Tensor | None,
    nonneg: bool,
    limiter: bool,
) -> Tensor:
    """The fused version of `ops.descend`."""
    ndim = x.ndim - step.ndim
    out = torch.empty_like(x, memory_format=torch.contiguous_format)
    fields = tuple(as_volumes(view(field), ndim) for field in (x, gradient, out))
    numbers = np.zeros((4, len(fields[0])))
    numbers[0], numbers[1] = view(step).ravel(), view(threshold).ravel()
    numbers[2] = -np.inf if nonneg else -numbers[1]
    if dt is not None:
        numbers[3] = view(dt).ravel()
    shape = tuple(x.shape[-ndim:])
    layout = plan_layout(shape, shape, x.element_size())
    on = (int(dt is not None), int(limiter), 0, 0, 0, 0)
    with team(x.numel()) as threads:
        room = workspaces(layout, FLOWS + ndim, len(fields[0]), threads, fields[0].dtype)
        _descend(*room, fields, numbers, on, tuple(layout))
    return out
