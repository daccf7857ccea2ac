"""`deconvolve`: raw data in, sources out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon._checks import as_float_tensor, per_axis, require_count
from torchrecon.operators import Mask
from torchrecon.operators.noise import noise_level
from torchrecon.pipeline.background import first_background
from torchrecon.pipeline.peaks import find_peaks
from torchrecon.pipeline.psf import Psf, fine_positions, gaussian_psf, measured_psf
from torchrecon.solvers import Callback, PDEFPCBregman

_COORDINATES = {1: ("t",), 2: ("y", "x"), 3: ("z", "y", "x")}
# Cells of the fine grid that are solved at a time.
_CHUNK = 1 << 22
_MOST_ITERATIONS = 300
# A source counts when its amplitude is this many times what noise would give.
_SIGNIFICANCE = 5.0


@dataclass(frozen=True)
class Deconvolution:
    """What `deconvolve` found.

    Attributes:
        x: The sources on the finer grid, of shape (*batch, *(upsample · shape)).
        spikes: A NumPy structured array with the fields `frame`, then `t` or `[z,] y, x` in samples
            (the first sample's centre is 0), then `amplitude`.
        background: What was taken off the data, in its shape.
        noise: The noise's standard deviation, of shape (*batch).
    """

    x: Tensor
    spikes: np.ndarray
    background: Tensor
    noise: Tensor


def deconvolve(
    data: Any,
    kernel: Any = None,
    *,
    sigma: float | Sequence[float] | None = None,
    upsample: int | Sequence[int] = 1,
    origin: int | Sequence[int] | None = None,
    nonneg: bool | None = None,
    callbacks: Sequence[Callback] = (),
    progress: Callable[[int, int], object] | None = None,
) -> Deconvolution:
    """Find the point sources in data = kernel ∗ sources + background + noise.

    The kernel acts on the last axes of `data`; any axes before those count frames. NaN is missing.

    Example:
        >>> problem = tr.problems.blurred_spikes(sigma=1.5, snr=20)
        >>> len(tr.deconvolve(problem.y + 100, sigma=1.5).spikes)
        5
    """
    values = as_float_tensor(data, "data").numpy(force=True)
    if (kernel is None) == (sigma is None):
        raise ValueError("give either a kernel or sigma")
    if sigma is None:
        psf = measured_psf(kernel, origin)
    else:
        psf = gaussian_psf(
            per_axis(sigma, np.size(sigma) if np.ndim(sigma) else min(2, values.ndim), "sigma")
        )
    if values.ndim < psf.ndim or values.size == 0:
        raise ValueError(f"a {psf.ndim}-D kernel does not fit data of shape {values.shape}")
    factors = [require_count(u, "upsample") for u in per_axis(upsample, psf.ndim, "upsample")]
    batch, shape = values.shape[: -psf.ndim], values.shape[-psf.ndim :]
    frames = values.reshape(-1, *shape)
    size = max(1, _CHUNK // math.prod([*shape, *factors]))
    pieces = []
    for first in range(0, len(frames), size):
        pieces.append(
            _solve(
                frames[first : first + size],
                first,
                psf,
                factors,
                psf.is_positive if nonneg is None else nonneg,
                callbacks,
            )
        )
        if progress:
            progress(min(first + size, len(frames)), len(frames))
    x, spikes, background, noise = map(np.concatenate, zip(*pieces, strict=True))
    return Deconvolution(
        torch.from_numpy(x.reshape(batch + x.shape[1:])),
        spikes,
        torch.from_numpy(background.reshape(values.shape)),
        torch.from_numpy(noise.reshape(batch)),
    )


def _solve(
    frames: np.ndarray,
    first: int,
    psf: Psf,
    upsample: Sequence[int],
    nonneg: bool,
    callbacks: Sequence[Callback],
) -> tuple[np.ndarray, ...]:
    valid = np.isfinite(frames)
    frames = np.where(valid, frames, 0).astype(np.float64)
    noise = noise_level(torch.from_numpy(frames), psf.ndim, taken=torch.from_numpy(valid)).numpy()
    noise = np.maximum(noise, 1e-7 * np.abs(frames).reshape(len(frames), -1).max(1))
    background = first_background(frames, valid, noise, psf.widths, nonneg)
    y = torch.from_numpy((frames - background) * valid).float()
    operator = Mask(valid, ndim=psf.ndim) @ psf.operator(upsample)
    solver = PDEFPCBregman(
        operator, noise=torch.from_numpy(noise), nonneg=nonneg, max_iter=_MOST_ITERATIONS
    )
    x = solver.solve(y, callbacks=callbacks).x.numpy()
    columns = [
        ("frame", np.int64),
        *((name, np.float64) for name in (*_COORDINATES[psf.ndim], "amplitude")),
    ]
    tables = []
    for index, image in enumerate(x):
        cells, amplitudes = find_peaks(image, psf.widths * upsample)
        kept = np.abs(amplitudes) > _SIGNIFICANCE * noise[index] / np.linalg.norm(psf.pixels)
        fields = [
            np.full(kept.sum(), first + index),
            *fine_positions(cells[kept], upsample).T,
            amplitudes[kept],
        ]
        tables.append(np.asarray(np.rec.fromarrays(fields, dtype=columns), columns))
    return x, np.concatenate(tables), background, noise
