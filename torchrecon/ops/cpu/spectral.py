"""A real convolution in two or three dimensions by FFT, with any boundary and stride.

The first axis is cut into two overlapping halves, which become the real and the imaginary part of
one complex array: a real kernel keeps them apart. Three passes each stay in the cache. The first
transforms each row. The second transforms each column of vectors, multiplies by the kernel's
spectrum and transforms back. The third transforms the rows back, and adds them to the target.

Boundary and stride live in lists of where each row and sample stands in x and in y. The adjoint
reads and writes through the same lists the other way round.
"""

from typing import Any, NamedTuple

import numpy as np

from torchrecon.ops.cpu.butterflies import (
    across_lanes,
    back_across_lanes,
    load_complex,
    store_complex,
    swapped,
    times,
    transform,
    transform_back,
)
from torchrecon.ops.cpu.layout import Layout, aligned_rows, as_volumes, spread_over
from torchrecon.ops.cpu.parallel import in_parallel, team
from torchrecon.ops.cpu.runtime import compact, inline, inner, kernel, share
from torchrecon.ops.cpu.simd import flush_denormals, lanes, restore_denormals
from torchrecon.ops.cpu.spectral_plan import (
    DATA,
    IS_FIRST,
    PLACE,
    PLACES,
    PLANE,
    ROW,
    UNKNOWN,
    Sizes,
    Spectrum,
)


class Array(NamedTuple):
    """Where one side's samples lie in a flat array."""

    side: int
    start: int
    plane: int  # from one plane to the next
    pitch: int  # from one row to the next
    width: int


@inline
def _scratch(room: int, part: int, sizes: Sizes, size: int) -> tuple[int, int]:
    """Where a thread's row starts: as complex vectors, and as two real rows."""
    row = 2 * size * sizes.vectors
    start = room + sizes.vectors * sizes.pitch + 2 * part * row
    return start, start + row


@inner
def _read_row(source: np.ndarray, at: int, samples: np.ndarray, out: np.ndarray) -> None:
    run, target = source[at + samples[1] :], out[samples[0] :]
    for i in range(samples[2]):
        target[i] = run[i]
    for k in range(4, 4 + 2 * samples[3], 2):
        out[np.uint64(samples[k])] = source[np.uint64(at + samples[k + 1])]


@inner
def _add_row(row: np.ndarray, samples: np.ndarray, target: np.ndarray, at: int) -> None:
    run, out = row[samples[0] :], target[at + samples[1] :]
    for i in range(samples[2]):
        out[i] += run[i]
    for k in range(4, 4 + 2 * samples[3], 2):
        target[np.uint64(at + samples[k + 1])] += row[np.uint64(samples[k])]


