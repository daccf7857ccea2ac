"""The CPU version of `ops.gauss_newton`. Other kernels may call `fit` on a window of their own."""

import math

import numpy as np
from torch import Tensor

from torchrecon.ops import gauss_newton_limits as limits
from torchrecon.ops.cpu import normal_equations
from torchrecon.ops.cpu.group_model import (
    AT_Z,
    COLUMN,
    DATA,
    PIVOTS,
    RESIDUAL,
    ROOT_WEIGHT,
    SCRATCH,
    SOURCE,
    STEP,
    Workspace,
    close_window,
    extrapolate,
    form_normal_equations,
    linearize,
    new_workspace,
    prior,
)
from torchrecon.ops.cpu.psf_lookup import squared_distance
from torchrecon.ops.cpu.runtime import compact, inline, kernel, view
from torchrecon.ops.point_sources import (
    AMPLITUDE,
    LARGEST,
    LEAST,
    PARAMETERS,
    POSITION,
    SHAPE,
    SHAPE_MEAN,
    SHEAR,
    STRETCH,
    PsfTable,
)
from torchrecon.ops.threads import for_each

# The groups that a thread takes at a time.
_SHARE = 32

# A fit may still gain this many times the decrease that it predicts, and this much more.
_OPTIMISM = 3.0
_SLACK = 2.0


@compact
def factorize(work: Workspace, group: np.ndarray, count: int, damping: float) -> float:
    """Factorize the normal equations with the group's priors. Returns the predicted decrease."""
    factors = work.factors
    pivots = work.vectors[PIVOTS]
    normal_equations.copy_upper(work.normal, count, factors)
    for i in range(np.uint64(count)):
        precision, offset = prior(group[work.unknowns[i, SOURCE]], work.unknowns[i, COLUMN])
        own = factors[i, i]
        factors[i, i] = own * (1 + damping + limits.RIDGE) + precision
        factors[i, np.uint64(count)] -= precision * offset
        pivots[i] = max(limits.RIDGE * own, 1e-30)
    return normal_equations.factorize(factors, count, pivots)


@inline
def solve(work: Workspace, count: int, first: int) -> None:
    """After `factorize`, write the step of the unknowns from `first` on."""
    normal_equations.solve(work.factors, count, work.vectors[PIVOTS], first, work.vectors[STEP])


@inline
def standard_error(work: Workspace, count: int, unknown: int) -> float:
    """Of an unknown, after `factorize`."""
    pivots, scratch = work.vectors[PIVOTS], work.vectors[SCRATCH]
    return math.sqrt(normal_equations.variance(work.factors, count, pivots, unknown, scratch))


