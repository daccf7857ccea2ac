"""Common kernels. They come in float64, and an operator casts them to its data's precision."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchrecon._checks import as_float_tensor, per_axis, require_count, require_positive


def _offsets(size: int) -> np.ndarray:
    return np.arange(require_count(size, "size")) - (size - 1) / 2


def _bell(width: float, size: int) -> np.ndarray:
    exponent = 0.5 * (_offsets(size) / width) ** 2
    line = np.exp(exponent[size // 2] - exponent)
    return line / line.sum()


def gaussian_kernel(
    sigma: float | Sequence[float], size: int | Sequence[int] | None = None
) -> Tensor:
    """exp(−Σ t²/2σ²), scaled to sum to 1, with one axis for each sigma (in samples).

    `size` is one length or one an axis; by default the kernel reaches 4σ to each side. A single
    sigma with several sizes serves every axis.

    Example:
        >>> tr.gaussian_kernel(sigma=(4, 4), size=41).shape
        torch.Size([41, 41])
    """
    require_positive(sigma, "sigma")
    counts = (len(v) if isinstance(v, tuple) else np.size(v) for v in (sigma, size or 0))
    ndim = require_count(max(counts), "the number of sigmas")
    widths = [float(width) for width in per_axis(sigma, ndim, "sigma")]
    sizes = (
        [2 * math.ceil(4 * width) + 1 for width in widths]
        if size is None
        else per_axis(size, ndim, "size")
    )
    axes = [(width, require_count(n, "size")) for width, n in zip(widths, sizes, strict=True)]
    lines = {axis: _bell(*axis) for axis in set(axes)}
    return torch.from_numpy(reduce(np.multiply.outer, map(lines.__getitem__, axes)))


def ricker_kernel(frequency: float, size: int | None = None) -> Tensor:
    """The Ricker wavelet (1 − 2u)·exp(−u) with u = (π·frequency·t)², of shape (size,) and peak 1.

    `frequency` is the peak of its spectrum in cycles a sample: hertz times the sample interval.

    Example:
        >>> tr.ricker_kernel(0.05).shape
        torch.Size([51])
    """
    if not 0 < frequency < 0.5:
        raise ValueError(
            f"frequency must be between 0 and 0.5 cycles a sample, not {frequency}: multiply "
            "hertz by the sample interval"
        )
    u = (
        math.pi
        * frequency
        * _offsets(2 * math.ceil(1.25 / frequency) + 1 if size is None else size)
    ) ** 2
    return torch.from_numpy((1 - 2 * u) * np.exp(-u))


def rise_decay_kernel(rise: float, decay: float, size: int | None = None) -> Tensor:
    """A calcium transient exp(−t/decay) − exp(−t/rise) at t = 0, 1, …, of shape (size,) and peak 1.

    Times are in samples, and `rise=0` is an instant rise. The kernel is causal: use `origin=0`.

    Example:
        >>> A = tr.Convolution(tr.rise_decay_kernel(rise=1.5, decay=16), origin=0)
    """
    require_positive(rise, "rise", or_zero=True)
    require_positive(decay, "decay")
    if rise >= decay:
        raise ValueError(f"rise ({rise}) must be shorter than decay ({decay})")
    t = np.arange(math.ceil(8 * decay) + 1 if size is None else require_count(size, "size", 2))
    kernel = np.exp(-t / decay) - (np.exp(-t / rise) if rise else 0)
    return torch.from_numpy(kernel / kernel.max())


def whitening_kernel(kernel: Tensor, damping: float = 0.003) -> Tensor:
    """A filter with the spectrum (|K/max K|² + damping)^(−1/2), which flattens the kernel's own K.

    Applied to both the data and the operator, it makes the columns less alike, so that a few
    iterations tell close spikes apart. Less damping amplifies more noise. The result has as many
    axes as the kernel, and is a quarter longer.

    Example:
        >>> A = tr.Convolution(tr.gaussian_kernel((2, 2)))
        >>> B = tr.Convolution(tr.whitening_kernel(A.kernel), "replicate")
        >>> solver = torch.nn.Sequential(B, tr.PDEFPCBregman(B @ A))
    """
    require_positive(damping, "damping")
    kernel = as_float_tensor(kernel, "kernel").detach()
    power = torch.fft.fftn(kernel, [2 * n + 1 for n in kernel.shape]).abs() ** 2
    taps = torch.fft.fftshift(torch.fft.ifftn((power / power.max() + damping).rsqrt()))
    for axis, n in enumerate(kernel.shape):
        taps = taps.narrow(axis, n - 5 * n // 8, 2 * (5 * n // 8) + 1)
    return (taps if kernel.is_complex() else taps.real).contiguous()
