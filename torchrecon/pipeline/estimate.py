"""Sources, background and noise of some frames, each improved in turn.

Arrays have the shape (frames, *shape). No frame's result depends on another frame.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal

from torchrecon.operators import Mask
from torchrecon.operators.noise import MEDIAN_DEVIATION
from torchrecon.ops.sources import refine, render
from torchrecon.pipeline.background import Smoother, first_background, smoothing_lengths
from torchrecon.pipeline.pairs import split_hidden_pairs
from torchrecon.pipeline.peaks import find_peaks
from torchrecon.pipeline.psf import Psf, fine_positions
from torchrecon.pipeline.variance import each_frame, median_where, mismatch, white_variance
from torchrecon.solvers import Callback, PDEFPCBregman

_ITERATIONS = 200
ROUNDS = 6
# The χ² that tells a close pair from one source, over that which tells a source from noise. Pairs
# are sought at the sources only, so chance has far fewer tries.
_PAIRING = 0.4
# A peak of the residual becomes a candidate at this share of the threshold.
_CANDIDATE = 0.7
# The sources follow the background and hold it back, so it takes a longer step.
_OVERSHOOT = 1.5
# With more error than this allowed for, the brightest source would not pass the test.
_MOST_DOUBT = 0.1


@dataclass(frozen=True)
class Settings:
    """What every frame of a run shares."""

    psf: Psf
    upsample: tuple[int, ...]
    nonneg: bool
    threshold: float
    background: float | None

    @property
    def is_event_trace(self) -> bool:
        return self.psf.ndim == 1 and self.nonneg


class Estimate(NamedTuple):
    """The result for one frame."""

    sources: np.ndarray  # rows of z, y, x, amplitude and their standard errors
    background: np.ndarray
    noise: float
    mismatch: float  # the kernel's error, as a share of the signal
    variance: np.ndarray
    residual: np.ndarray
    tested: int  # how many sources the shape of the data calls for
    spread: float  # the noise at the kernel's scale, over what white noise would give


class _Start(NamedTuple):
    frames: np.ndarray  # with their median as 0 and their range as 1
    valid: np.ndarray
    background: np.ndarray
    x: np.ndarray


def estimate(
    data: np.ndarray, settings: Settings, callbacks: Sequence[Callback] = (), rounds: int = ROUNDS
) -> list[Estimate]:
    """Solve on the grid, and then refine off it."""
    valid = np.isfinite(data)
    frames = np.where(valid, data, 0).astype(np.float64)
    offset = median_where(frames, valid) * (settings.background != 0)
    frames = (frames - offset) * valid
    unit = each_frame(np.abs(frames).reshape(len(frames), -1).max(1), frames)
    frames /= np.where(unit > 0, unit, 1)
    start = _solve_on_grid(frames, valid, settings, callbacks)
    shares = np.array_split(np.arange(len(frames)), min(len(frames), torch.get_num_threads()))
    with ThreadPoolExecutor(len(shares)) as pool:
        parts = pool.map(
            lambda own: _refine(_Start(*(field[own] for field in start)), settings, rounds), shares
        )
        found = [each for part in parts for each in part]
    return [
        Estimate(
            e.sources * np.tile([1, 1, 1, u], 2),
            e.background * u + o,
            e.noise * u,
            e.mismatch,
            e.variance * u**2,
            e.residual * u,
            e.tested,
            e.spread,
        )
        for e, u, o in zip(found, unit.ravel(), offset.ravel(), strict=True)
    ]


def _solve_on_grid(
    frames: np.ndarray, valid: np.ndarray, settings: Settings, callbacks: Sequence[Callback]
) -> _Start:
    psf = settings.psf
    noise = np.sqrt(
        white_variance(frames, np.zeros_like(frames), valid).reshape(len(frames), -1)[:, 0]
    )
    background = np.zeros_like(frames)
    if settings.background != 0:
        smoother = Smoother(frames.shape[1:], smoothing_lengths(psf.widths, settings.background))
        background = first_background(frames, valid, noise, psf.widths, smoother, settings.nonneg)
    blur = psf.operator(settings.upsample)
    # A mask cannot raise the norm, and the blur's own is known without iterating.
    step = (
        1.8 / blur.norm(torch.empty(np.multiply(frames.shape[1:], settings.upsample).tolist())) ** 2
    )
    solver = PDEFPCBregman(
        Mask(valid, ndim=psf.ndim) @ blur,
        step,
        noise=torch.from_numpy(noise),
        nonneg=settings.nonneg,
        max_iter=_ITERATIONS,
    )
    with torch.no_grad():
        x = solver.solve(
            torch.from_numpy((frames - background) * valid).float(), callbacks=callbacks
        ).x
    return _Start(frames, valid, background, x.numpy())


def _as_sources(
    places: np.ndarray, amplitudes: np.ndarray, psf: Psf, shape: tuple[int, ...]
) -> np.ndarray:
    before, past = psf.profile.outside[-psf.ndim :].T
    measurable = ((places >= -before) & (places <= np.array(shape) - 1 + past)).all(1)
    rows = np.c_[
        np.zeros((len(places), 3 - places.shape[1])), places, amplitudes, np.zeros((len(places), 7))
    ]
    return rows[measurable & (amplitudes != 0)]


def _matched(residual: np.ndarray, weights: np.ndarray, psf: Psf) -> tuple[np.ndarray, np.ndarray]:
    """The best amplitude of one more source at each sample, and its size in standard errors."""
    window = (
        slice(None),
        *(
            slice(after, after + n)
            for (_, after), n in zip(psf.reach, residual.shape[1:], strict=True)
        ),
    )
    kernel, axes = np.flip(psf.pixels)[None], tuple(range(1, residual.ndim))
    pull = signal.fftconvolve(residual * weights, kernel, axes=axes)[window]
    energy = signal.fftconvolve(weights, kernel**2, axes=axes)[window]
    energy = np.maximum(
        energy, 1e-9 * each_frame(energy.reshape(len(energy), -1).max(1), energy) + 1e-30
    )
    return pull / energy, pull / np.sqrt(energy)


def _faint(variance: np.ndarray, valid: np.ndarray, settings: Settings) -> np.ndarray:
    """Each frame's amplitude that stands out by twice the threshold."""
    return (
        2
        * settings.threshold
        * np.sqrt(median_where(variance, valid)).ravel()
        / np.linalg.norm(settings.psf.pixels)
    )


