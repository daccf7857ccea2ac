"""A sweep over the sources of a frame: fit each with its neighbours, and test it.

Neighbours are found on a grid of cells, so the time is linear in the number of sources.
"""

import math
from typing import Any

import numpy as np

from torchrecon.ops.cpu.patches import (
    AMPLITUDE,
    Window,
    distance,
    dot,
    draw,
    fit,
    information,
    solve,
    span,
)
from torchrecon.ops.cpu.runtime import kernel

# In widths: sources this near are fitted together, this near count as a pair, and a split starts
# this far out.
_NEAR, _PAIRED, _HALF_SPLIT = 4.0, 2.0, 0.45
_LARGEST_GROUP = 7
_STEPS, _TEST_STEPS = 4, 10
# A split is tried where the residual's elongation scores this many deviations.
_HINT = 0.8


@kernel
def render(sources: np.ndarray, profile: Any, image: np.ndarray) -> None:
    """Add the sources to a (depth, height, width) image."""
    for source in sources:
        draw(
            source,
            profile,
            np.zeros(3, np.int64),
            np.array(image.shape),
            image.reshape(1, image.size),
            source[AMPLITUDE],
        )


@kernel
def _cell(source: np.ndarray, widths: np.ndarray, heads: np.ndarray) -> tuple[int, int, int]:
    z = min(max(int(source[0] / (_NEAR * widths[0])), 0), heads.shape[0] - 1)
    y = min(max(int(source[1] / (_NEAR * widths[1])), 0), heads.shape[1] - 1)
    return z, y, min(max(int(source[2] / (_NEAR * widths[2])), 0), heads.shape[2] - 1)


@kernel
def _members(
    centre: int, sources: np.ndarray, widths: np.ndarray, heads: np.ndarray, links: np.ndarray
) -> np.ndarray:
    """A source, and then its nearest neighbours."""
    found, distances, count = (
        np.full(_LARGEST_GROUP + 1, centre),
        np.full(_LARGEST_GROUP + 1, -1.0),
        1,
    )
    z, y, x = _cell(sources[centre], widths, heads)
    for other in heads[max(z - 1, 0) : z + 2, max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2].flat:
        while other >= 0:
            apart = distance(sources[centre], sources[other], widths)
            if other != centre and sources[other, AMPLITUDE] != 0 and apart < _NEAR:
                k = count
                while distances[k - 1] > apart:
                    found[k], distances[k], k = found[k - 1], distances[k - 1], k - 1
                found[k], distances[k], count = other, apart, min(count + 1, _LARGEST_GROUP)
            other = links[other]
    return found[:count]


@kernel
def _exchange(
    field: np.ndarray, root: np.ndarray, window: Window, flat: np.ndarray, back: bool
) -> None:
    """Copy a window's residual and weights out of the frame, or its residual back in."""
    (z0, y0, x0), (depth, height, width) = window.low, window.size
    for z in range(depth):
        for y in range(height):
            at = (z * height + y) * width
            for x in range(width):
                if back:
                    field[z0 + z, y0 + y, x0 + x] = flat[at + x]
                else:
                    flat[at + x], window.root[at + x] = (
                        field[z0 + z, y0 + y, x0 + x],
                        root[z0 + z, y0 + y, x0 + x],
                    )


@kernel
def _window(group: np.ndarray, residual: np.ndarray, root: np.ndarray, profile: Any) -> Window:
    low, size = np.empty(3, np.int64), np.empty(3, np.int64)
    for axis in range(3):
        room = profile.widths[axis] * (profile.ndim == 1)  # a sharp onset must be free to move
        low[axis] = span(group[:, axis].min() - room, axis, profile, 0, residual.shape[axis])[0]
        size[axis] = (
            span(group[:, axis].max(), axis, profile, 0, residual.shape[axis])[1] - low[axis]
        )
    window = Window(low, size, np.empty(size.prod()), np.empty(size.prod()))
    _exchange(residual, root, window, window.target, np.bool_(False))
    image = np.zeros((1, len(window.root)))
    for source in group:
        draw(source, profile, low, size, image, source[AMPLITUDE])
    for i in range(len(window.root)):
        window.target[i] += image[0, i] * window.root[i]
    return window


@kernel
def _without_first(group: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, bool]:
    """The others, and whether the nearest was close enough to take over the first's signal."""
    rest = group[1:].copy()
    if (
        len(rest) == 0
        or distance(group[0], rest[0], widths) > _PAIRED
        or group[0, AMPLITUDE] * rest[0, AMPLITUDE] < 0
    ):
        return rest, False
    rest[0, AMPLITUDE] += group[0, AMPLITUDE]
    for axis in range(3):
        rest[0, axis] += (group[0, axis] - rest[0, axis]) * group[0, AMPLITUDE] / rest[0, AMPLITUDE]
    return rest, True


