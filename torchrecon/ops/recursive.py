"""Convolution with a rise and a decay, by a recursion of two taps whatever the kernel's length."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchrecon.ops.convolution import Geometry, Spectral
from torchrecon.ops.dispatch import backend

_SHORTEST = 24
# The share of the kernel by which a long recursion in float64 may drift.
_DRIFT = 1e-11


def recursion_of(kernel: Tensor) -> np.ndarray | None:
    """(a, b) such that k[t] = a·k[t − 1] + b·k[t − 2] to within rounding, and fades; or None."""
    if kernel.ndim != 1 or len(kernel) < _SHORTEST:
        return None
    taps = kernel.numpy(force=True).astype(np.float64)
    past = np.c_[taps[1:-1], taps[:-2]]
    for order in 1, 2:
        poles = np.append(np.linalg.lstsq(past[:, :order], taps[2:])[0], 0)[:2]
        if np.abs(np.roots([1, *-poles])).max() >= 1:
            continue
        from torchrecon.ops.cpu.recursive import filter_lines

        image, spike = np.empty((1, len(taps))), np.eye(1, len(taps))
        filter_lines(spike, image, *_steps(taps, poles), 1)
        if (
            np.abs(image - taps).sum()
            < max(8 * torch.finfo(kernel.dtype).eps, _DRIFT) * np.abs(taps).sum()
        ):
            return poles
    return None


def _steps(taps: np.ndarray, poles: np.ndarray) -> tuple[tuple[float, ...], int]:
    """The poles, the factors on x that start the kernel, and those that end it after its length."""
    a, b = poles
    ends = -a * taps[-1] - b * taps[-2], -b * taps[-1]
    return (a, b, taps[0], taps[1] - a * taps[0], *ends), len(taps)


class Recursive:
    """For a causal kernel with a zero boundary. No gradient reaches the kernel."""

    def __init__(self, kernel: Tensor, poles: np.ndarray, geometry: Geometry) -> None:
        self.kernel, self.poles, self.geometry = kernel.detach(), poles, geometry

    @cached_property
    def _plain(self) -> Spectral:
        return Spectral(self.kernel, self.geometry)

    def _apply(self, x: Tensor, direction: int) -> Tensor:
        from torchrecon.ops.cpu import recursive, runtime

        lines = runtime.view(x).reshape(-1, x.shape[-1])
        out, taps = np.empty_like(lines), self.kernel.numpy().astype(np.float64)
        recursive.filter_lines(lines, out, *_steps(taps, self.poles), direction)
        return torch.from_numpy(out).reshape(x.shape)

    def forward(self, x: Tensor) -> Tensor:
        return self._apply(x, 1) if backend(x) == "cpu" else self._plain.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y, -1) if backend(y) == "cpu" else self._plain.adjoint(y)

    @property
    def is_a_decay(self) -> bool:
        """Whether it is a falling exponential that is cut off only once it is faint."""
        ratio, first = self.poles[0], float(self.kernel[0])
        return bool(
            self.poles[1] == 0 and ratio > 0 and first > 0 and ratio ** len(self.kernel) < 0.01
        )

    def lasso(self, x: Tensor, gradient: Tensor, lam: Tensor) -> Tensor:
        """For a decay, the x ≥ 0 that minimises the Lasso, given the gradient at another x.

        Its Hessian is the endless decay's, so each call cuts the error by about the last tap.
        """
        from torchrecon.ops.cpu import recursive, runtime

        lines, slopes = (runtime.view(each).reshape(-1, x.shape[-1]) for each in (x, gradient))
        out, numbers = np.empty_like(lines), (self.poles[0], float(self.kernel[0]))
        recursive.pool_lines(lines, slopes, runtime.view(lam).reshape(-1), *numbers, out)
        return torch.from_numpy(out).reshape(x.shape)
