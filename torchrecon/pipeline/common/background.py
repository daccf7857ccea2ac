"""The smooth background under the sources."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from torchrecon.ops.cpu.runtime import helper, inline, kernel, summing
from torchrecon.pipeline.common import whittaker
from torchrecon.pipeline.common.filters import Separable, bell, correlated, separable
from torchrecon.pipeline.common.mesh import (
    Mesh,
    empty_into_cells,
    mesh_of,
    pool,
    resized,
    start_of_row,
)
from torchrecon.pipeline.common.robust_stats import line_medians
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.noise_model import Layers, Variance, noise_variance, shot_variance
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
# For the background, this share of a source's light counts as noise.
_SOURCE_SHARE_AS_NOISE = np.float32(0.1)
# The side of a cell of the mesh, over the smoother's scale, by the number of axes.
_CELL = {1: 0.8, 2: 1.15, 3: 1.15}
# A cell's least weight, and the smoother's longest scale in cells, keep its equations regular.
_LEAST_WEIGHT = 1e-5
_LONGEST_SCALE = 300.0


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
def _smoothed(
    start: np.ndarray, sums: np.ndarray, mass: np.ndarray, smoother: _Smoother
) -> np.ndarray:
    """A smooth fit to the flat start + residual, which spans holes and follows a ramp to its end.

    Each cell brings its Σ weights · residual and its Σ weights. The weights count only for the
    residual, so that on a slope they shift nothing.
    """
    mesh = smoother.mesh
    typical = mass.mean()
    if not typical > 0:
        return start.reshape(mesh.frame)
    coarse = resized(start.reshape(mesh.frame), mesh.shape).reshape(-1)
    values, weights = sums.reshape(-1), mass.reshape(-1)
    for i in range(len(coarse)):
        weights[i] = weights[i] / typical + _LEAST_WEIGHT
        values[i] = coarse[i] + values[i] / (typical * weights[i])
    return resized(whittaker.smoothed(sums, mass, smoother.penalties), mesh.frame)


@inline
def _add_row(
    sums: np.ndarray, layers: Layers, line: Variance, excess_variance: np.ndarray, at: int
) -> None:
    """Of the weights times the residual, and of the weights.

    They are 1 away from the sources, so that the fit is as flexible where it is bright as in the
    dark. They fall quickly under the sources, so that the background is read between them.
    """
    products, weights = sums[0], sums[1]
    for x in range(np.uint64(len(products))):
        i = np.uint64(at) + x
        background, model = layers.background[i], layers.model[i]
        error = layers.psf_error[i] + _SOURCE_SHARE_AS_NOISE * abs(model)
        variance = noise_variance(line, background, model, excess_variance[i])
        without_sources = variance - shot_variance(line, model)
        weight = layers.valid[i] * without_sources / (variance + error * error)
        products[x] += weight * (layers.data[i] - model - background)
        weights[x] += weight


@kernel
def _refitted(
    start: np.ndarray,
    layers: Layers,
    line: Variance,
    excess_variance: np.ndarray,
    smoother: _Smoother,
) -> np.ndarray:
    mesh = smoother.mesh
    pooled = np.empty((2, *mesh.shape))
    rows = np.zeros((2, layers.shape[2]), np.float32)
    for plane in range(mesh.shape[0]):
        for row in range(mesh.shape[1]):
            for z in range(mesh.edges[0][plane], mesh.edges[0][plane + 1]):
                for y in range(mesh.edges[1][row], mesh.edges[1][row + 1]):
                    _add_row(rows, layers, line, excess_variance, start_of_row(mesh, z, y))
            empty_into_cells(rows[0], rows[1], mesh, pooled[0, plane, row], pooled[1, plane, row])
    return _smoothed(start, pooled[0], pooled[1], smoother)


def _smooth_part(scene: Scene) -> np.ndarray:
    """Of the background, flat."""
    return (scene.background if scene.pattern is None else scene.background - scene.pattern).ravel()


def _set_background(scene: Scene, smooth: np.ndarray) -> None:
    scene.background = smooth if scene.pattern is None else smooth + scene.pattern


def fit_background(scene: Scene, settings: Settings) -> None:
    """Fit its smooth part afresh to the data less the sources, and then any stripes."""
    if not settings.has_background:
        return
    smoother = _smoother(settings, scene.data.shape)
    noises = scene.variance, scene.excess_variance.ravel()
    _set_background(scene, _refitted(_smooth_part(scene), scene.layers, *noises, smoother))
    for axis in settings.instrument.striped_axes:
        offsets = line_medians(scene.residual_with_holes, axis)
        # The median of skewed noise is not its mean, which the smooth part has already followed.
        scene.add_pattern(offsets - offsets.mean())


def share_kept_of(image: np.ndarray, settings: Settings) -> float:
    """The share of an image that a background fitted over it leaves."""
    if not settings.has_background:
        return 1.0
    sizes = [fft.next_fast_len(2 * n) for n in image.shape]
    power = np.abs(fft.fftn(image, sizes)) ** 2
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
def _lowered(
    start: np.ndarray, layers: Layers, blur: Separable, limit: float, smoother: _Smoother
) -> np.ndarray:
    background = start
    residual = np.empty_like(background)
    for _ in range(_CLIPPING_ROUNDS):
        for i in range(len(residual)):
            lowering = start[i] - background[i]
            residual[i] = (layers.data[i] - layers.background[i] + lowering) * layers.valid[i]
        weights = correlated(residual, layers.shape, blur)
        # Sources only add, so what lies below shows how wrong the estimate still is. A tighter
        # limit would leave out the places where it is too low, and they would never recover.
        highest = np.float32(max(limit, 1.5 * _low_side_deviation(weights)))
        for i in range(len(weights)):
            weights[i] = layers.valid[i] * np.float32(weights[i] <= highest)
        before = background
        sums, mass = pool(residual, weights, smoother.mesh)
        background = _smoothed(before, sums, mass, smoother).reshape(-1)
        if _mean_distance(background, before) < 0.1 * limit:
            break
    return background.reshape(layers.shape)


@lru_cache(maxsize=4)
def _clipping_blur(settings: Settings) -> tuple[Separable, float]:
    """And the share of white noise's variance that it leaves."""
    lines = [bell(0.7 * width) for width in settings.psf.widths.tolist()]
    return separable(lines), math.prod(float(taps @ taps) for taps, _ in lines)


def lower_background(scene: Scene, settings: Settings) -> None:
    """Smooth the frame again and again, leaving out what stands above the last estimate."""
    blur, share = _clipping_blur(settings)
    limit = 2 * math.sqrt(share * scene.fine_variance * settings.instrument.noise.colour)
    smoother = _smoother(settings, scene.data.shape)
    _set_background(scene, _lowered(_smooth_part(scene), scene.layers, blur, limit, smoother))
