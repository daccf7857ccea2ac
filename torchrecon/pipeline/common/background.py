"""The smooth background under the sources."""

from functools import lru_cache

import numpy as np

from torchrecon.ops.cpu.runtime import kernel
from torchrecon.pipeline.common.filters import bell, filtered
from torchrecon.pipeline.common.mesh import Mesh, mesh_of
from torchrecon.pipeline.model.instrument import Settings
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


@kernel
def whittaker_smooth(values: np.ndarray, weights: np.ndarray, roughness_penalty: float) -> None:
    """Whittaker's smoother along the first of two axes, in place.

    Minimises Σ w·(s − v)² + stiffness · Σ (second differences of s)², by LDLᵀ of the five bands.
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
            pivot[i + 2, k] = size
            near[i + 2, k] = (beside - one * far[i + 1, k] * pivot[i + 1, k]) / size
            far[i + 2, k] = beyond / size
            gradient = weights[i, k] * values[i, k]
            solution[i + 2, k] = gradient - one * solution[i + 1, k] - two * solution[i, k]
    for i in range(n + 1, 1, -1):
        for k in range(lines):
            ahead = near[i, k] * solution[i + 1, k] + far[i, k] * solution[i + 2, k]
            values[i - 2, k] = solution[i, k] = solution[i, k] / pivot[i, k] - ahead


def smoothing_lengths(widths: np.ndarray, given: float | None) -> np.ndarray:
    """The length that was given, or else the longest, along each axis in samples."""
    if given:
        return np.full(len(widths), float(given))
    return _SMOOTHNESS[len(widths)] * widths.clip(1)


def smoothing_at_least(settings: Settings, share: float) -> Settings:
    """The same settings, or a copy whose background has this share of the longest length."""
    lengths = share * smoothing_lengths(settings.psf.widths, None)
    is_shorter = settings.has_background and (settings.instrument.smoothing < 0.85 * lengths).all()
    return settings.with_instrument(smoothing=lengths) if is_shorter else settings


@lru_cache(maxsize=32)
def _grid(shape: tuple[int, ...], lengths: tuple[float, ...]) -> tuple[Mesh, np.ndarray]:
    """Cells that resolve the background, and the smoother's scale in cells."""
    scales = _HALF_POWER * in_three(lengths, 1.0)
    cells = mesh_of(shape, tuple(np.round(0.8 * scales).clip(1).tolist()))
    return cells, scales / cells.sides


def smoothed(
    start: np.ndarray, residual: np.ndarray, weights: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """A smooth fit to start + residual, which bridges holes and follows a ramp to the border.

    The weights count only for the residual, so that on a slope they shift nothing.
    A first length of 0 keeps the planes apart.
    """
    cells, scales = _grid(start.shape, tuple(lengths))
    sums, mass = cells.pool(residual, weights)
    typical = mass.mean((1, 2) if scales[0] == 0 else None, keepdims=True)
    if not typical.max() > 0:
        return start
    typical = np.maximum(typical, 1e-30)
    mass = mass / typical + 1e-5
    coarse = cells.sample(start) + sums / (typical * mass)
    for axis in (axis for axis, n in enumerate(cells.shape) if n > 2 and scales[axis]):
        lines, own = (np.ascontiguousarray(each.swapaxes(axis, 0)) for each in (coarse, mass))
        roughness_penalty = min(scales[axis], 300) ** 4
        whittaker_smooth(
            lines.reshape(len(lines), -1), own.reshape(len(lines), -1), roughness_penalty
        )
        coarse = lines.swapaxes(0, axis)
    return cells.spread(coarse)


def fit_background(scene: Scene, settings: Settings) -> None:
    """Fit it afresh to the data less the sources."""
    if not settings.has_background:
        return
    residual, weights = scene.weighed(scene.excess_variance, for_background=True)
    scene.background = smoothed(scene.background, residual, weights, settings.instrument.smoothing)


@lru_cache(maxsize=32)
def _kept(kernel: bytes, shape: tuple[int, ...], lengths: tuple[float, ...]) -> float:
    taps = np.frombuffer(kernel).reshape(shape)
    sizes = [2 * n for n in shape]
    power = np.abs(np.fft.fftn(taps, sizes, range(len(shape)))) ** 2
    taken = power
    for waves, length in zip(np.ix_(*map(np.fft.fftfreq, sizes)), lengths, strict=True):
        taken = taken / (1 + (2 * np.pi * waves * _HALF_POWER * length) ** 4)
    return max(1 - float(taken.sum() / power.sum()), 0.1)


def share_kept(settings: Settings, image: np.ndarray | None = None) -> float:
    """The share of a source, or of another image, that a background fitted over it leaves."""
    if not settings.has_background:
        return 1.0
    instrument = settings.instrument
    taps = np.ascontiguousarray(instrument.psf.pixels if image is None else image)
    return _kept(taps.tobytes(), taps.shape, tuple(instrument.smoothing.tolist()))


def lower_background(scene: Scene, settings: Settings) -> None:
    """Smooth the frame again and again, leaving out what stands above the last estimate."""
    lines = [bell(0.7 * width) for width in settings.psf.widths]
    noise = scene.fine_variance * settings.instrument.noise.colour
    limit = 2 * np.sqrt(noise * np.prod([taps @ taps for taps, _ in lines]))
    for _ in range(_CLIPPING_ROUNDS):
        residual = (scene.data - scene.background) * scene.valid
        excess = filtered(residual, lines)
        # Sources only add, so what lies below shows how wrong the estimate still is. A tighter
        # limit would leave out the places where it is too low, and they would never recover.
        below = np.minimum(excess, 0).ravel()
        error = np.sqrt((below * below).sum() / max(np.count_nonzero(below), 1))
        weights = scene.valid * (excess <= max(limit, 1.5 * error))
        before = scene.background
        lengths = settings.instrument.smoothing
        scene.background = smoothed(before, residual, weights, lengths)
        if np.abs(scene.background - before).mean() < 0.1 * limit:
            break
