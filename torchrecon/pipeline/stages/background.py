"""The smooth background under the sources."""

from functools import lru_cache

import numpy as np

from torchrecon.pipeline.cells import Cells, cells_of
from torchrecon.pipeline.compiled import pixels
from torchrecon.pipeline.instrument import Settings
from torchrecon.pipeline.scene import Scene
from torchrecon.pipeline.sources import in_three

# The longest smoothing length in widths of the kernel, by the number of axes: with fewer axes it
# takes a longer window to see between the sources.
_SMOOTHNESS = {1: 30, 2: 8, 3: 6}
# The smoother passes half of a wave of 1 / (_HALF_POWER · length) radians a sample.
_HALF_POWER = 0.64
# A background of this share of the longest length leaves most of a source, and of a wide one.
STIFF = 0.45


def smoothing_lengths(widths: np.ndarray, given: float | None) -> np.ndarray:
    """The length that was given, or else the longest, along each axis in samples."""
    if given:
        return np.full(len(widths), float(given))
    return _SMOOTHNESS[len(widths)] * widths.clip(1)


def no_suppler_than(settings: Settings, share: float) -> Settings:
    """The same settings, or a copy whose background has this share of the longest length."""
    lengths = share * smoothing_lengths(settings.psf.widths, None)
    is_suppler = settings.has_background and (settings.instrument.smoothing < 0.85 * lengths).all()
    return settings.knowing(smoothing=lengths) if is_suppler else settings


@lru_cache(maxsize=32)
def _grid(shape: tuple[int, ...], lengths: tuple[float, ...]) -> tuple[Cells, np.ndarray]:
    """Cells that resolve the background, and the smoother's scale in cells."""
    scales = _HALF_POWER * in_three(lengths, 1.0)
    cells = cells_of(shape, tuple(np.round(0.8 * scales).clip(1).tolist()))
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
        stiffness = min(scales[axis], 300) ** 4
        pixels.stiffen(lines.reshape(len(lines), -1), own.reshape(len(lines), -1), stiffness)
        coarse = lines.swapaxes(0, axis)
    return cells.spread(coarse)


def fit_background(scene: Scene, settings: Settings) -> None:
    """Fit it afresh to the data less the sources."""
    if not settings.has_background:
        return
    residual, weights = scene.weighed(scene.clutter, for_background=True)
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
