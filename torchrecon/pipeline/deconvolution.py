"""`deconvolve`: raw data in, sources out."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.pipeline import jobs
from torchrecon.pipeline.families import Family, choose_family
from torchrecon.pipeline.plan import (
    Frames,
    Options,
    check_data,
    misfit_warnings,
    read_probes,
    settle_kernel,
)
from torchrecon.solvers import Callback


@dataclass(frozen=True)
class Deconvolution:
    """What `deconvolve` found. For Dask or Zarr data each field is lazy, until `compute`.

    Attributes:
        x: The sources on the finer grid, of shape (*batch, *(upsample · shape)), in float32.
        spikes: A NumPy structured array: `frame`, then `t` or `[z,] y, x` in samples (the first
            sample's centre is 0), then `amplitude`, then the standard error of each, as `x_error`
            and so on. A blur's amplitude is its total signal; a wavelet's is its factor.
        background: What was taken off the data, in its shape.
        noise: The noise's typical standard deviation, of shape (*batch).
        kernel: The kernel that was used, such as "gaussian:1.1,1.1".
        warnings: Sentences on what looks wrong.
    """

    x: Tensor
    spikes: np.ndarray
    background: Tensor
    noise: Tensor
    kernel: str
    warnings: tuple[str, ...]

    def compute(self, **options: Any) -> "Deconvolution":
        """Evaluate a lazy result in memory; the options are those of `dask.compute`."""
        if isinstance(self.x, Tensor):
            return self
        from torchrecon.pipeline.lazy import compute

        x, spikes, background, noise, *rest = compute(
            [getattr(self, field.name) for field in fields(self)], options
        )
        return Deconvolution(
            torch.as_tensor(x), spikes, torch.as_tensor(background), torch.as_tensor(noise), *rest
        )


def deconvolve(
    data: Any,
    kernel: Any = None,
    *,
    sigma: float | Sequence[float] | None = None,
    upsample: int | Sequence[int] = 1,
    origin: int | Sequence[int] | None = None,
    nonneg: bool | None = None,
    oversampling: float | Sequence[float] = 1,
    fit_kernel: bool | None = None,
    threshold: float | None = None,
    background: float | None = None,
    tile: int | Sequence[int] | None = None,
    callbacks: Sequence[Callback] = (),
) -> Deconvolution:
    """Find the point sources in data = kernel ∗ sources + background + noise.

    The kernel acts on the last axes of `data`; any axes before those count frames. NaN is missing.

    Args:
        kernel: An array, or "gaussian:Y,X", "ricker:FREQUENCY" or "calcium:RISE,DECAY", in samples.
            Without its numbers, a name is fitted to the data.
        sigma: A Gaussian's width. One number means 2-D frames, or a trace for 1-D data.
        upsample: How much finer the grid of `x` is. Positions in the table are off any grid.
        origin: The tap of an array that lands on the source. By default a blur's peak, the start of
            a causal trace, or a wavelet's middle.
        nonneg: Sources are positive; the default for a blur.
        oversampling: The taps of an array for each sample of the data.
        fit_kernel: True fits all the kernel's numbers, and False none. By default a Gaussian's
            width is corrected where the data clearly asks for it.
        threshold: The standard errors that a source must stand out by: 5, or 4 in a trace.
        background: The background's smoothing length in samples; 0 means that there is none.
        tile: The largest piece of a frame to solve at a time; by default about a million samples.
        callbacks: Watch the solve on the grid, which gives the first guess.

    Example:
        >>> problem = tr.problems.blurred_spikes(sigma=1.5, snr=20)
        >>> len(tr.deconvolve(problem.y + 100, sigma=1.5).spikes)
        5
    """
    is_lazy = type(data).__module__.split(".")[0] in ("dask", "zarr")
    if isinstance(data, Tensor):
        data = (data.float() if data.dtype == torch.bfloat16 else data).numpy(force=True)
    elif isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.float64), np.nan)
    elif not is_lazy:
        data = np.asarray(data)
    family = choose_family(kernel, sigma, origin, oversampling, max(1, data.ndim))
    if data.ndim < family.ndim:
        raise ValueError(f"a {family.ndim}-D kernel does not fit data of shape {data.shape}")
    frames = Frames(data, range(data.ndim - family.ndim, data.ndim))
    options = Options(upsample, nonneg, fit_kernel, threshold, background, tile)
    check_data(frames, family, options)
    if not is_lazy:
        return _in_memory(frames, family, options, callbacks)
    if callbacks:
        raise ValueError("callbacks cannot watch a lazy run: leave them out, or pass a NumPy array")
    from torchrecon.pipeline.lazy import lazy_fields

    return Deconvolution(*lazy_fields(frames, family, options))


def _in_memory(
    frames: Frames, family: Family, options: Options, callbacks: Sequence[Callback]
) -> Deconvolution:
    family, warnings = settle_kernel(read_probes(frames), family, options)
    settings, tiling, shape = options.settings(family), options.tiling(frames, family), frames.shape
    x = np.empty((len(frames), *np.multiply(shape, settings.upsample)), np.float32)
    background = np.empty((len(frames), *shape), np.result_type(frames.array.dtype, np.float32))
    groups, whole = [], tuple(slice(0, n) for n in shape)
    for group in range(tiling.groups):
        parts = []
        for job in tiling.jobs(group):
            own = slice(job.frames.start, job.frames.stop)
            part, background[own][:, *job.core] = jobs.run_job(
                frames.read(job.frames, job.window), job, shape, settings, callbacks
            )
            parts.append(part)
        groups.append(jobs.join(parts, tiling.cores, shape, settings))
        x[own] = jobs.draw_sparse(groups[-1].spikes, job.frames, whole, shape, settings.upsample)
    spikes, noise, mismatch = map(np.concatenate, zip(*groups, strict=True))

    def batched(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array.reshape(frames.batch + array.shape[1:]))

    warnings = warnings or misfit_warnings(float(np.median(mismatch)))
    return Deconvolution(
        batched(x), spikes, batched(background), batched(noise), str(family), warnings
    )
