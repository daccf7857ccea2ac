"""A group of point sources on a window of samples: its residual, and its normal equations.

A window is a packed list of samples, so every vector is full whatever the window's outline and
however many axes the data have.
"""

from typing import Any, NamedTuple

import numpy as np

from torchrecon.ops.cpu.normal_equations import TILE, inner_products
from torchrecon.ops.cpu.psf_lookup import Lookups, Warp, locate, look_up, new_lookups, warp_of
from torchrecon.ops.cpu.runtime import compact, helper, inline
from torchrecon.ops.cpu.simd import (
    aligned_empty,
    aligned_zeros,
    constant,
    fma,
    lanes,
    load,
    spread,
    store,
    total,
)
from torchrecon.ops.point_sources import (
    AMPLITUDE,
    DEPTH,
    PARAMETERS,
    SHAPE,
    SHAPE_MEAN,
    SHAPE_SPREAD,
    SHEAR,
    SIZE,
    STRETCH,
    PsfTable,
    X,
    Y,
    Z,
)

# The rows of a window. Data, model and residual are all times the root of the weight.
AT_Z, AT_Y, AT_X, ROOT_WEIGHT, DATA, MODEL, RESIDUAL = range(7)
_WINDOW_ROWS = 7
# The columns of the list of unknowns.
SOURCE, COLUMN = range(2)
# The rows of `Workspace.vectors`.
STEP, PIVOTS, SCRATCH = range(3)


class Workspace(NamedTuple):
    """A window, and the arrays that a fit on it works in."""

    window: np.ndarray  # (rows, capacity)
    jacobian: np.ndarray  # flat: a row for each unknown, and then the residual
    unknowns: np.ndarray  # (count, source and column); the first source's come last
    normal: np.ndarray  # of the data alone
    factors: np.ndarray  # of the normal equations with the priors and the damping
    vectors: np.ndarray
    previous: np.ndarray  # (sources, PARAMETERS), before the last step
    lookups: Lookups


