"""The smooth background under the sources."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import helper, kernel, summing
from torchrecon.pipeline.common.filters import Separable, bell, correlated, separable
from torchrecon.pipeline.common.mesh import Mesh, mesh_of, pool, resized
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.noise_model import Layers, Variance, weighed_for_background
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import in_three

# The longest smoothing length in widths of the kernel, by the number of axes: with fewer axes it
# takes a longer window to see between the sources.
_SMOOTHNESS = {1: 30, 2: 8, 3: 6}
# The smoother passes half of a wave of 1 / (_HALF_POWER · length) radians a sample.
_HALF_POWER = 0.64
# A background of this share of the longest length leaves most of a source, and of a wide one.
LONG_SMOOTHING = 0.45
_CLIPPING_ROUNDS = 10
# The side of a cell of the mesh, over the smoother's scale, by the number of axes.
_CELL = {1: 0.8, 2: 1.15, 3: 1.15}
# A cell's least weight, and the smoother's longest scale in cells, keep its equations regular.
_LEAST_WEIGHT = 1e-5
_LONGEST_SCALE = 300.0


@kernel
def whittaker_smooth(values: np.ndarray, weights: np.ndarray, roughness_penalty: float) -> None:
    """Whittaker's smoother along the first of two axes, in place.

    Minimises Σ w·(s − v)² + penalty · Σ (second differences of s)², by LDLᵀ of the five bands.
    """
    n, lines = values.shape
    near = np.zeros((n + 2, lines))
    far = np.zeros((n + 2, lines))
    pivot = np.zeros((n + 2, lines))
    solution = np.zeros((n + 4, lines))
    for i in range(n):
        # Which of the three differences that could hold sample i exist.
        ends = i >= 2
        centres = 1 <= i <= n - 2
        starts = i <= n - 3
        own = roughness_penalty * (ends + 4 * centres + starts)
        beside = -2 * roughness_penalty * (centres + starts)
        beyond = roughness_penalty * starts
        for k in range(lines):
            one = near[i + 1, k]
            two = far[i, k]
            size = weights[i, k] + own - one * one * pivot[i + 1, k] - two * two * pivot[i, k]
            inverse = 1 / size
            pivot[i + 2, k] = size
            near[i + 2, k] = (beside - one * far[i + 1, k] * pivot[i + 1, k]) * inverse
            far[i + 2, k] = beyond * inverse
            gradient = weights[i, k] * values[i, k]
            solution[i + 2, k] = gradient - one * solution[i + 1, k] - two * solution[i, k]
            values[i, k] = solution[i + 2, k] * inverse
    for i in range(n + 1, 1, -1):
        for k in range(lines):
            ahead = near[i, k] * solution[i + 1, k] + far[i, k] * solution[i + 2, k]
            values[i - 2, k] = solution[i, k] = values[i - 2, k] - ahead


def smoothing_lengths(widths: np.ndarray, given: float | None) -> np.ndarray:
    """The length that was given, or else the longest, along each axis in samples."""
    if given:
        return np.full(len(widths), float(given))
    return _SMOOTHNESS[len(widths)] * widths.clip(1)


@lru_cache(maxsize=8)
def smoothing_at_least(settings: Settings, share: float) -> Settings:
    """The same settings, or a copy whose background has this share of the longest length."""
    lengths = share * smoothing_lengths(settings.psf.widths, None)
    is_shorter = settings.has_background and (settings.instrument.smoothing < 0.85 * lengths).all()
    return settings.with_instrument(smoothing=lengths) if is_shorter else settings


class _Smoother(NamedTuple):
    mesh: Mesh  # its cells resolve the background
    penalties: tuple[float, ...]  # on the roughness along each axis


@lru_cache(maxsize=8)
def _smoother(settings: Settings, shape: tuple[int, ...]) -> _Smoother:
    scales = _HALF_POWER * in_three(settings.instrument.smoothing, 1.0)
    mesh = mesh_of(shape, tuple(np.floor(_CELL[settings.psf.ndim] * scales).clip(1).tolist()))
    return _Smoother(mesh, tuple((np.minimum(scales / mesh.sides, _LONGEST_SCALE) ** 4).tolist()))


@helper
def _rotated(values: np.ndarray) -> np.ndarray:
    """With the last of three axes first."""
    depth, height, width = values.shape
    rows = values.reshape(-1, width)
    out = np.empty((width, depth * height))
    for row in range(len(rows)):
        for x in range(width):
            out[x, row] = rows[row, x]
    return out.reshape(width, depth, height)


@helper
def _swapped(values: np.ndarray) -> np.ndarray:
    """With the last two of three axes exchanged."""
    depth, height, width = values.shape
    out = np.empty((depth, width, height))
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                out[z, x, y] = values[z, y, x]
    return out


@helper
def _along_each_axis(
    values: np.ndarray, mass: np.ndarray, penalties: tuple[float, ...]
) -> np.ndarray:
    """Whittaker's smoother, from the last axis to the first."""
    for axis in range(2, -1, -1):
        values = _rotated(values)
        mass = _rotated(mass)
        if len(values) > 2:
            lines = values.reshape(len(values), -1)
            whittaker_smooth(lines, mass.reshape(lines.shape), penalties[axis])
    return values


