"""Passes over every sample of a frame. Frames are float32, with three axes."""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import inline, kernel, vectorized

# Numbers that stay in the first cache while a filter's taps pass over them.
_CHUNK = 2048
# For the background, this share of a source's light counts as noise.
_SHUNNING = 0.1


class Variance(NamedTuple):
    """Of a sample: max(least, base + slope · background) + gain · sources."""

    base: float
    slope: float
    gain: float
    least: float


@vectorized
def _add_scaled(out: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += factor * values[i]


@vectorized
def _add_products(out: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += first[i] * second[i]


@kernel
def correlate(lines: np.ndarray, taps: np.ndarray, centre: int, step: int, out: np.ndarray) -> None:
    """Add Σ taps[k] · line[i + (k − centre) · step] to out[i], for each row of `lines`."""
    length = lines.shape[1]
    for row in range(len(lines)):
        for start in range(0, length, _CHUNK):
            for k in range(len(taps)):
                shift = (k - centre) * step
                low, high = max(start, -shift), min(start + _CHUNK, length, length - shift)
                if low < high:
                    _add_scaled(out[row, low:high], taps[k], lines[row, low + shift : high + shift])


@kernel
def weigh(
    data: np.ndarray,
    valid: np.ndarray,
    model: np.ndarray,
    doubt: np.ndarray,
    background: np.ndarray,
    clutter: np.ndarray,
    line: Variance,
    for_background: bool,
    residual: np.ndarray,
    weights: np.ndarray,
) -> None:
    """The residual and the inverse of its variance, for flat frames.

    The weights `for_background` are 1 away from the sources, so that it is as supple on a bright
    hill as in the dark, and fall quickly under them, so that it is read between the sources.
    """
    base, gain, least = np.float32(line.base), np.float32(line.gain), np.float32(line.least)
    slope, zero = np.float32(line.slope), np.float32(0)
    share = np.float32(_SHUNNING * for_background)
    for i in range(len(data)):
        unsure = doubt[i] + share * abs(model[i])
        quiet = max(least, base + slope * (background[i] + min(model[i], zero)))
        variance = clutter[i] * quiet + unsure * unsure + gain * max(model[i], zero)
        residual[i] = data[i] - model[i] - background[i]
        weights[i] = valid[i] * (clutter[i] * quiet if for_background else np.float32(1)) / variance


@kernel
def pool(
    values: np.ndarray,
    weights: np.ndarray,
    edges: tuple[np.ndarray, ...],
    sums: np.ndarray,
    mass: np.ndarray,
) -> None:
    """Write Σ weights · values and Σ weights for each cell between the `edges` of each axis."""
    products, totals = np.empty(values.shape[2], np.float32), np.empty(values.shape[2], np.float32)
    for plane in range(sums.shape[0]):
        for row in range(sums.shape[1]):
            for x in range(len(products)):
                products[x] = totals[x] = 0
            for z in range(edges[0][plane], edges[0][plane + 1]):
                for y in range(edges[1][row], edges[1][row + 1]):
                    _add_products(products, values[z, y], weights[z, y])
                    _add_scaled(totals, np.float32(1), weights[z, y])
            for column in range(sums.shape[2]):
                product = total = 0.0
                for x in range(np.uint64(edges[2][column]), np.uint64(edges[2][column + 1])):
                    product += products[x]
                    total += totals[x]
                sums[plane, row, column], mass[plane, row, column] = product, total


@vectorized
def _add_sides(
    sums: np.ndarray, scores: np.ndarray, valid: np.ndarray, background: np.ndarray, line: Variance
) -> None:
    base, slope, least = np.float32(line.base), np.float32(line.slope), np.float32(line.least)
    counts, noises, lows, highs, zero = sums[0], sums[1], sums[2], sums[3], np.float32(0)
    for i in range(len(scores)):
        quiet = valid[i] * max(least, base + slope * background[i])
        counts[i] += valid[i]
        noises[i] += quiet
        lows[i] += quiet * min(scores[i], zero) * scores[i]
        highs[i] += quiet * max(scores[i], zero) * scores[i]


@kernel
def pool_sides(
    scores: np.ndarray,
    valid: np.ndarray,
    background: np.ndarray,
    line: Variance,
    edges: tuple[np.ndarray, ...],
    sums: np.ndarray,
) -> None:
    """Add to each cell's four sums, of 1, v, v · (scores below 0)² and v · (scores above 0)².

    They run over the valid samples, and v is the variance without the sources.
    """
    for plane in range(sums.shape[1]):
        for row in range(sums.shape[2]):
            lines = np.zeros((4, scores.shape[2]), np.float32)
            for z in range(edges[0][plane], edges[0][plane + 1]):
                for y in range(edges[1][row], edges[1][row + 1]):
                    _add_sides(lines, scores[z, y], valid[z, y], background[z, y], line)
            for column in range(sums.shape[3]):
                for k in range(4):
                    for x in range(np.uint64(edges[2][column]), np.uint64(edges[2][column + 1])):
                        sums[k, plane, row, column] += lines[k, x]


@kernel
def add_over_noise(
    typical: float, background: np.ndarray, line: Variance, extra: np.ndarray
) -> None:
    """In flat frames, replace an extra variance by typical + extra / that without the sources."""
    base, slope, least = np.float32(line.base), np.float32(line.slope), np.float32(line.least)
    for i in range(len(extra)):
        quiet = max(least, base + slope * background[i])
        extra[i] = np.float32(typical) + max(extra[i], np.float32(0)) / quiet


@kernel
def interpolate(coarse: np.ndarray, left: np.ndarray, share: np.ndarray, out: np.ndarray) -> None:
    """Along the middle of three axes: out[i] lies `share[i]` of the way on from coarse[left[i]]."""
    for outer in range(len(out)):
        if out.shape[2] == 1:
            for i in range(len(left)):
                before = coarse[outer, left[i], 0]
                out[outer, i, 0] = before + share[i] * (coarse[outer, left[i] + 1, 0] - before)
            continue
        for i in range(len(left)):
            low, high, line = coarse[outer, left[i]], coarse[outer, left[i] + 1], out[outer, i]
            for k in range(len(line)):
                line[k] = low[k] + share[i] * (high[k] - low[k])


@kernel
def stiffen(values: np.ndarray, weights: np.ndarray, stiffness: float) -> None:
    """Whittaker's smoother along the first of two axes, in place.

    Minimises Σ w·(s − v)² + stiffness · Σ (second differences of s)², by LDLᵀ of the five bands.
    """
    n, lines = values.shape
    near, far = np.zeros((n + 2, lines)), np.zeros((n + 2, lines))
    pivot, solution = np.zeros((n + 2, lines)), np.zeros((n + 4, lines))
    for i in range(n):
        # Which of the three differences that could hold sample i exist.
        ends, centres, starts = i >= 2, 1 <= i <= n - 2, i <= n - 3
        own = stiffness * (ends + 4 * centres + starts)
        beside, beyond = -2 * stiffness * (centres + starts), stiffness * starts
        for k in range(lines):
            one, two = near[i + 1, k], far[i, k]
            size = weights[i, k] + own - one * one * pivot[i + 1, k] - two * two * pivot[i, k]
            pivot[i + 2, k] = size
            near[i + 2, k] = (beside - one * far[i + 1, k] * pivot[i + 1, k]) / size
            far[i + 2, k] = beyond / size
            pull = weights[i, k] * values[i, k]
            solution[i + 2, k] = pull - one * solution[i + 1, k] - two * solution[i, k]
    for i in range(n + 1, 1, -1):
        for k in range(lines):
            ahead = near[i, k] * solution[i + 1, k] + far[i, k] * solution[i + 2, k]
            values[i - 2, k] = solution[i, k] = solution[i, k] / pivot[i, k] - ahead


@kernel
def are_summits(
    heights: np.ndarray, places: np.ndarray, reach: np.ndarray, out: np.ndarray
) -> None:
    """Whether each place is the first of the highest within `reach` along each axis."""
    depth, height, width = heights.shape
    for k in range(len(places)):
        z0, y0, x0 = places[k, 0], places[k, 1], places[k, 2]
        own, is_past, out[k] = heights[z0, y0, x0], False, True
        for z in range(max(z0 - reach[0], 0), min(z0 + reach[0] + 1, depth)):
            for y in range(max(y0 - reach[1], 0), min(y0 + reach[1] + 1, height)):
                if not out[k]:
                    break
                for x in range(max(x0 - reach[2], 0), min(x0 + reach[2] + 1, width)):
                    is_past |= z == z0 and y == y0 and x == x0
                    if heights[z, y, x] > own or (heights[z, y, x] == own and not is_past):
                        out[k] = False


@inline
def _at(light: float, line: Variance) -> float:
    return max(line.least, line.base + max(line.slope * light, line.gain * light))


@kernel
def drop_sharp(
    data: np.ndarray, valid: np.ndarray, axis: int, reach: np.ndarray, limit: float, line: Variance
) -> int:
    """Mark as invalid, and count, the samples that rise or fall too abruptly along an axis.

    Such a sample differs from the mean of its two neighbours by 4 deviations more than `limit`
    times its height over the lowest, or under the highest, sample within `reach` along any axis.
    """
    shape, flat, usable = data.shape, data.reshape(-1), valid.reshape(-1)
    steps, dropped = (shape[1] * shape[2], shape[2], 1), 0
    step = steps[axis]
    before, own, after = flat[: -2 * step], flat[step:-step], flat[2 * step :]
    for k in range(len(own)):
        beside = (before[k] + after[k]) / 2
        jump, i = own[k] - beside, k + step
        noise = 24 * _at((own[k] + 2 * beside) / 3, line)
        if jump * jump < noise or not 0 < i // step % shape[axis] < shape[axis] - 1:
            continue
        sign, height = math.copysign(1.0, jump), 0.0
        for other in range(3):
            place = i // steps[other] % shape[other]
            for shift in range(
                -min(reach[other], place), min(reach[other] + 1, shape[other] - place)
            ):
                j = i + shift * steps[other]
                height = max(height, sign * (own[k] - flat[j]) * usable[j])
        # The variance of that difference, were this the sharpest of sources.
        flanks = max(beside, own[k] - sign * limit * height)
        variance = (1 - limit) ** 2 * _at(own[k], line) + _at(flanks, line) / 2 + _at(0.0, line)
        is_sharp = abs(jump) > limit * height + 4 * math.sqrt(variance)
        if is_sharp and usable[k] * usable[i] * usable[i + step]:
            usable[i] = 0
            dropped += 1
    return dropped


@kernel
def clipped_scale(squares: np.ndarray, extra: np.ndarray, start: float, least: float) -> float:
    """The v at which squares / (v + extra), each cut off at 9, have the mean of Gaussian noise."""
    scale = max(start, least)
    for _ in range(30):
        total = mass = 0.0
        for i in range(len(squares)):
            weight = 1 / max(scale + extra[i], 0.3 * scale)
            total += weight * min(squares[i] * weight, 9.0)
            mass += weight
        change = total / (0.995 * mass)
        scale = max(scale * change, least)
        if scale == least or math.fabs(change - 1) < 0.01:
            break
    return scale