def _refine(start: _Start, settings: Settings, rounds: int) -> list[Estimate]:
    frames, valid, background, _ = start
    psf, shape, detection = settings.psf, frames.shape[1:], settings.threshold**2
    smoother = Smoother(shape, smoothing_lengths(psf.widths, settings.background or None))
    peaks = (find_peaks(image, psf.widths * settings.upsample) for image in start.x)
    sources = [
        _as_sources(fine_positions(cells, settings.upsample), sums, psf, shape)
        for cells, sums in peaks
    ]
    model = np.stack([render(own, psf.profile, shape) for own in sources])
    neighbourhood = [1, *(2 * np.round(psf.widths).clip(1).astype(int) + 1)]
    for turn in range(rounds):
        residual = (frames - background - model) * valid
        white = white_variance(
            residual, background + model if settings.nonneg else np.zeros_like(model), valid
        )
        # A wrong kernel moves signal about, so its error at a sample follows the signal nearby.
        nearby = ndimage.maximum_filter(np.abs(model), neighbourhood)
        # Until the sources have settled, their misfit says nothing of the kernel or the noise.
        error = (
            mismatch(residual, nearby, white, valid)
            if turn > 2
            else each_frame(np.full(len(white), 0.01), white)
        )
        doubt = (error.clip(max=_MOST_DOUBT) * nearby) ** 2
        variance = white + doubt
        amplitudes, scores = _matched(residual, valid / variance, psf)
        # Noise that is not white shows at the kernel's own scale. In a trace of positive events,
        # what shows there is mostly small events.
        spread = (
            median_where(np.abs(scores), valid & ((scores < 0) | (not settings.nonneg)))
            / MEDIAN_DEVIATION
        )
        if turn > 2 and not settings.is_event_trace:
            variance, scores = white * spread.clip(1) ** 2 + doubt, scores / spread.clip(1)
        may_grow = 0 < turn < rounds - 1
        if may_grow:
            sizes = scores if settings.nonneg else np.abs(scores)
            tops = ndimage.maximum_filter(sizes, neighbourhood)
            born = (sizes > _CANDIDATE * settings.threshold) & (sizes == tops)
        for index, own in enumerate(sources):
            if may_grow and born[index].any():
                new = _as_sources(
                    np.argwhere(born[index]), 0.5 * amplitudes[index][born[index]], psf, shape
                )
                own = np.concatenate([own, new])
                residual[index] -= render(new, psf.profile, shape)
            sources[index] = refine(
                own,
                residual[index],
                valid[index] / variance[index],
                psf.profile,
                detection,
                _PAIRING * detection,
                may_grow and settings.nonneg,
            )
            model[index] = render(sources[index], psf.profile, shape)
        if settings.background != 0:
            gain = _OVERSHOOT if settings.nonneg and 2 <= turn < rounds - 1 else 1
            kept = model
            if turn < 2:  # a carpet of faint sources must not hold the background down
                kept = np.stack(
                    [
                        render(own[np.abs(own[:, 3]) > faint], psf.profile, shape)
                        for own, faint in zip(sources, _faint(white, valid, settings), strict=True)
                    ]
                )
            background = background + gain * (
                smoother(frames - kept, valid / variance) - background
            )
    residual = (frames - background - model) * valid
    tested = [len(own) for own in sources]
    sources = [
        split_hidden_pairs(own, psf.widths) if settings.nonneg else own[:, :8] for own in sources
    ]
    noise = np.sqrt(median_where(white, valid)).ravel()
    return [
        Estimate(*fields)
        for fields in zip(
            sources,
            background,
            noise,
            error.ravel(),
            variance,
            residual,
            tested,
            spread.ravel(),
            strict=True,
        )
    ]
