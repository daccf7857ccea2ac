"""From a sparse image to a list of sources."""

import numpy as np
from scipy import ndimage, spatial

# Cells within about this share of the kernel's width are one source.
_CLUMP = 0.3


def find_peaks(x: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centroids (count, axes) and sums (count,) of one frame's clumps; widths are in cells."""
    centroids, sums = [np.empty((0, x.ndim))], [np.empty(0)]
    for sign in (1, -1):
        part = np.maximum(sign * x, 0)
        cells = np.argwhere(part)
        if len(cells) == 0:
            continue
        mass, smooth = (
            part[tuple(cells.T)],
            ndimage.gaussian_filter(part, _CLUMP * widths, truncate=3),
        )
        tops = np.argwhere((smooth > 0) & (smooth == ndimage.maximum_filter(smooth, 3)))
        owner = np.unique(
            spatial.KDTree(tops / widths).query(cells / widths)[1], return_inverse=True
        )[1]
        total = np.bincount(owner, mass)
        centroids.append(
            np.stack([np.bincount(owner, mass * column) for column in cells.T], 1) / total[:, None]
        )
        sums.append(sign * total.astype(np.float64))
    return np.concatenate(centroids), np.concatenate(sums)