@helper
def new_workspace(samples: int, sources: int, like: np.ndarray) -> Workspace:
    """For windows and groups up to these sizes, in the dtype of the flat array `like`."""
    size = lanes(like)
    # An odd count of vectors keeps the rows from competing for the same cache lines.
    capacity = ((samples // size + 2) | 1) * size
    rows = PARAMETERS * sources + TILE
    width = ((rows // size + 1) | 1) * size
    return Workspace(
        aligned_zeros(_WINDOW_ROWS * capacity, like).reshape(_WINDOW_ROWS, capacity),
        aligned_empty(rows * capacity, like),
        np.empty((rows, 2), np.int64),
        aligned_zeros(rows * width, like).reshape(rows, width),
        aligned_zeros(rows * width, like).reshape(rows, width),
        aligned_zeros(3 * width, like).reshape(3, width),
        np.empty((sources, PARAMETERS)),
        new_lookups(capacity, like),
    )


@inline
def close_window(work: Workspace, samples: int) -> int:
    """Pad a window of so many samples to whole vectors, and return its new length."""
    window = work.window
    for row in range(_WINDOW_ROWS):
        store(window, row * window.shape[1] + samples, constant(window, 0))
    return (samples + lanes(window) - 1) & -lanes(window)


@inline
def prior(source: np.ndarray, column: int) -> tuple[float, float]:
    """The precision of a parameter's prior, and how far the source lies from its mean."""
    if column < SHAPE:
        return 0.0, 0.0
    deviation = source[SHAPE_SPREAD + column - SHAPE]
    return 1 / (deviation * deviation), source[column] - source[SHAPE_MEAN + column - SHAPE]


@inline
def _is_fitted(source: np.ndarray, column: int, ndim: int) -> bool:
    if column < SHAPE:
        return column == AMPLITUDE or column >= SHAPE - ndim
    exists = column == SIZE or (ndim > 1 and column - SHAPE <= ndim)
    return exists and source[SHAPE_SPREAD + column - SHAPE] > 0


@inline
def _offsets(window: np.ndarray, row: int, i: int, position: float) -> object:
    """From a source to the samples. Its whole part goes first, so that float32 loses no digit."""
    whole = np.float64(np.int64(position))
    points = load(window, row * window.shape[1] + i)
    return points - constant(window, whole) - constant(window, position - whole)


@inline
def _in_table(
    window: np.ndarray, i: int, position: tuple[float, float, float], warp: Warp
) -> tuple[Any, Any, Any, Any, Any]:
    """From a source to the samples: along z, y and x in table points, and y and x in samples."""
    dy = _offsets(window, AT_Y, i, position[1])
    dx = _offsets(window, AT_X, i, position[2])
    uz = constant(window, warp.zz) * _offsets(window, AT_Z, i, position[0])
    uy = fma(constant(window, warp.yy), dy, constant(window, warp.yx) * dx)
    ux = fma(constant(window, warp.xy), dy, constant(window, warp.xx) * dx)
    return uz, uy, ux, dy, dx


@inline
def _differentiate(
    work: Workspace, psf: PsfTable, source: np.ndarray, length: int, first_row: int
) -> None:
    """Add a source to the model, and write its rows of the Jacobian."""
    window = work.window
    jacobian = work.jacobian
    capacity = window.shape[1]
    warp = warp_of(source, psf)
    zz, yy, xx = constant(window, warp.zz), constant(window, warp.yy), constant(window, warp.xx)
    yx, xy = constant(window, warp.yx), constant(window, warp.xy)
    aspect = psf.widths[1] / psf.widths[2]
    shear_y, shear_x = constant(window, warp.yy * aspect), constant(window, warp.xx / aspect)
    thinning = constant(window, 2 * source[SHEAR] / (1 - source[SHEAR] ** 2))
    planar = constant(window, min(psf.ndim, 2))
    height = constant(window, warp.height)
    amplitude = constant(window, source[AMPLITUDE])
    negated = constant(window, -source[AMPLITUDE])
    ndim = psf.ndim
    has_size = _is_fitted(source, SIZE, ndim)
    has_stretch = _is_fitted(source, STRETCH, ndim)
    has_shear = _is_fitted(source, SHEAR, ndim)
    has_depth = _is_fitted(source, DEPTH, ndim)
    position = source[Z], source[Y], source[X]
    for i in range(0, length, lanes(window)):
        uz, uy, ux, _, _ = _in_table(window, i, position, warp)
        locate(psf, uz, uy, ux, work.lookups, i)
    for i in range(0, length, lanes(window)):
        value, by_z, by_y, by_x = look_up(psf, work.lookups, i)
        unit = height * load(window, ROOT_WEIGHT * capacity + i)
        gain = negated * unit
        model = MODEL * capacity + i
        store(window, model, fma(amplitude, unit * value, load(window, model)))
        at = first_row * length + i
        store(jacobian, at, unit * value)
        if ndim > 2:
            at += length
            store(jacobian, at, gain * by_z * zz)
        if ndim > 1:
            at += length
            store(jacobian, at, gain * fma(by_y, yy, by_x * xy))
        at += length
        store(jacobian, at, gain * fma(by_y, yx, by_x * xx))
        if not (has_size or has_stretch or has_shear or has_depth):
            continue
        uz, uy, ux, dy, dx = _in_table(window, i, position, warp)
        if has_size:
            at += length
            store(jacobian, at, gain * fma(by_y, uy, fma(by_x, ux, planar * value)))
        if has_stretch:
            at += length
            store(jacobian, at, gain * (by_y * uy - by_x * ux))
        if has_shear:
            at += length
            sheared = fma(by_y * shear_y, dx, by_x * shear_x * dy)
            store(jacobian, at, gain * fma(thinning, value, sheared))
        if has_depth:
            store(jacobian, at + length, gain * fma(by_z, uz, value))


@inline
def _prior_cost(work: Workspace, group: np.ndarray, count: int) -> float:
    cost = 0.0
    for i in range(count):
        precision, offset = prior(group[work.unknowns[i, SOURCE]], work.unknowns[i, COLUMN])
        cost += precision * offset * offset
    return cost


@compact
def linearize(
    work: Workspace, psf: PsfTable, group: np.ndarray, size: int, length: int, has_data: bool
) -> tuple[float, int]:
    """Write the residual and the Jacobian of the first `size` sources.

    Without `has_data`, the window holds the group's residual, and the data follow from that.
    Returns the cost and the count of unknowns.
    """
    window = work.window
    capacity = window.shape[1]
    for i in range(0, length, lanes(window)):
        store(window, MODEL * capacity + i, constant(window, 0))
    count = 0
    for k in range(size - 1, -1, -1):
        source = group[k]
        _differentiate(work, psf, source, length, count)
        for column in range(PARAMETERS):
            if _is_fitted(source, column, psf.ndim):
                work.unknowns[count, SOURCE] = k
                work.unknowns[count, COLUMN] = column
                count += 1
    squares = constant(window, 0)
    for i in range(0, length, lanes(window)):
        model = load(window, MODEL * capacity + i)
        if has_data:
            residual = load(window, DATA * capacity + i) - model
            store(window, RESIDUAL * capacity + i, residual)
        else:
            residual = load(window, RESIDUAL * capacity + i)
            store(window, DATA * capacity + i, residual + model)
        store(work.jacobian, count * length + i, residual)
        squares = fma(residual, residual, squares)
    return total(squares) + _prior_cost(work, group, count), count


@compact
def form_normal_equations(work: Workspace, count: int, length: int) -> None:
    """After `linearize`."""
    inner_products(work.jacobian, count + 1, length, work.normal)


@inline
def extrapolate(work: Workspace, group: np.ndarray, count: int, length: int) -> float:
    """Let the residual and the normal equations follow the last step linearly. Returns the cost."""
    window = work.window
    normal = work.normal
    step = work.vectors[STEP]
    squares = constant(window, 0)
    for i in range(0, length, lanes(window)):
        change = constant(window, 0)
        for k in range(count):
            change = fma(spread(step, k), load(work.jacobian, k * length + i), change)
        residual = load(window, RESIDUAL * window.shape[1] + i) - change
        store(window, RESIDUAL * window.shape[1] + i, residual)
        squares = fma(residual, residual, squares)
    # All slopes but that by the amplitude are in proportion to it.
    scales = work.vectors[SCRATCH]
    last = np.uint64(count)
    for i in range(last):
        k = work.unknowns[i, SOURCE]
        growth = group[k, AMPLITUDE] / work.previous[k, AMPLITUDE]
        scales[i] = 1 if work.unknowns[i, COLUMN] == AMPLITUDE else growth
    for i in range(last):
        descent = normal[i, last] - normal[i, i] * step[i]
        normal[i, i] *= scales[i] ** 2
        for j in range(i + np.uint64(1), last):
            descent -= normal[i, j] * step[j]
            normal[j, last] -= normal[i, j] * step[i]
            normal[i, j] *= scales[i] * scales[j]
        normal[i, last] = descent * scales[i]
    return total(squares) + _prior_cost(work, group, count)
