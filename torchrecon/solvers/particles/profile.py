"""What the fit needs to know of a kernel: its widths, its extent, and a fine table of it."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchrecon.operators import Convolution
from torchrecon.ops.interpolation import resampled
from torchrecon.ops.point_sources import PsfTable, tabulate

# The share of its energy that the kernel may have beyond each end of its extent.
_TAIL = 1e-4
# The table has so many points a width, as far as its size allows.
_POINTS_A_WIDTH = 24
_MOST_POINTS = 1 << 20
# How far beyond the taps their interpolation is followed.
_OVERHANG = 2
# A rough kernel is ambiguous between the cells, but allowing for more would hide true spikes.
_MOST_ERROR = 0.03


def _interpolation_error(taps: np.ndarray) -> float:
    """The share of the kernel that lies too near the Nyquist frequency to be shifted."""
    squares = 0.0
    for axis, length in enumerate(taps.shape):
        power = np.abs(np.fft.fft(taps, 4 * length, axis)).swapaxes(axis, -1) ** 2
        lost = np.sin(np.pi * np.fft.fftfreq(4 * length)) ** 14
        squares += (length > 1) * (power * lost**2).sum() / power.sum()
    return min(math.sqrt(squares), _MOST_ERROR)


class Profile(NamedTuple):
    """Of one kernel, scaled to a norm of 1. Lengths are in cells of x, one an axis."""

    norm: float  # that it had
    blur: Convolution  # with its origin at the middle of its energy
    squared: Convolution
    box: Convolution  # sums over its extent
    widths: tuple[float, ...]  # σ, if it is a Gaussian
    before: tuple[int, ...]  # its extent from that origin
    after: tuple[int, ...]
    table: PsfTable
    error: float  # the share of a spike that interpolation and the table may miss

    @classmethod
    def of(cls, kernel: Tensor, stride: tuple[int, ...], like: Tensor) -> Self:
        taps = kernel.numpy(force=True).astype(np.float64)
        norm = float(np.linalg.norm(taps))
        taps = taps / norm
        widths = []
        quantiles = []
        for axis in range(taps.ndim):
            slope = np.linalg.norm(np.diff(taps, axis=axis, prepend=0, append=0))
            widths.append(1 / (math.sqrt(2) * float(slope)))
            energy = (taps**2).swapaxes(axis, 0).reshape(taps.shape[axis], -1).sum(1).cumsum()
            quantiles.append(np.searchsorted(energy, [_TAIL, 0.5, 1 - _TAIL]))
        first, middle, last = np.transpose(quantiles)
        before = tuple((middle - first).tolist())
        after = tuple((last - middle).tolist())

        density = np.array([_POINTS_A_WIDTH / width for width in widths])
        size = np.prod(density * (np.array(taps.shape) + 2 * _OVERHANG))
        density *= min(1, _MOST_POINTS / size) ** (1 / taps.ndim)
        fine = torch.from_numpy(taps)
        for axis, length in enumerate(taps.shape):
            count = math.ceil((length - 1 + 2 * _OVERHANG) * density[axis]) + 1
            at = torch.arange(count, dtype=torch.float64) / density[axis] - _OVERHANG
            fine = resampled(fine, axis, at)
        fine = fine.to(like.dtype).to(like.device)
        table = tabulate(fine, ((middle + _OVERHANG) * density).tolist(), density.tolist(), widths)
        table_error = 0.1 / min(density * widths) ** 2

        # In the kernel's own precision, which says what counts as separable.
        unit = (kernel.detach() / norm).to(like.device)
        origin = middle.tolist()
        return cls(
            norm,
            Convolution(unit, "zero", origin, stride),
            Convolution(unit**2, "zero", origin, stride),
            Convolution(unit.new_ones((last - first + 1).tolist()), "zero", before, stride),
            tuple(widths),
            before,
            after,
            table,
            math.hypot(_interpolation_error(taps), table_error),
        )