@kernel
def _elongation(
    source: np.ndarray, local: Any, window: Window, widths: np.ndarray
) -> tuple[float, np.ndarray]:
    """How much the residual widens the first source, in deviations, and in which direction."""
    residual, rows, ranges = local
    moments, energy, offset = np.zeros((3, 3)), 1e-300, np.empty(3)
    for i in range(ranges[0, 0], ranges[0, 1]):
        image, rest = rows[0, 0, i], i
        for axis in range(2, -1, -1):
            rest, place = divmod(rest, window.size[axis])
            offset[axis] = (window.low[axis] + place - source[axis]) / widths[axis]
        energy += image * image / 2
        for a in range(3):
            for b in range(3):
                moments[a, b] += image * residual[i] * offset[a] * offset[b]
    moments *= math.copysign(1.0, source[AMPLITUDE])
    # The power method, shifted so that the largest eigenvalue leads.
    way, shift, score = (
        np.array([0.6 * (window.size[0] > 1), 0.7 * (window.size[1] > 1), 0.8]),
        1.5 * np.abs(moments).sum() + 1e-100,
        0.0,
    )
    for _ in range(30):
        way /= math.sqrt(dot(way, way))
        for a in range(3):
            offset[a] = dot(moments[a], way)
        score = dot(offset, way)
        for a in range(3):
            way[a] += offset[a] / shift
    return score / math.sqrt(energy), way / math.sqrt(dot(way, way))


@kernel
def _split_first(group: np.ndarray, way: np.ndarray, widths: np.ndarray) -> np.ndarray:
    more = np.empty((len(group) + 1, 4))
    for column in range(4):
        for k in range(len(group)):
            more[k, column] = group[k, column]
        shift = _HALF_SPLIT * way[column] * widths[column] if column < 3 else 0.0
        middle = group[0, column] if column < 3 else group[0, column] / 2
        more[0, column], more[-1, column] = middle - shift, middle + shift
    return more


@kernel
def _deviations(local: Any, out: np.ndarray) -> None:
    """Write the standard errors of the first source."""
    each = local[1].shape[1]
    matrix = information(local[1], local[2])
    inverse = np.eye(each, len(matrix))
    solve(matrix, 1e-9, inverse)
    for j in range(each):
        out[3 - j] = math.sqrt(inverse[j, j])


@kernel
def sweep(
    found: np.ndarray,
    residual: np.ndarray,
    root: np.ndarray,
    profile: Any,
    detection: float,
    pairing: float,
    may_split: bool,
) -> np.ndarray:
    """See `ops.sources.refine`. The residual is weighted, and is updated in place."""
    widths, count = profile.widths, len(found)
    table, links = np.zeros((2 * count, 11)), np.full(2 * count, -1)
    sources, bounds, cells = table[:, :4], np.empty((3, 2)), np.empty(3, np.int64)
    for axis in range(3):
        cells[axis] = int(residual.shape[axis] / (_NEAR * widths[axis])) + 1
        bounds[axis, 0], bounds[axis, 1] = (
            -profile.outside[axis, 0],
            residual.shape[axis] - 1 + profile.outside[axis, 1],
        )
    heads = np.full((cells[0], cells[1], cells[2]), -1)
    for k in range(count):
        for column in range(4):
            sources[k, column] = found[k, column]
        cell = _cell(table[k], widths, heads)
        links[k], heads[cell] = heads[cell], k
    centre = np.int64(-1)
    while centre + 1 < count:
        centre += 1
        members = _members(centre, table, widths, heads, links)
        group = sources[members]
        window = _window(group, residual, root, profile)
        group, cost, local = fit(group, window, profile, bounds, np.int64(_STEPS), 0.0)
        _deviations(local, table[centre, 4:8])
        amplitude, alone = group[0, AMPLITUDE], dot(local[1][0, 0], local[1][0, 0])
        if amplitude**2 < 2 * detection * table[centre, 7] ** 2:
            rest, is_paired = _without_first(group, widths)
            needed = (
                np.inf if amplitude**2 * alone < detection else pairing if is_paired else detection
            )
            rest, fewer_cost, fewer = fit(
                rest, window, profile, bounds, np.int64(_TEST_STEPS), cost + min(needed, detection)
            )
            if fewer_cost < cost + needed:
                sources[centre, AMPLITUDE], members, group, local = 0, members[1:], rest, fewer
        if sources[centre, AMPLITUDE] != 0:
            score, way = _elongation(group[0], local, window, widths)
            # Halves at ±d widths would score about 0.35·d² times the source's own significance.
            half = math.sqrt(
                min(max(score / (0.35 * math.sqrt(amplitude**2 * alone) + 1e-100), 0.01), 0.25)
            )
            for axis in range(3):
                table[centre, 8 + axis] = half * way[axis] * widths[axis]
            if (
                may_split
                and centre < len(found)
                and score > _HINT
                and amplitude**2 * alone > 4 * detection
            ):
                more, more_cost, split = fit(
                    _split_first(group, way, widths),
                    window,
                    profile,
                    bounds,
                    np.int64(_TEST_STEPS),
                    0.0,
                )
                if more_cost < cost - pairing:
                    cell = _cell(more[-1], widths, heads)
                    links[count], heads[cell] = heads[cell], count
                    members, group, local, count = np.append(members, count), more, split, count + 1
        for k in range(len(members)):
            for column in range(4):
                sources[members[k], column] = group[k, column]
        _exchange(residual, root, window, local[0], np.bool_(True))
    return table
