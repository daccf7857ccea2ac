"""Local maxima, and their positions between the samples."""

import numpy as np

from torchrecon.ops.cpu.runtime import kernel
from torchrecon.pipeline.model.sources import in_three


@kernel
def are_maxima(heights: np.ndarray, places: np.ndarray, reach: np.ndarray, out: np.ndarray) -> None:
    """Whether each place is the first of the highest within `reach` along each axis."""
    depth, height, width = heights.shape
    for k in range(len(places)):
        z0, y0, x0 = places[k, 0], places[k, 1], places[k, 2]
        own = heights[z0, y0, x0]
        is_past = False
        out[k] = True
        for z in range(max(z0 - reach[0], 0), min(z0 + reach[0] + 1, depth)):
            for y in range(max(y0 - reach[1], 0), min(y0 + reach[1] + 1, height)):
                if not out[k]:
                    break
                for x in range(max(x0 - reach[2], 0), min(x0 + reach[2] + 1, width)):
                    is_past |= z == z0 and y == y0 and x == x0
                    if heights[z, y, x] > own or (heights[z, y, x] == own and not is_past):
                        out[k] = False


def local_maxima(heights: np.ndarray, chosen: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Those of some flat indices that are highest within `reach`, as places of (count, 3)."""
    places = np.stack(np.unravel_index(chosen, heights.shape), 1)
    is_maximum = np.empty(len(places), bool)
    are_maxima(heights, places, in_three(np.round(reach).clip(1).astype(int), 0), is_maximum)
    return places[is_maximum]


def subpixel_shifts(heights: np.ndarray, places: np.ndarray) -> np.ndarray:
    """From each summit to the top of the parabola through it and its neighbours."""
    shifts = np.zeros(places.shape)
    own = heights[tuple(places.T)]
    for axis, step in enumerate(np.eye(3, dtype=int)):
        if (last := heights.shape[axis] - 1) > 1:
            before, after = (
                heights[tuple((places + way * step).clip(0, np.subtract(heights.shape, 1)).T)]
                for way in (-1, 1)
            )
            is_inside = (places[:, axis] > 0) & (places[:, axis] < last)
            shifts[:, axis] = (
                is_inside * (after - before) / (2 * (2 * own - before - after) + 1e-20)
            )
    return shifts.clip(-0.5, 0.5)
