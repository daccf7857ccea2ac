"""What a finished fit says of its first source: errors, shape and significance."""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.gauss_newton import factorize, solve, standard_error
from torchrecon.ops.cpu.group_model import COLUMN, ROOT_WEIGHT, STEP, Workspace
from torchrecon.ops.cpu.runtime import compact, inline
from torchrecon.ops.cpu.simd import constant, fma, if_greater, lanes, larger, load, smaller, total
from torchrecon.ops.point_sources import (
    AMPLITUDE,
    DEPTH,
    MODES,
    SHAPE,
    SHAPE_MEAN,
    SHAPE_SPREAD,
    SHEAR,
    SIZE,
    STRETCH,
    PsfTable,
)
from torchrecon.pipeline.model.sources import (
    AMPLITUDE_ERROR,
    HALF_PAIR,
    IS_EXTENDED,
    OWN_SHAPE,
    OWN_SHAPE_ERROR,
    SIGNIFICANCE,
)

# The rows of the spreads of the shapes' prior.
POINT, EXTENDED = range(2)
# One linear step says no more of a shape than this.
_LONGEST_STEP = 0.5


class Surroundings(NamedTuple):
    """The noise at a source."""

    variance: float  # without any source
    gain: float  # the variance that a unit of light adds
    # A source n times too wide needs n to this power more χ²: the noise is known at the PSF's
    # scale only, and a background has more at any larger one.
    width_power: float


class Assessment(NamedTuple):
    """Of the first source of a group."""

    alone: float  # the χ² that it would explain with no neighbours
    shot_factor: float  # on a χ², for the shot noise that the source itself brings
    predicted_decrease: float  # of the cost, if its shape were free
    length: float  # the logarithm of its length over the usual


@inline
def _unusual(source: np.ndarray, column: int) -> float:
    return source[OWN_SHAPE + column - SHAPE] - source[SHAPE_MEAN + column - SHAPE]


@inline
def _guess_pair(source: np.ndarray, psf: PsfTable) -> float:
    """Write where two points would make the source's own shape, and return its length."""
    stretch = _unusual(source, STRETCH)
    shear = _unusual(source, SHEAR)
    slant = math.sqrt(stretch * stretch + shear * shear)
    length = _unusual(source, SIZE) + slant
    # The long axis lies at half the angle of (stretch, shear).
    cosine = stretch / slant if slant else 1.0
    direction = 0.0, math.sqrt((1 + cosine) / 2), math.copysign(math.sqrt((1 - cosine) / 2), shear)
    if psf.ndim == 3 and _unusual(source, DEPTH) > length:
        direction = 1.0, 0.0, 0.0
        length = _unusual(source, DEPTH)
    half = math.sqrt(min(max(math.exp(2 * length) - 1, 0.01), 4.0))
    for axis in range(3):
        source[HALF_PAIR + axis] = half * direction[axis] * psf.widths[axis]
    return length


@inline
def _free_the_shape(
    work: Workspace, group: np.ndarray, count: int, first: int, spreads: np.ndarray
) -> float:
    """Write the shape that the first source takes if it may be extended, and return the gain."""
    source = group[0]
    decrease = 0.0
    for mode in range(MODES):
        offset = source[SHAPE + mode] - source[SHAPE_MEAN + mode]
        decrease += (offset / source[SHAPE_SPREAD + mode]) ** 2
        source[SHAPE_SPREAD + mode] = spreads[EXTENDED, mode]
        decrease -= (offset / source[SHAPE_SPREAD + mode]) ** 2
    decrease += factorize(work, group, count, 0.0)
    solve(work, count, first)
    for unknown in range(first, count):
        mode = work.unknowns[unknown, COLUMN] - SHAPE
        step = min(max(work.vectors[STEP, unknown], -_LONGEST_STEP), _LONGEST_STEP)
        source[OWN_SHAPE + mode] = source[SHAPE + mode] + step
        source[OWN_SHAPE_ERROR + mode] = standard_error(work, count, unknown)
    return decrease


@inline
def _strengths(
    work: Workspace, length: int, row: int, amplitude: float, around: Surroundings
) -> tuple[float, float, float]:
    """The χ² of a source: under the fit's weights, less most of its shot noise, and on bare noise.

    Poisson's likelihood ratio is close to χ² with a third of the source's own variance.
    """
    window = work.window
    zero, one = constant(window, 0), constant(window, 1)
    fitted = lighter = bare = zero
    for i in range(0, length, lanes(window)):
        root = load(window, ROOT_WEIGHT * window.shape[1] + i)
        signal = constant(window, amplitude) * load(work.jacobian, row * length + i)
        light = if_greater(root, zero, signal / root, zero)
        shot = constant(window, around.gain) * larger(light, zero)
        shot_share = smaller(shot * root * root, one)
        fitted = fma(signal, signal, fitted)
        lighter = lighter + signal * signal / fma(constant(window, -2 / 3), shot_share, one)
        variance = fma(constant(window, 1 / 3), shot, constant(window, around.variance))
        bare = bare + light * light / variance
    return total(fitted) + 1e-30, total(lighter) + 1e-30, total(bare) + 1e-30


@compact
def assess(
    work: Workspace,
    psf: PsfTable,
    group: np.ndarray,
    count: int,
    length: int,
    spreads: np.ndarray,
    around: Surroundings,
) -> Assessment:
    """Write the first source's errors, own shape and significance.

    The last fit had `count` unknowns, all of that source's modes among them.
    """
    source = group[0]
    # An image's or a volume's source has as many modes as it has an amplitude and coordinates.
    first_mode = count - (1 + psf.ndim)
    first = first_mode - (1 + psf.ndim)
    factorize(work, group, count, 0.0)
    for unknown in range(first, first_mode):
        column = work.unknowns[unknown, COLUMN]  # the errors lie in the order of their columns
        source[AMPLITUDE_ERROR + column] = standard_error(work, count, unknown)
    predicted_decrease = _free_the_shape(work, group, count, first_mode, spreads)
    fitted, lighter, bare = _strengths(work, length, first, source[AMPLITUDE], around)
    source[SIGNIFICANCE] = math.sqrt(bare)
    if source[IS_EXTENDED]:
        bare *= math.exp(-around.width_power * max(source[SIZE] - source[SHAPE_MEAN], 0.0))
    alone = min(lighter, bare)
    return Assessment(alone, lighter / fitted, predicted_decrease, _guess_pair(source, psf))
