"""Steps and stripes along the rows and columns, which no smooth background can follow.

They come from the seams of a mosaic, or from the amplifiers of a sensor.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from torchrecon.ops.cpu.runtime import inline, kernel
from torchrecon.pipeline.common.mesh import Mesh, empty_into_cells, mesh_of
from torchrecon.pipeline.common.robust_stats import line_medians
from torchrecon.pipeline.model.scene import Scene

# A step is followed along about this many samples, and this share of them must show it.
_STRETCH = 24
_SHARE_SHOWING = 0.83
# In deviations of a sample's noise, the least step that is taken off.
_LEAST_STEP = 3.0
# For so many samples on each side of a step, the data are level to this share of it.
_SIDE = 3
_ABRUPT = 0.3
# The two halves of the lines show stripes if they correlate by this, and by so many errors.
_LEAST_CORRELATION = 1 / 3
_STANDARD_ERRORS = 5
# From line to line, the spread changes by under this share of the level. White noise gives 0.48.
_MOST_VARYING = 0.4
# The widths in lines at which stripes are sought.
_BANDS = (1, 4)


@inline
def _add_signs(flat: np.ndarray, step: int, least: float, counts: np.ndarray) -> None:
    """Of how each difference exceeds the mean of the two beside it, doubled, if over `least`."""
    second, third, fourth = flat[step:], flat[2 * step :], flat[3 * step :]
    limit = np.float32(least)
    for i in range(len(counts)):
        excess = np.float32(3) * (third[i] - second[i]) - (fourth[i] - flat[i])
        counts[i] += np.float32(excess > limit) - np.float32(excess < -limit)


@inline
def _is_shown(count: float, length: int) -> bool:
    return abs(count) >= _SHARE_SHOWING * max(length, _STRETCH)


@kernel
def _may_be_steps(plane: np.ndarray, least: float, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """After which rows, and after which columns, a whole stretch rises or falls abruptly."""
    height, width = plane.shape
    _, tops, lefts = mesh.edges
    flat = plane.reshape(-1)
    rows = np.zeros(height, np.bool_)
    columns = np.zeros(width, np.bool_)
    for k in range(len(tops) - 1):
        counts = np.zeros(max(width - 3, 0), np.float32)
        for y in range(tops[k], tops[k + 1]):
            _add_signs(flat[y * width :], 1, least, counts)
        for x in range(len(counts)):
            columns[x + 1] |= _is_shown(counts[x], tops[k + 1] - tops[k])
    signs = np.zeros((2, width), np.float32)
    sums = np.empty((2, len(lefts) - 1), np.float32)
    for y in range(0, height - 3, 2):
        pair = min(2, height - 3 - y)
        for row in range(pair):
            _add_signs(flat[(y + row) * width :], width, least, signs[row])
        empty_into_cells(signs[0], signs[1], mesh, sums[0], sums[1])
        for row in range(pair):
            for k in range(len(lefts) - 1):
                rows[y + row + 1] |= _is_shown(sums[row, k], lefts[k + 1] - lefts[k])
    return rows, columns


def _jumps(plane: np.ndarray, valid: np.ndarray, rows: np.ndarray, least: float) -> np.ndarray:
    """From each row to the next, the part of the difference that is a step, after some rows."""
    rises = np.diff(plane, axis=0) * valid[1:] * valid[:-1]
    if len(rows) == 0:
        return np.zeros_like(rises)
    near = (rows[:, None] + np.arange(-_SIDE, _SIDE + 1)).clip(0, len(rises) - 1)
    typical = ndimage.median_filter(rises[near], (1, 1, _STRETCH + 1), mode="mirror")
    typical -= np.median(typical, 1, keepdims=True)
    own = typical[:, _SIDE]
    # Neither the flank of a ridge nor the edge of a stripe is level on both sides.
    beside = np.maximum(np.abs(typical[:, _SIDE - 1]), np.abs(typical[:, _SIDE + 1]))
    after, before = typical[:, _SIDE + 1 :], typical[:, _SIDE - 1 :: -1]
    lasting = own + sum(np.median(side.cumsum(1), 1) for side in (before, after))
    is_level = np.maximum(beside, np.abs(lasting - own)) < _ABRUPT * np.abs(own)
    is_step = ndimage.median_filter(
        is_level & (np.abs(own) > least), (1, _STRETCH + 1), mode="mirror"
    )
    jumps = np.zeros_like(rises)
    # A line that is a step for less than a stretch is the flank of a source.
    jumps[rows] = own * is_step * (is_step.sum(1, keepdims=True) >= _STRETCH)
    return jumps


def _integrated(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The image whose differences are closest to these, by Poisson's equation."""
    divergence = np.diff(down, axis=0, prepend=0, append=0) + np.diff(across, prepend=0, append=0)
    rows, columns = (2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in divergence.shape)
    laplacian = rows[:, None] + columns
    laplacian[0, 0] = np.inf
    return fft.idctn(fft.dctn(divergence) / laplacian)


