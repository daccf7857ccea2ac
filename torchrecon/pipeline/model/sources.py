"""The table of one frame's sources while they are being fitted.

Inside the pipeline every frame has three axes, the leading ones of length 1 where the data has
fewer. The first columns are those of `ops.point_sources`, which also defines the modes of a shape.
"""

import enum
from typing import Any

import numpy as np

from torchrecon.ops.cpu.runtime import helper, inline, kernel
from torchrecon.ops.cpu.simd import lanes, load, store
from torchrecon.ops.point_sources import AMPLITUDE, POSITION, SHAPE, SHAPE_MEAN

MODES = ("size", "stretch", "shear", "depth")
# What each mode adds to the logarithm of the width along z, y and x.
_LOG_WIDTHS = np.array([[0, 1, 1], [0, 1, -1], [0, 0, 0], [1, 0, 0]], float)
# A source's own shape counts for half where it is known to this.
_DETERMINED = 0.08


class Flag(enum.IntFlag):
    """The bits of a spike table's `flags`, which say what happened to a row."""

    SATURATED = 1  # it was measured by its flanks alone
    AT_EDGE = 2  # its core is cut off by the border or by missing samples
    EXTENDED = 4  # it is no point source
    SPLIT = 8  # it is half of a source that was taken for a pair, with no fit
    CORRECTED = 16  # its amplitude is not that of the fit
    INSERTED = 32  # it continues a horizon, and its own trace would not show it


SOURCE = np.dtype(
    [
        ("amplitude", "f8"),
        ("position", "f8", 3),
        ("shape", "f8", 4),
        ("usual_shape", "f8", 4),  # what the instrument makes at this position
        ("shape_spread", "f8", 4),  # about that, in the present fit
        ("is_extended", "f8"),  # 1 where the shape is none that the instrument makes
        ("amplitude_error", "f8"),
        ("position_error", "f8", 3),
        ("own_shape", "f8", 4),  # what the data say, whatever the instrument makes
        ("own_shape_error", "f8", 4),
        # Its spot's own shape before any split, and the error of that size: 0 for a second half.
        ("spot_shape", "f8", 4),
        ("spot_size_error", "f8"),
        ("half_pair", "f8", 3),  # from its centre to each member, if it were two
        ("significance", "f8"),
        ("flags", "i8"),  # set once the fit is over
        # At its centre, when a fit last left it as it was. Both are 0 until then.
        ("seen_residual", "f8"),
        ("seen_weight", "f8"),  # the root of it
    ]
)


def _column(name: str) -> int:
    return int(SOURCE.fields[name][1]) // 8  # type: ignore[index]


# Compiled code sees the table as a matrix.
IS_EXTENDED = _column("is_extended")
AMPLITUDE_ERROR = _column("amplitude_error")
POSITION_ERROR = _column("position_error")
OWN_SHAPE = _column("own_shape")
OWN_SHAPE_ERROR = _column("own_shape_error")
SPOT_SHAPE = _column("spot_shape")
SPOT_SIZE_ERROR = _column("spot_size_error")
HALF_PAIR = _column("half_pair")
SIGNIFICANCE = _column("significance")
SEEN_RESIDUAL = _column("seen_residual")
SEEN_WEIGHT = _column("seen_weight")


def as_matrix(sources: np.ndarray) -> np.ndarray:
    """The same memory, with a column for each number."""
    return np.ndarray((len(sources), SOURCE.itemsize // 8), np.float64, sources)


def as_table(matrix: np.ndarray) -> np.ndarray:
    """The reverse of `as_matrix`."""
    return np.ndarray(len(matrix), SOURCE, matrix)


def joined(*tables: np.ndarray) -> np.ndarray:
    return as_table(np.concatenate([as_matrix(table) for table in tables]))


def without(sources: np.ndarray, is_dropped: np.ndarray) -> np.ndarray:
    """The other sources, or the same table if none is dropped."""
    return sources.compress(~is_dropped) if np.count_nonzero(is_dropped) else sources


def add_flag(sources: np.ndarray, flag: Flag, where: Any = True) -> None:
    sources["flags"] |= flag.value * np.asarray(where)


@inline
def copy_row(source: np.ndarray, target: np.ndarray) -> None:
    for column in range(0, len(source), lanes(source)):
        at = min(column, len(source) - lanes(source))
        store(target, at, load(source, at))


@helper
def in_widths(matrix: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The positions over a width for each of the three axes."""
    places = np.empty((len(matrix), 3))
    for k in range(len(matrix)):
        for axis in range(3):
            places[k, axis] = matrix[k, POSITION + axis] / widths[axis]
    return places


@kernel
def with_new_rows(
    matrix: np.ndarray, positions: np.ndarray, amplitudes: np.ndarray, shapes: np.ndarray
) -> np.ndarray:
    """A longer table, whose new sources have their usual shapes."""
    longer = np.zeros((len(matrix) + len(positions), matrix.shape[1]))
    for k in range(len(matrix)):
        copy_row(matrix[k], longer[k])
    for k in range(len(positions)):
        source = longer[len(matrix) + k]
        source[AMPLITUDE] = amplitudes[k]
        for axis in range(3):
            source[POSITION + axis] = positions[k, axis]
        for mode in range(len(MODES)):
            source[SHAPE + mode] = source[SHAPE_MEAN + mode] = shapes[k, mode]
    return longer


def measured_shapes(sources: np.ndarray) -> np.ndarray:
    """Each source's own shape as far as the data determine it, and else its fitted one."""
    share = 1 / (1 + (sources["own_shape_error"] / _DETERMINED) ** 2)
    return sources["shape"] + share * (sources["own_shape"] - sources["shape"])


def widening(shapes: np.ndarray) -> np.ndarray:
    """The factor on the kernel's width along z, y and x, for shapes of (..., 4)."""
    return np.exp(shapes @ _LOG_WIDTHS)


def shape_of(factors: np.ndarray) -> np.ndarray:
    """The reverse of `widening`, for the factors along an image's or a volume's axes."""
    z, y, x = np.log(in_three(factors, 1.0))
    return np.array([(y + x) / 2, (y - x) / 2, 0, z])


def widths_over_kernel(shapes: np.ndarray) -> np.ndarray:
    """The same for the standard deviation along each axis, which a shear widens too."""
    shear = shapes[:, 2:3] * [0, 1, 1]
    return widening(shapes) * np.sqrt(1 + shear**2) / (1 - shear**2)


def in_three(values: Any, fill: Any) -> np.ndarray:
    """One value an axis, with `fill` for the leading axes that the data lacks."""
    return np.array([fill] * (3 - len(values)) + list(values))
