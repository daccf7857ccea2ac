"""Point sources off the grid: their parameters, and the table of the PSF that draws them.

There are always three axes, z, y and x. Data with fewer has the last ones. A source's shape is
four logarithms of how much wider it is than the PSF:

    size     along y and x together
    stretch  along y, and as much narrower along x
    shear    along the diagonal y = x, and as much narrower across it
    depth    along z

A trace's sources have only a size, and an image's have no depth. No shape changes a source's sum.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

# The columns of a source that a fit can change.
AMPLITUDE, Z, Y, X, SIZE, STRETCH, SHEAR, DEPTH = range(8)
POSITION = Z
SHAPE = SIZE
PARAMETERS = 8
MODES = PARAMETERS - SHAPE
# Each mode of the shape has a Gaussian prior. A spread of 0 keeps the mode as it is.
SHAPE_MEAN = PARAMETERS
SHAPE_SPREAD = SHAPE_MEAN + MODES
COLUMNS = SHAPE_SPREAD + MODES

# The numbers at each point of a table: the PSF, and its slope for one point along each axis.
VALUE, SLOPE_Z, SLOPE_Y, SLOPE_X = range(4)
CHANNELS = 4

# The columns of the bounds on positions, which have a row for each axis.
LEAST, LARGEST = range(2)


def mode_count(ndim: int) -> int:
    """How many modes the shape of a source has."""
    return 1 if ndim == 1 else ndim + 1


class PsfTable(NamedTuple):
    """A PSF on a fine grid. Between the points it is the first-order step from the nearest one.

    With 12 points a width that is right to about 0.1% of the peak. Each triple is for z, y and x.
    """

    values: Any  # a tensor, or for compiled code an array, of shape (z, y, x, CHANNELS)
    origin: tuple[float, float, float]  # the point that lies on the source
    density: tuple[float, float, float]  # points a sample
    widths: tuple[float, float, float]  # about the σ of the PSF's core, in samples
    ndim: int


def _triple(values: Sequence[float], fill: float) -> tuple[float, float, float]:
    z, y, x = [fill] * (3 - len(values)) + [float(value) for value in values]
    return z, y, x


def tabulate(
    psf: Tensor, origin: Sequence[float], density: Sequence[float], widths: Sequence[float]
) -> PsfTable:
    """The table of a finely sampled PSF of 1 to 3 axes. It is 0 beyond the samples."""
    missing = 3 - psf.ndim
    # A rim of zeros, with no slope, answers for all that lies outside.
    values = psf.new_zeros((*(n + 2 for n in psf.shape), CHANNELS))
    inside = values[(slice(1, -1),) * psf.ndim]
    inside[..., VALUE] = psf
    for axis, slope in enumerate(torch.gradient(psf), missing):
        inside[..., SLOPE_Z + axis] = slope
    origin = _triple([at + 1 for at in origin], 0.0)
    return PsfTable(
        values[(None,) * missing], origin, _triple(density, 1.0), _triple(widths, 1.0), psf.ndim
    )
