"""The passes over memory that make up an iteration, on one thread or several.

A sweep works on independent strips, so threads meet only between sweeps. A separable
convolution is part of the sweeps. Without its `bands`, they leave both convolutions to the caller:
Ax comes in `HALFWAY`, Az − b is left there, and Aᵀ of that comes in `GRADIENT`.
"""

import numpy as np

from torchrecon.ops.cpu.bands import (
    ADJOINT,
    FORWARD,
    HEIGHT,
    Bands,
    mix_columns,
    mix_planes,
    mix_rows,
)
from torchrecon.ops.cpu.layout import (
    Layout,
    scratch_of,
    start_of,
    strip_count,
    strip_offset,
    tiles_in,
)
from torchrecon.ops.cpu.runtime import inline, inner, share
from torchrecon.ops.cpu.simd import (
    constant,
    flush_denormals,
    fma,
    lanes,
    load,
    restore_denormals,
    store,
    total,
)
from torchrecon.ops.cpu.update import (
    GRADIENT,
    RESIDUAL,
    Places,
    Switches,
    Update,
    in_slots,
    limit_strip,
    move_strip,
    shrink_strip,
)

# Workspace slots after those of `update`. The residual alternates between slots 9 and 10.
RESIDUALS, DATA, MASK, EXCESS, HALFWAY, DEEP = 9, 11, 12, 13, 14, 15
SLOTS = 16

# In the order of an iteration. RESUME is MEASURE from a stored residual.
UNBLUR_DEPTH, DESCEND, LIMIT, SHRINK, BLUR_DEPTH, MEASURE, RESUME = range(7)
# In a pipeline: the strips from one field to the next, and those that a thread needs beyond its
# own.
_LAG, _ROOM = 4, 22


@inner
def _residual_strip(
    work: np.ndarray,
    at: int,
    strip: int,
    current: int,
    fresh: bool,
    feedback: bool,
    momentum: float,
    on: Switches,
    layout: Layout,
) -> float:
    """Turn Ax in the scratch `strip` into Az − b, and return ‖Ax − y‖² over it.

    Az comes from the last two residuals, since A is linear. Unless `fresh`, both are stored.
    """
    residual = start_of(RESIDUALS + current, layout)
    previous = start_of(RESIDUALS + 1 - current, layout)
    data, mask, excess = start_of(DATA, layout), start_of(MASK, layout), start_of(EXCESS, layout)
    beta, squares = constant(work, momentum), constant(work, 0)
    for row in range(at, at + layout.rows * layout.pitch, layout.pitch):
        for i in range(row, row + layout.data_width, lanes(work)):
            if fresh:
                r = load(work, strip + i - at)
                if on.mask:
                    r = r * load(work, mask + i)
                r = r - load(work, data + i)
                store(work, residual + i, r)
            else:
                r = load(work, residual + i)
            squares = fma(r, r, squares)
            if feedback:
                store(work, excess + i, load(work, excess + i) - r)
            if on.momentum:
                r = fma(beta, r - load(work, previous + i), r)
            if on.bregman:
                r = r - load(work, excess + i)
            if on.mask:
                r = r * load(work, mask + i)
            store(work, strip + i - at, r)
    return total(squares)


@inner
def blur_strip(
    work: np.ndarray, target: int, scratch: int, source: int, plane: int, tile: int, bands: Bands
) -> None:
    """Make a strip of Ax from the field at `source`, in which the depth is already blurred."""
    layout = bands.layout
    rows = source + plane * layout.plane
    if layout.ndim > 1:
        mix_rows(work, scratch, rows, tile, HEIGHT, FORWARD, bands)
        rows = scratch
    mix_columns(work, target, rows, FORWARD, bands)


@inner
def _measure(
    work: np.ndarray,
    sums: np.ndarray,
    part: int,
    parts: int,
    current: int,
    fresh: bool,
    feedback: bool,
    update: Update,
    on: Switches,
    layout: Layout,
    bands: Bands | None,
) -> None:
    """Compute the residual, and take the adjoint along the last axis while it is in cache."""
    first, second = scratch_of(work, part, layout)
    tiles = tiles_in(layout.data_height, layout.rows)
    for strip in range(*share(layout.data_depth * tiles, part, parts)):
        plane, tile = divmod(strip, tiles)
        at = plane * layout.plane + tile * layout.rows * layout.pitch
        image = start_of(HALFWAY, layout) + at
        if bands is not None:
            image = second
            if fresh:
                source = start_of(DEEP if layout.ndim == 3 else current, layout)
                blur_strip(work, image, first, source, plane, tile, bands)
        sums[strip, RESIDUAL] = _residual_strip(
            work, at, image, current, fresh, feedback, update.momentum, on, layout
        )
        if bands is not None:
            target = start_of(HALFWAY if layout.ndim > 1 else GRADIENT, layout) + at
            mix_columns(work, target, image, ADJOINT, bands)


