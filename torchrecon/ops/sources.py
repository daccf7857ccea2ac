"""Point sources off the grid: drawing them, and refining them against data. CPU only.

A frame is (depth, height, width), with leading axes of 1 where it has fewer. A list of sources has
the rows (z, y, x, amplitude), and may have further columns.
"""

from typing import NamedTuple

import numpy as np


class Profile(NamedTuple):
    """A kernel as a sum of outer products, each factor tabulated with its slope."""

    tables: np.ndarray  # (terms, 3 axes, points, value and slope), from −reach before
    reach: np.ndarray  # (3 axes, samples before and after the source)
    outside: (
        np.ndarray
    )  # (3 axes, how far a source may lie before the first sample and past the last)
    widths: np.ndarray
    density: int  # points a sample
    ndim: int


def render(sources: np.ndarray, profile: Profile, shape: tuple[int, ...]) -> np.ndarray:
    """The image of the sources, of `shape`."""
    from torchrecon.ops.cpu import refine as kernels

    image = np.zeros((1,) * (3 - len(shape)) + shape)
    kernels.render(np.ascontiguousarray(sources[:, :4]), profile, image)
    return image.reshape(shape)


def refine(
    sources: np.ndarray,
    residual: np.ndarray,
    weights: np.ndarray,
    profile: Profile,
    detection: float,
    pairing: float,
    may_split: bool,
) -> np.ndarray:
    """Fit each source with its neighbours by weighted least squares, from the faintest up.

    A source stays if it lowers χ² by `detection`. Beside a close neighbour, `pairing` is enough if
    it would pass alone; a source is split in two on the same terms. The result has seven more
    columns: the four standard errors, and how far out each half would lie if the source were a
    pair.
    """
    from torchrecon.ops.cpu import refine as kernels

    shape, root = (1,) * (3 - residual.ndim) + residual.shape, np.sqrt(weights)
    ordered = np.ascontiguousarray(sources[np.argsort(np.abs(sources[:, 3]), kind="stable"), :4])
    table = kernels.sweep(
        ordered,
        (residual * root).reshape(shape),
        root.reshape(shape),
        profile,
        float(detection),
        float(pairing),
        may_split,
    )
    return table[table[:, 3] != 0]