def fit_steps(scene: Scene) -> bool:
    """Make the steps part of the background. Returns whether there are any."""
    least = _LEAST_STEP * scene.fine_variance**0.5
    mesh = mesh_of(scene.data.shape, (1.0, _STRETCH + 2.0, _STRETCH + 2.0))
    without_stripes = scene.data if scene.pattern is None else scene.data - scene.pattern
    pattern = None
    for z, (plane, valid) in enumerate(zip(without_stripes, scene.valid, strict=True)):
        rows, columns = (each.nonzero()[0] for each in _may_be_steps(plane, least, mesh))
        if len(rows) or len(columns):
            down = _jumps(plane, valid, rows, least)
            across = _jumps(plane.T, valid.T, columns, least).T
            if down.any() or across.any():
                pattern = np.zeros_like(scene.data) if pattern is None else pattern
                pattern[z] = _integrated(down, across)
    if pattern is not None:
        scene.add_pattern(pattern)
    return pattern is not None


def _halves(scenes: Sequence[Scene], axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The median of each half of each line, and the mean distance from it: (2, planes, lines)."""
    half = scenes[0].data.shape[axis] // 2
    medians = []
    spreads = []
    for scene in scenes:
        lines = np.moveaxis(scene.residual_with_holes, axis, -1) / scene.fine_variance**0.5
        halves = np.stack([lines[..., :half], lines[..., -half:]])
        median = line_medians(halves, -1)
        medians.append(median[..., 0])
        spreads.append(np.nan_to_num(np.abs(halves - median)).mean(-1))
    return np.concatenate(medians, 1), np.concatenate(spreads, 1)


def _rises(values: np.ndarray, width: int) -> np.ndarray:
    """From the sum of any `width` lines to that of the next ones: (2, count)."""
    totals = np.insert(values.cumsum(-1), 0, 0, -1)
    sums = totals[..., width:] - totals[..., :-width]
    return (sums[..., width:] - sums[..., :-width]).reshape(2, -1)


def _has_offsets(medians: np.ndarray, spreads: np.ndarray, width: int) -> bool:
    """An offset moves both halves of a line alike. So do aligned sources, but they also vary."""
    levels = _rises(medians, width)
    alike = np.vdot(levels, levels[::-1]) / (np.vdot(levels, levels) + 1e-30)
    chance = _STANDARD_ERRORS * (width / max(levels.shape[1], 1)) ** 0.5
    if alike <= max(_LEAST_CORRELATION, chance):
        return False
    varying = np.median(np.abs(_rises(spreads, width)))
    return bool(varying < _MOST_VARYING * np.median(np.abs(levels)))


def striped_axes(scenes: Sequence[Scene]) -> tuple[int, ...]:
    """Those of −2 and −1 along which each line, or each band of lines, has an offset of its own."""
    found = []
    for axis in -2, -1:
        if scenes[0].data.shape[axis] >= _STRETCH:
            medians, spreads = _halves(scenes, axis)
            if any(_has_offsets(medians, spreads, width) for width in _BANDS):
                found.append(axis)
    return tuple(found)