@inner
def _clear(values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = 0


@compact
def _into_columns(work: np.ndarray, line: int, at: int, plan: Spectrum) -> None:
    """Finish the transform of a row, and lay its vectors out in the columns."""
    table, sizes, size = plan.table, plan.sizes, lanes(work)
    for m in range(sizes.vectors):
        twiddle = load_complex(table, sizes.lane_twiddles + 2 * size * m, size)
        turned = times(load_complex(work, line + 2 * size * m, size), twiddle)
        store_complex(
            work, at + m * sizes.pitch, size, across_lanes(turned, table, sizes.lane_table)
        )


@compact
def _from_columns(work: np.ndarray, line: int, at: int, plan: Spectrum) -> None:
    """The adjoint of `_into_columns`."""
    table, sizes, size = plan.table, plan.sizes, lanes(work)
    for m in range(sizes.vectors):
        twiddle = load_complex(table, sizes.lane_twiddles + 2 * size * m, size)
        value = swapped(load_complex(work, at + m * sizes.pitch, size))
        turned = times(back_across_lanes(value, table, sizes.lane_table), twiddle)
        store_complex(work, line + 2 * size * m, size, swapped(turned))


@compact
def _repack(work: np.ndarray, line: int, pair: int, vectors: int, to_line: bool) -> None:
    """Between two real rows and one of complex vectors."""
    size = lanes(work)
    for m in range(vectors):
        if to_line:
            value = load_complex(work, pair + size * m, size * vectors)
            store_complex(work, line + 2 * size * m, size, value)
        else:
            value = load_complex(work, line + 2 * size * m, size)
            store_complex(work, pair + size * m, size * vectors, value)


@inner
def _rows_in(
    part: int,
    parts: int,
    source: np.ndarray,
    array: Array,
    work: np.ndarray,
    room: int,
    plan: Spectrum,
) -> None:
    sizes, size = plan.sizes, lanes(work)
    line, pair = _scratch(room, part, sizes, size)
    width = size * sizes.vectors
    _clear(work[pair : pair + 2 * width])
    for number in range(*share(sizes.planes * sizes.rows, part, parts)):
        for half in range(2):
            row = plan.rows[array.side, number, half]
            out = work[pair + half * width : pair + (half + 1) * width]
            if row[ROW] < 0:
                _clear(out)
            else:
                at = array.start + row[PLANE] * array.plane + row[ROW] * array.pitch
                _read_row(source, at, plan.samples[array.side], out)
        _repack(work, line, pair, sizes.vectors, np.bool_(True))
        transform(work, (line, sizes.vectors, np.int64(1), sizes.vector_twiddles), plan.table)
        _into_columns(work, line, room + 2 * size * number, plan)


@compact
def _multiply(
    work: np.ndarray, at: int, table: np.ndarray, first: int, count: int, is_adjoint: bool
) -> None:
    size = lanes(work)
    apart = -size if is_adjoint else size  # with its parts swapped, it meets the conjugate
    at += size * is_adjoint
    for i in range(0, 2 * size * count, 2 * size):
        product = times(load_complex(work, at + i, apart), load_complex(table, first + i, size))
        store_complex(work, at + i, apart, product)


@inner
def _columns(
    part: int, parts: int, work: np.ndarray, room: int, is_adjoint: bool, plan: Spectrum
) -> None:
    table, sizes = plan.table, plan.sizes
    plane = 2 * lanes(work) * sizes.rows
    # In three dimensions each plane is finished while it is in the cache.
    together = sizes.planes if sizes.rows == 1 else 1
    for m in range(*share(sizes.vectors, part, parts)):
        column = room + m * sizes.pitch
        spectrum = sizes.spectrum + m * sizes.planes * plane
        transform(work, (column, sizes.planes, sizes.rows, sizes.plane_twiddles), table)
        for at in range(0, sizes.planes * plane, together * plane):
            line = column + at, sizes.rows, np.int64(1), sizes.row_twiddles
            transform(work, line, table)
            _multiply(work, column + at, table, spectrum + at, together * sizes.rows, is_adjoint)
            transform_back(work, line, table)
        transform_back(work, (column, sizes.planes, sizes.rows, sizes.plane_twiddles), table)


@inline
def _is_own(row: np.ndarray, part: int, parts: int) -> bool:
    """Each row of the target belongs to one thread, since several rows may add to it."""
    return row[ROW] >= 0 and row[PLACE] * parts // PLACES == part


@inner
def _rows_out(
    part: int,
    parts: int,
    target: np.ndarray,
    array: Array,
    work: np.ndarray,
    room: int,
    plan: Spectrum,
) -> None:
    sizes, size = plan.sizes, lanes(work)
    line, pair = _scratch(room, part, sizes, size)
    for number, rows in enumerate(plan.rows[array.side]):
        if not (_is_own(rows[0], part, parts) or _is_own(rows[1], part, parts)):
            continue
        _from_columns(work, line, room + 2 * size * number, plan)
        transform_back(work, (line, sizes.vectors, np.int64(1), sizes.vector_twiddles), plan.table)
        _repack(work, line, pair, sizes.vectors, np.bool_(False))
        for half, row in enumerate(rows):
            if _is_own(row, part, parts):
                at = array.start + row[PLANE] * array.plane + row[ROW] * array.pitch
                if row[IS_FIRST]:
                    _clear(target[at : at + array.width])
                own = work[pair + half * size * sizes.vectors :]
                _add_row(own, plan.samples[array.side], target, at)


@inner
def _pass(
    part: int,
    parts: int,
    number: int,
    flats: Any,
    arrays: Any,
    work: np.ndarray,
    room: int,
    plan: Spectrum,
) -> None:
    mode = flush_denormals()
    if number == 0:
        _rows_in(part, parts, flats[0], arrays[0], work, room, plan)
    elif number == 1:
        _columns(part, parts, work, room, arrays[0].side == DATA, plan)
    else:
        _rows_out(part, parts, flats[1], arrays[1], work, room, plan)
    restore_denormals(mode)


@inner
def convolve_between(
    flats: tuple[np.ndarray, np.ndarray],
    arrays: tuple[Array, Array],
    work: np.ndarray,
    room: int,
    threads: int,
    plan: Spectrum,
) -> None:
    """From the first array to the second. A row of x that no sample sees is left as it is."""
    for number in range(3):
        in_parallel(_pass, threads, (number, flats, arrays, work, room, plan))


@inner
def _convolve_problems(
    part: int,
    parts: int,
    works: np.ndarray,
    threads: int,
    x: np.ndarray,
    out: np.ndarray,
    side: int,
    plan: Spectrum,
) -> None:
    _, _, height, width = x.shape
    source = Array(side, np.int64(0), height * width, width, width)
    _, _, height, width = out.shape
    target = Array(1 - side, np.int64(0), height * width, width, width)
    for problem in range(*share(len(x), part, parts)):
        flats = x[problem].reshape(-1), out[problem].reshape(-1)
        convolve_between(flats, (source, target), works[part], np.int64(0), threads, plan)


@kernel
def _convolve(
    works: np.ndarray,
    threads: int,
    x: np.ndarray,
    out: np.ndarray,
    side: int,
    table: np.ndarray,
    rows: np.ndarray,
    samples: np.ndarray,
    sizes: tuple[int, ...],
    layout: tuple[int, ...],
) -> None:
    """Of (problems, depth, height, width) on one side, with a workspace for each that runs."""
    plan = Spectrum(table, rows, samples, Sizes(*sizes), Layout(*layout))
    in_parallel(_convolve_problems, len(works), (works, threads, x, out, side, plan))


def convolve(x: np.ndarray, plan: Spectrum, adjoint: bool) -> np.ndarray:
    """Apply a convolution or its adjoint to a contiguous array."""
    layout = plan.layout
    shape = layout[1:4] if adjoint else layout[4:7]
    out = np.zeros(x.shape[: -layout.ndim] + shape[-layout.ndim :], x.dtype)
    source = as_volumes(x, layout.ndim)
    with team(max(x.size, out.size)) as threads:
        count, threads = spread_over(len(source), threads, layout)
        works = aligned_rows(count, plan.room(threads), x.dtype, np.empty)
        side = DATA if adjoint else UNKNOWN
        _convolve(works, threads, source, as_volumes(out, layout.ndim), side, *plan.unpacked())
    return out
