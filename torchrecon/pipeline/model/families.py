"""Kernels with a few numbers that the data can correct."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import ndimage

from torchrecon._checks import as_float_tensor, per_axis, require_positive
from torchrecon.operators import Convolution, gaussian_kernel, ricker_kernel, rise_decay_kernel
from torchrecon.pipeline.model.measured_psf import cleaned
from torchrecon.pipeline.model.psf import Psf

NAMES = ("gaussian", "ricker", "calcium", "wavelet")
# Taps a sample in the table of a formula.
_DENSITY = 4
# In widths: a Gaussian cut off here leaves no ring even in data without noise.
_GAUSSIAN_REACH = 5
# A kernel may span at most this many samples.
_LARGEST = 1 << 24


@dataclass(frozen=True)
class Family:
    """A kind of kernel and its numbers; no numbers means that they must be fitted."""

    name: str
    ndim: int
    values: tuple[float, ...]
    measured: Psf | None = None
    smoothing: float = 0.0  # the σ of a filter that a trace went through, in samples

    def scaled(self, factors: Any) -> Self:
        """The kernel that is longer by a factor, or by one for each of its numbers."""
        factors = 1 / np.asarray(factors) if self.name == "ricker" else factors
        values = np.maximum(self.values, 0.2 * (self.name == "calcium")) * factors
        if self.name == "calcium":
            values[0] = min(values[0], 0.9 * values[1])
        return replace(
            self,
            values=tuple((values.clip(max=0.45) if self.name == "ricker" else values).tolist()),
        )

    @property
    def is_too_narrow(self) -> bool:
        """Whether samples could no longer tell it from a narrower one."""
        return self.name != "ricker" and min(self.values[-self.ndim :]) < 0.4

    @property
    def is_wave(self) -> bool:
        """Whether it swings to both sides."""
        is_named = self.name in ("ricker", "wavelet")
        return is_named or (self.measured is not None and not self.measured.is_positive)

    def __str__(self) -> str:
        if self.name == "wavelet":
            return self.name
        return f"{self.name}:{','.join(f'{value:.4g}' for value in self.values)}"

    @cached_property
    def psf(self) -> Psf:
        """The kernel itself."""
        return self._unfiltered().smoothed(self.smoothing) if self.smoothing else self._unfiltered()

    def _unfiltered(self) -> Psf:
        if self.measured is not None:
            return self.measured.stretched(self.values).normalized()
        lengths = [1 / (4 * self.values[0])] if self.name == "ricker" else self.values[-self.ndim :]
        if math.prod(8 * length for length in lengths) > _LARGEST or min(lengths) < 0.1:
            raise ValueError(
                f"the kernel {self} is too wide or too narrow: give its size in samples"
            )
        if self.name == "gaussian":
            density = tuple(math.ceil(_DENSITY / width) for width in self.values)
            widths = np.multiply(self.values, density)
            sizes = 2 * np.ceil(_GAUSSIAN_REACH * widths).astype(int) + 1
            taps = gaussian_kernel(widths.tolist(), sizes.tolist()).numpy()
            return Psf(taps, tuple((n - 1) / 2 for n in taps.shape), density).normalized()
        if self.name == "ricker":
            taps = ricker_kernel(self.values[0] / _DENSITY).numpy()
            return Psf(taps, ((len(taps) - 1) / 2,), (_DENSITY,))
        rise, decay = max(self.values[0], 0.05), self.values[1]
        taps = rise_decay_kernel(_DENSITY * rise, _DENSITY * decay).numpy()
        # An instant rise is complete on the spike's own sample.
        return Psf(taps, (0 if self.values[0] else _DENSITY // 2,), (_DENSITY,)).normalized()


def choose_family(
    kernel: Any, sigma: Any, origin: Any, oversampling: Any, data_ndim: int
) -> Family:
    """The kernel that the arguments of `deconvolve` describe."""
    if kernel is not None and sigma is not None:
        raise ValueError("give either a kernel or sigma (--kernel or --sigma), not both")
    if kernel is None and sigma is None:
        if data_ndim < 2:
            raise ValueError(
                f"a trace needs a kernel: give --sigma, or --kernel with one of {', '.join(NAMES)} "
                "(sigma= or kernel= in Python)"
            )
        kernel = "gaussian"
    if kernel is not None and not isinstance(kernel, str):
        return _measured(kernel, origin, oversampling)
    if origin is not None or np.any(np.asarray(oversampling) != 1):
        raise ValueError(
            "origin and oversampling belong to a kernel that is an array: leave them out"
        )
    name, values = ("gaussian", np.ravel(sigma).tolist()) if kernel is None else _parse(kernel)
    if name == "gaussian":
        require_positive(values, "sigma")
        is_one = len(values) < 2 and not (kernel is None and np.ndim(sigma))
        ndim = min(2, data_ndim) if is_one else len(values)
        if not 1 <= ndim <= 3:
            raise ValueError(f"sigma needs 1 to 3 values, one an axis, not {len(values)}")
        return Family(name, ndim, tuple(values * ndim if is_one else values))
    if name == "wavelet" and values:
        raise ValueError("a wavelet is estimated from the traces, and takes no numbers")
    if values and len(values) != (1 if name == "ricker" else 2):
        raise ValueError(
            f"write ricker:FREQUENCY or calcium:RISE,DECAY, in samples, not {kernel!r}"
        )
    if len(values) == 1:  # these say what is wrong with the numbers
        ricker_kernel(values[0], 2)
    elif values:
        rise_decay_kernel(values[0], values[1], 2)
    return Family(name, 1, tuple(values))


def _parse(text: str) -> tuple[str, list[float]]:
    name, _, numbers = text.lower().partition(":")
    if name not in NAMES:
        raise ValueError(f"kernel {text!r} is no file, and none of {', '.join(NAMES)}")
    try:
        return name, [float(word) for word in numbers.split(",") if numbers]
    except ValueError:
        raise ValueError(
            f"kernel {text!r} must have numbers of samples after its colon, as in "
            "calcium:1.5,16: only the command, which knows the spacing, takes units"
        ) from None


def _measured(kernel: Any, origin: Any, oversampling: Any) -> Family:
    values = as_float_tensor(kernel, "kernel")
    if values.is_complex():
        raise ValueError("the kernel must be real, not complex")
    checked = Convolution(values, origin=origin)
    taps = checked.kernel.numpy(force=True).astype(np.float64)
    require_positive(oversampling, "oversampling")
    density = tuple(map(float, per_axis(oversampling, taps.ndim, "oversampling")))
    psf = Psf(cleaned(taps), checked.origin, density)
    if origin is None and psf.is_positive:
        psf = replace(psf, origin=_centre(psf.taps))
    return Family("measured", taps.ndim, (1.0,) * taps.ndim, psf)


def _centre(taps: np.ndarray) -> tuple[float, ...]:
    """Where a measured blur marks its source: at the centroid of its top half.

    A trace's kernel that peaks near its start is causal, and starts at the source.
    """
    if taps.ndim == 1 and taps.argmax() < len(taps) / 4:
        return (0.0,)
    return tuple(map(float, ndimage.center_of_mass((taps - taps.max() / 2).clip(0))))
