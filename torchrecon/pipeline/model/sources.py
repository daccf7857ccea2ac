"""The table of one frame's sources while they are being fitted.

Inside the pipeline every frame has three axes, the leading ones of length 1 where the data has
fewer. A source's shape is four logarithms of how much wider it is than the kernel:

    size     along y and x together
    stretch  along y, and as much narrower along x
    shear    along the diagonal y = x, and as much narrower across it
    depth    along z
"""

from typing import Any

import numpy as np
from scipy import sparse, spatial

MODES = ("size", "stretch", "shear", "depth")

SOURCE = np.dtype(
    [
        ("amplitude", "f8"),
        ("place", "f8", 3),
        ("shape", "f8", 4),
        ("usual_shape", "f8", 4),  # what the instrument makes at this place
        ("is_extended", "f8"),  # 1 where the shape is none that the instrument makes
        ("amplitude_error", "f8"),
        ("place_error", "f8", 3),
        ("own_shape", "f8", 4),  # what the data say, whatever the instrument makes
        ("own_shape_error", "f8", 4),
        ("half_pair", "f8", 3),  # from its centre to each member, if it were two
        ("significance", "f8"),
        ("deblend_penalty", "f8"),  # the χ² that a second source within its spot must explain
        ("extent_penalty", "f8"),  # the same for a shape that the instrument does not make
    ]
)


def _column(name: str) -> int:
    return int(SOURCE.fields[name][1]) // 8  # type: ignore[index]


# Compiled code sees the table as a matrix. The first `FITTED` columns are what a fit changes.
AMPLITUDE = _column("amplitude")
PLACE = _column("place")
SHAPE = _column("shape")
FITTED = USUAL_SHAPE = _column("usual_shape")
IS_EXTENDED = _column("is_extended")
AMPLITUDE_ERROR = _column("amplitude_error")
OWN_SHAPE = _column("own_shape")
OWN_SHAPE_ERROR = _column("own_shape_error")
HALF_PAIR = _column("half_pair")
SIGNIFICANCE = _column("significance")
DEBLEND_PENALTY = _column("deblend_penalty")
EXTENT_PENALTY = _column("extent_penalty")
Z, Y, X = range(PLACE, PLACE + 3)
SIZE, STRETCH, SHEAR, DEPTH = range(SHAPE, SHAPE + 4)


def as_matrix(sources: np.ndarray) -> np.ndarray:
    """The same memory, with a column for each number."""
    return sources.view(np.float64).reshape(len(sources), SOURCE.itemsize // 8)


def as_table(matrix: np.ndarray) -> np.ndarray:
    """The reverse of `as_matrix`."""
    return matrix.reshape(-1).view(SOURCE)


def joined(*tables: np.ndarray) -> np.ndarray:
    return as_table(np.concatenate([as_matrix(table) for table in tables]))


def linked(pairs: np.ndarray, count: int) -> np.ndarray:
    """A label for each of `count` sources, shared by those that a chain of (n, 2) pairs joins."""
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def clusters_of(places: np.ndarray, reach: float) -> np.ndarray:
    """The same for chains of steps within `reach`."""
    return linked(spatial.KDTree(places).query_pairs(reach, output_type="ndarray"), len(places))


def mode_count(ndim: int) -> int:
    """How many of the `MODES` a source has."""
    return (1, 3, 4)[ndim - 1]


def widening(shapes: np.ndarray) -> np.ndarray:
    """The factor on the kernel's width along z, y and x, for shapes of (..., 4)."""
    size, stretch, _, depth = np.moveaxis(shapes, -1, 0)
    return np.exp(np.stack([depth, size + stretch, size - stretch], -1))


def widths_over_kernel(shapes: np.ndarray) -> np.ndarray:
    """The same for the standard deviation along each axis, which a shear widens too."""
    shear = shapes[:, 2:3] * [0, 1, 1]
    return widening(shapes) * np.sqrt(1 + shear**2) / (1 - shear**2)


def in_three(values: Any, fill: Any) -> np.ndarray:
    """One value an axis, with `fill` for the leading axes that the data lacks."""
    return np.array([fill] * (3 - len(values)) + list(values))