@kernel
def _smoothed(
    start: np.ndarray, residual: np.ndarray, weights: np.ndarray, smoother: _Smoother
) -> np.ndarray:
    """A smooth fit to the flat start + residual, which spans holes and follows a ramp to its end.

    The weights count only for the residual, so that on a slope they shift nothing.
    """
    mesh = smoother.mesh
    values, mass = pool(residual, weights, mesh)
    typical = mass.mean()
    if not typical > 0:
        return start.reshape(mesh.frame)
    coarse = resized(start.reshape(mesh.frame), mesh.shape)
    for i in range(coarse.size):
        mass.flat[i] = mass.flat[i] / typical + _LEAST_WEIGHT
        values.flat[i] = coarse.flat[i] + values.flat[i] / (typical * mass.flat[i])
    z, y, x = smoother.penalties
    smooth = _along_each_axis(values, mass, (z, y, x))
    if min(mesh.shape[1:]) > 2:  # the order of the axes matters, and a transposition must not
        other = _swapped(_along_each_axis(_swapped(values), _swapped(mass), (z, x, y)))
        for i in range(smooth.size):
            smooth.flat[i] = (smooth.flat[i] + other.flat[i]) / 2
    return resized(smooth.astype(np.float32), mesh.frame)


@kernel
def _refitted(
    start: np.ndarray,
    layers: Layers,
    line: Variance,
    excess_variance: np.ndarray,
    smoother: _Smoother,
) -> np.ndarray:
    residual, weights = weighed_for_background(layers, line, excess_variance)
    return _smoothed(start.reshape(-1), residual, weights, smoother)


def fit_background(scene: Scene, settings: Settings) -> None:
    """Fit its smooth part afresh to the data less the sources."""
    if not settings.has_background:
        return
    smoother = _smoother(settings, scene.data.shape)
    start = scene.background if scene.pattern is None else scene.background - scene.pattern
    excess_variance = scene.excess_variance.ravel()
    scene.background = _refitted(start, scene.layers, scene.variance, excess_variance, smoother)
    if scene.pattern is not None:
        scene.background += scene.pattern


def share_kept_of(image: np.ndarray, settings: Settings) -> float:
    """The share of an image that a background fitted over it leaves."""
    if not settings.has_background:
        return 1.0
    sizes = [2 * n for n in image.shape]
    power = np.abs(np.fft.fftn(image, sizes, range(image.ndim))) ** 2
    taken = power
    lengths = settings.instrument.smoothing
    for waves, length in zip(np.ix_(*map(np.fft.fftfreq, sizes)), lengths, strict=True):
        taken = taken / (1 + (2 * np.pi * waves * _HALF_POWER * length) ** 4)
    return max(1 - float(taken.sum() / power.sum()), 0.1)


@lru_cache(maxsize=8)
def share_kept(settings: Settings) -> float:
    """The same for a source."""
    return share_kept_of(settings.psf.pixels, settings)


@summing
def _low_side_deviation(values: np.ndarray) -> float:
    squares = count = np.float32(0)
    for i in range(len(values)):
        low = min(values[i], np.float32(0))
        squares += low * low
        count += np.float32(low < 0)
    return math.sqrt(float(squares) / max(float(count), 1.0))


@summing
def _mean_distance(one: np.ndarray, other: np.ndarray) -> float:
    total = np.float32(0)
    for i in range(len(one)):
        total += abs(one[i] - other[i])
    return float(total) / len(one)


@kernel
def _lowered(layers: Layers, blur: Separable, limit: float, smoother: _Smoother) -> np.ndarray:
    background = layers.background
    residual = np.empty_like(background)
    for _ in range(_CLIPPING_ROUNDS):
        for i in range(len(residual)):
            residual[i] = (layers.data[i] - background[i]) * layers.valid[i]
        weights = correlated(residual, layers.shape, blur)
        # Sources only add, so what lies below shows how wrong the estimate still is. A tighter
        # limit would leave out the places where it is too low, and they would never recover.
        highest = np.float32(max(limit, 1.5 * _low_side_deviation(weights)))
        for i in range(len(weights)):
            weights[i] = layers.valid[i] * np.float32(weights[i] <= highest)
        before = background
        background = _smoothed(before, residual, weights, smoother).reshape(-1)
        if _mean_distance(background, before) < 0.1 * limit:
            break
    return background.reshape(layers.shape)


def lower_background(scene: Scene, settings: Settings) -> None:
    """Smooth the frame again and again, leaving out what stands above the last estimate."""
    lines = [bell(0.7 * width) for width in settings.psf.widths.tolist()]
    noise = scene.fine_variance * settings.instrument.noise.colour
    limit = 2 * math.sqrt(noise * math.prod(taps @ taps for taps, _ in lines))
    smoother = _smoother(settings, scene.data.shape)
    pattern = np.float32(0) if scene.pattern is None else scene.pattern
    level = replace(scene, data=scene.data - pattern, background=scene.background - pattern)
    scene.background = _lowered(level.layers, separable(lines), limit, smoother) + pattern