@inner
def unblur_strip(work: np.ndarray, target: int, source: int, strip: int, bands: Bands) -> None:
    """Finish a strip of the adjoint along the height."""
    layout = bands.layout
    plane, tile = divmod(strip, tiles_in(layout.height, layout.rows))
    mix_rows(work, target, source + plane * layout.plane, tile, HEIGHT, ADJOINT, bands)


@inline
def is_pipelined(parts: int, on: Switches, layout: Layout) -> bool:
    """Whether DESCEND does the work of LIMIT and SHRINK too; see `_pipeline`."""
    # With momentum, a thread would read the previous iterate where another has overwritten it.
    is_safe = parts == 1 or not on.momentum
    return (
        on.transport == 1
        and layout.ndim == 2
        and is_safe
        and strip_count(layout) >= _ROOM // 2 * parts
    )


@inner
def _pipeline(
    work: np.ndarray,
    sums: np.ndarray,
    part: int,
    parts: int,
    current: int,
    update: Update,
    on: Switches,
    bands: Bands,
) -> None:
    """Move, limit and shrink, each a strip behind the last; threads overlap by a strip.

    The five fields in between trail each other through one stretch of memory, so that each is
    written to lines that are still in cache.
    """
    layout = bands.layout
    begin, end = share(strip_count(layout), part, parts)
    size = layout.rows * layout.pitch
    lag = _LAG * size
    first = start_of(GRADIENT, layout) + (part + 1) * _ROOM * size - 2 * size
    places = Places(first, first - lag, first - 4 * lag, first - 2 * lag, -lag)
    for strip in range(begin - 1, end + 2):
        at = strip * size
        if 0 <= strip < strip_count(layout) and strip <= end:
            unblur_strip(work, places.gradient + at, start_of(HALFWAY, layout), strip, bands)
            move_strip(work, at, current, update, places, layout)
        elif strip <= end:
            for i in range(at, at + size, lanes(work)):
                store(work, places.moved + i, constant(work, 0))
        if strip >= begin:
            limit_strip(work, at - size, update, on.limiter, places, layout)
        if strip >= begin + 2:
            shrink_strip(
                work, at - 2 * size, at, current, sums[strip - 2], update, on, places, layout
            )


@inner
def _stage(
    work: np.ndarray,
    sums: np.ndarray,
    part: int,
    parts: int,
    sweep: int,
    current: int,
    update: Update,
    on: Switches,
    layout: Layout,
    bands: Bands | None,
) -> None:
    """One of DESCEND, LIMIT and SHRINK."""
    places = in_slots(layout)
    for strip in range(*share(strip_count(layout), part, parts)):
        at = strip_offset(strip, layout)
        slope = places.gradient + at
        if bands is not None:  # noqa: SIM102  (Numba drops a branch on None only if it stands alone)
            if sweep == DESCEND and layout.ndim > 1:
                slope = slope if on.transport else scratch_of(work, part, layout)[0]
                source = start_of(DEEP if layout.ndim == 3 else HALFWAY, layout)
                unblur_strip(work, slope, source, strip, bands)
        if sweep == LIMIT:
            limit_strip(work, at, update, on.limiter, places, layout)
        elif sweep == DESCEND and on.transport:
            move_strip(work, at, current, update, places, layout)
        else:
            shrink_strip(work, at, slope, current, sums[strip], update, on, places, layout)


@inner
def sweep_part(
    part: int,
    parts: int,
    sweep: int,
    work: np.ndarray,
    sums: np.ndarray,
    current: int,
    feedback: bool,
    update: Update,
    on: Switches,
    layout: Layout,
    bands: Bands | None,
) -> None:
    """Do one thread's share of a sweep; `current` is the slot of the iterate."""
    mode = flush_denormals()
    is_done = sweep in (MEASURE, RESUME)
    if is_done:
        _measure(
            work, sums, part, parts, current, sweep == MEASURE, feedback, update, on, layout, bands
        )
    elif bands is not None:
        is_done = sweep in (BLUR_DEPTH, UNBLUR_DEPTH) or is_pipelined(parts, on, layout)
        deep = start_of(DEEP, layout)
        if sweep == BLUR_DEPTH:
            begin, end = share(layout.height, part, parts)
            mix_planes(work, deep, start_of(current, layout), FORWARD, begin, end, bands)
        elif sweep == UNBLUR_DEPTH:
            begin, end = share(layout.data_height, part, parts)
            mix_planes(work, deep, start_of(HALFWAY, layout), ADJOINT, begin, end, bands)
        elif is_done:
            _pipeline(work, sums, part, parts, current, update, on, bands)
    if not is_done:
        _stage(work, sums, part, parts, sweep, current, update, on, layout, bands)
    restore_denormals(mode)
