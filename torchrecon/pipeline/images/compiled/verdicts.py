"""What a finished fit says of its first source: errors, shape and significance."""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import helper, inline
from torchrecon.pipeline.images.compiled.groups import Freedom, Local, Window, newton
from torchrecon.pipeline.images.compiled.stamps import Stamp
from torchrecon.pipeline.images.compiled.windows import Field
from torchrecon.pipeline.model.sources import (
    AMPLITUDE,
    AMPLITUDE_ERROR,
    DEPTH,
    HALF_PAIR,
    IS_EXTENDED,
    OWN_SHAPE,
    OWN_SHAPE_ERROR,
    SHAPE,
    SHEAR,
    SIGNIFICANCE,
    SIZE,
    STRETCH,
    USUAL_SHAPE,
    X,
    Y,
    Z,
)


class Verdict(NamedTuple):
    alone: float  # the χ² that it would explain with no neighbours
    boost: float  # the factor on that for the shot noise that it brings itself
    predicted_decrease: float  # the fall in cost if its shape were free
    length: float  # the logarithm of its length over the usual


@inline
def _unusual(source: np.ndarray, column: int) -> float:
    return source[OWN_SHAPE + column - SHAPE] - source[USUAL_SHAPE + column - SHAPE]


@inline
def _guess_pair(source: np.ndarray, stamp: Stamp) -> float:
    """Write where two points would make the source's own shape, and return its length."""
    stretch = _unusual(source, np.int64(STRETCH))
    shear = _unusual(source, np.int64(SHEAR))
    length = _unusual(source, np.int64(SIZE)) + math.hypot(stretch, shear)
    angle = math.atan2(shear, stretch) / 2
    z, y, x = 0.0, math.cos(angle), math.sin(angle)
    depth = _unusual(source, np.int64(DEPTH))
    if stamp.ndim == 3 and depth > length:
        z = 1.0
        y = 0.0
        x = 0.0
        length = depth
    half = math.sqrt(min(max(math.exp(2 * length) - 1, 0.01), 4.0))
    source[HALF_PAIR] = half * z * stamp.widths[0]
    source[HALF_PAIR + 1] = half * y * stamp.widths[1]
    source[HALF_PAIR + 2] = half * x * stamp.widths[2]
    return length


@helper
def assess(
    group: np.ndarray, local: Local, window: Window, field: Field, stamp: Stamp, freedom: Freedom
) -> Verdict:
    """Write the first source's errors, own shape and significance."""
    source = group[0]
    count = len(freedom.columns)
    held = newton(group, local, freedom, 1e-9, np.int64(1 + stamp.ndim))[0]
    was_extended = source[IS_EXTENDED]
    source[IS_EXTENDED] = 1
    free, predicted_decrease = newton(group, local, freedom, 1e-9, count)
    source[IS_EXTENDED] = was_extended
    for i in range(count):
        column = freedom.columns[i]
        if column < SHAPE:
            source[AMPLITUDE_ERROR + column] = math.sqrt(held[1 + i, i])
            continue
        mode = column - SHAPE
        source[OWN_SHAPE + mode] = source[column] + min(max(free[0, i], -0.5), 0.5)
        source[OWN_SHAPE_ERROR + mode] = math.sqrt(free[1 + i, i])
        offset = source[column] - source[USUAL_SHAPE + mode]
        spread = freedom.spreads[int(was_extended), mode]
        predicted_decrease += (offset / spread) ** 2 - (offset / freedom.spreads[1, mode]) ** 2
    shape = field.residual.shape
    gain = field.variance.gain
    z = min(max(round(source[Z]), 0), shape[0] - 1)
    y = min(max(round(source[Y]), 0), shape[1] - 1)
    x = min(max(round(source[X]), 0), shape[2] - 1)
    quiet = max(
        field.variance.least, field.variance.base + field.variance.slope * field.background[z, y, x]
    )
    strength = lighter = bare = 1e-30
    for i in range(len(window.root)):
        signal = source[AMPLITUDE] * local.image[i]
        root = window.root[i]
        # Poisson's likelihood ratio is close to χ² with a third of the source's own variance.
        shot = gain * max(signal / root, 0.0)
        strength += signal * signal
        lighter += signal * signal / (1 - 2 / 3 * min(shot * root * root, 1.0))
        bare += (signal / root) ** 2 / (field.excess_variance[z, y, x] * quiet + shot / 3)
    source[SIGNIFICANCE] = math.sqrt(bare)
    excess = max(source[SIZE] - source[USUAL_SHAPE], 0.0) * was_extended
    alone = min(lighter, bare * math.exp(-field.width_power * excess))
    return Verdict(alone, lighter / strength, predicted_decrease, _guess_pair(source, stamp))