@inline
def _clamped(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inline
def _move(
    source: np.ndarray, column: int, step: float, growth: float, psf: PsfTable, bounds: np.ndarray
) -> float:
    """Take a step of a position or a mode that is kept short and within bounds.

    Returns about how far the result lies from the linear model, in the step's units.
    """
    before = source[column]
    if column < SHAPE:
        axis = column - POSITION
        unit = psf.widths[axis]
        longest = limits.LONGEST_MOVE * unit
        low, high = bounds[axis, LEAST], bounds[axis, LARGEST]
        wanted = step / growth
    else:
        unit = 1.0
        longest = limits.LONGEST_RESHAPING
        mean = source[SHAPE_MEAN + column - SHAPE]
        low, high = mean - limits.MOST_NARROWING, mean + limits.MOST_WIDENING
        if STRETCH <= column <= SHEAR:
            low = max(mean - limits.MOST_SLANT_CHANGE, -limits.MOST_SLANT)
            high = min(mean + limits.MOST_SLANT_CHANGE, limits.MOST_SLANT)
        wanted = step
    source[column] = _clamped(before + _clamped(wanted, -longest, longest), low, high)
    moved = source[column] - before
    return abs(step - growth * moved) + abs(step * moved) / unit


@inline
def _take_step(
    work: Workspace, psf: PsfTable, group: np.ndarray, count: int, bounds: np.ndarray
) -> float:
    """Returns about the χ² by which the result differs from the linear model."""
    nonlinearity = 0.0
    growth = 1.0
    for i in range(count):
        source = group[work.unknowns[i, SOURCE]]
        column = work.unknowns[i, COLUMN]
        step = work.vectors[STEP, i]
        if column == AMPLITUDE:  # which comes first
            growth = max(1 + step / source[column], limits.LEAST_AMPLITUDE_SHARE)
            error = step - (growth - 1) * source[column]
            source[column] *= growth
        else:
            error = _move(source, column, step, growth, psf, bounds)
        if column >= SHAPE:
            nonlinearity += limits.NONLINEARITY * (step / limits.LINEAR_RESHAPING) ** 2
        nonlinearity += work.normal[i, i] * error * error
    return nonlinearity


@inline
def _closes_a_dipole(before: np.ndarray, after: np.ndarray, size: int, psf: PsfTable) -> bool:
    for k in range(size):
        for other in range(k):
            if after[k, AMPLITUDE] * after[other, AMPLITUDE] < 0:
                then = squared_distance(before[k], before[other], psf)
                if squared_distance(after[k], after[other], psf) < min(
                    then, limits.CLOSEST_DIPOLE**2
                ):
                    return True
    return False


@inline
def _copy_parameters(group: np.ndarray, size: int, out: np.ndarray) -> None:
    for k in range(size):
        for column in range(PARAMETERS):
            out[k, column] = group[k, column]


@compact
def fit(
    work: Workspace,
    psf: PsfTable,
    group: np.ndarray,
    size: int,
    length: int,
    has_data: bool,
    bounds: np.ndarray,
    steps: int,
    goal: float,
) -> tuple[float, float, int]:
    """Fit the first `size` sources in place, unless the cost will plainly stay above `goal`.

    Returns the last cost, the first, and the count of unknowns. The workspace is left with the
    residual and the normal equations of the result, which are extrapolated after a linear step.
    """
    cost, count = linearize(work, psf, group, size, length, has_data)
    form_normal_equations(work, count, length)
    first_cost = cost
    damping = limits.FIRST_DAMPING
    has_failed = False
    for _ in range(steps):
        predicted = factorize(work, group, count, damping)
        if predicted < limits.TOLERANCE or cost - _OPTIMISM * predicted - _SLACK > goal:
            break
        solve(work, count, 0)
        _copy_parameters(group, size, work.previous)
        is_linear = _take_step(work, psf, group, count, bounds) < limits.NONLINEARITY
        is_allowed = not _closes_a_dipole(work.previous, group, size, psf)
        if is_allowed and is_linear and not has_failed:
            return extrapolate(work, group, count, length), first_cost, count
        tried = linearize(work, psf, group, size, length, True)[0]
        has_failed = not (is_allowed and tried < cost)
        if has_failed:
            _copy_parameters(work.previous, size, group)
            damping = max(limits.ESCALATION * damping, limits.LEAST_RETRY_DAMPING)
        else:
            form_normal_equations(work, count, length)
            cost = tried
            damping *= limits.RELAXATION
    if has_failed:
        linearize(work, psf, group, size, length, True)
    return cost, first_cost, count


@kernel
def _fit_groups(
    psf: PsfTable,
    sources: np.ndarray,
    points: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    bounds: np.ndarray,
    steps: int,
    errors: np.ndarray,
    costs: np.ndarray,
    residuals: np.ndarray,
) -> None:
    samples = data.shape[1]
    work = new_workspace(samples, sources.shape[1], data[0])
    group = np.empty(sources.shape[1:])
    members = np.empty(sources.shape[1], np.int64)
    for number in range(len(sources)):
        size = 0
        for k in range(sources.shape[1]):
            members[size] = k
            for column in range(sources.shape[2]):
                group[size, column] = sources[number, k, column]
            size += sources[number, k, AMPLITUDE] != 0
        for i in range(samples):
            for axis in range(3):
                work.window[AT_Z + axis, i] = points[number, i, axis]
            work.window[ROOT_WEIGHT, i] = root = math.sqrt(weights[number, i])
            work.window[DATA, i] = root * data[number, i]
        length = close_window(work, samples)
        if steps:
            fit(work, psf, group, size, length, True, bounds, steps, math.inf)
        costs[number], count = linearize(work, psf, group, size, length, True)
        for i in range(samples):
            root = work.window[ROOT_WEIGHT, i]
            residuals[number, i] = work.window[RESIDUAL, i] / root if root else 0
        form_normal_equations(work, count, length)
        factorize(work, group, count, 0.0)
        for i in range(count):
            k, column = work.unknowns[i, SOURCE], work.unknowns[i, COLUMN]
            sources[number, members[k], column] = group[k, column]
            errors[number, members[k], column] = standard_error(work, count, i)


def fit_each_group(
    psf: PsfTable,
    sources: Tensor,
    points: Tensor,
    data: Tensor,
    weights: Tensor,
    bounds: Tensor,
    steps: int,
) -> tuple[np.ndarray, ...]:
    """The fields of a `GroupFit`."""
    fitted = view(sources).astype(np.float64)
    table = psf._replace(values=view(psf.values.to(data.dtype)))
    windows = [view(each.to(data.dtype)) for each in (points, data, weights)]
    errors = np.zeros((*fitted.shape[:2], PARAMETERS))
    results = errors, np.empty(len(fitted)), np.empty_like(view(data))
    settings = view(bounds.double()), int(steps)

    def fit_some(first: int) -> None:
        some = slice(first, first + _SHARE)
        inputs = (each[some] for each in (fitted, *windows))
        _fit_groups(table, *inputs, *settings, *(each[some] for each in results))

    for_each(fit_some, range(0, len(fitted), _SHARE))
    return fitted, *results
