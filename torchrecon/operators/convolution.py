"""The convolution operator."""

import math
from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon._checks import (
    as_float_tensor,
    per_axis,
    require_choice,
    require_count,
    require_finite,
)
from torchrecon.operators.base import Operator
from torchrecon.operators.noise import noise_level
from torchrecon.ops.convolution import (
    BOUNDARIES,
    Direct,
    Geometry,
    Spectral,
    fast_length,
    images_of,
)
from torchrecon.ops.differences import difference_energies
from torchrecon.ops.dispatch import backend, has_values, is_traced
from torchrecon.ops.gram import Gram, Images
from torchrecon.ops.recursive import Recursive, recursion_of
from torchrecon.ops.separable import Separable, factorize

# Above these counts of taps, in all and along one axis, an FFT is faster.
_DIRECT_TAPS, _SEPARABLE_TAPS = 16, 400
# A shorter trace gains more from the fused blocks of a separable kernel.
_RECURSIVE_SAMPLES = 4096

Plan = Direct | Recursive | Separable | Spectral


def _require_usable(taps: Tensor, ndim: int) -> None:
    if taps.is_meta or (taps.ndim == ndim and 0 < abs(taps.detach().sum().item()) < math.inf):
        return
    require_finite(taps, "kernel")
    if not taps.flatten(-ndim).any(-1).all():
        raise ValueError("kernel is all zeros, so it measures nothing: check how it was made")


class Convolution(Operator):
    """True convolution in 1 to 3 dimensions: y[i] = Σ_t kernel[t] · x[i·stride + origin − t].

    x has the shape (*batch, *shape), with one axis of `shape` for each axis of the kernel. The
    defaults equal `scipy.signal.convolve(x, kernel, mode="same")`. The result has the precision of
    x.

    Args:
        kernel: Real or complex taps. Pass an `nn.Parameter` to learn them.
        boundary: What lies outside x: "zero", "circular", "reflect" (the edge sample is not
            repeated), "replicate", or "valid" to keep only outputs that need none of it.
        origin: The tap that lands on the spike: (size − 1) // 2 by default, 0 for a causal kernel.
        stride: Keep every so-manieth output, from the first, so that x lives on a finer grid.
        method: "direct", "separable" or "fft"; "auto" takes the fastest that applies.
        ndim: How many of the kernel's last axes are taps; all by default. Those before them
            broadcast against the batch, which gives each problem its own kernel.

    Example:
        >>> tr.Convolution([1.0, 2.0, 3.0])(torch.tensor([5.0, 4.0, 3.0, 2.0, 1.0]))
        tensor([14., 26., 20., 14.,  8.])
    """

    kernel: Tensor
    _shape: tuple[int, ...] | None = None  # of x, where a solver was told it

    def __init__(
        self,
        kernel: Any,
        boundary: str = "zero",
        origin: int | Sequence[int] | None = None,
        stride: int | Sequence[int] = 1,
        *,
        method: str = "auto",
        ndim: int | None = None,
    ) -> None:
        taps = as_float_tensor(kernel, "kernel")
        ndim = taps.ndim if ndim is None else require_count(ndim, "ndim")
        if not 1 <= ndim <= min(3, taps.ndim) or taps.numel() == 0:
            raise ValueError(
                "kernel must have 1 to 3 axes and at least one tap, not the shape "
                f"{tuple(taps.shape)}; for one kernel a problem, give their own axes as ndim"
            )
        if ndim < taps.ndim and method in ("direct", "separable"):
            raise ValueError("a batch of kernels is applied by FFT: leave out method")
        _require_usable(taps, ndim)
        require_choice(boundary, "boundary", BOUNDARIES)
        require_choice(method, "method", ("auto", "direct", "separable", "fft"))
        if boundary == "valid" and origin is not None:
            raise ValueError("origin has no effect with boundary='valid': leave it out")
        super().__init__(ndim)
        self._keep("kernel", taps)
        self.boundary, self.method = boundary, method
        self.stride = tuple(
            require_count(s, "stride") for s in per_axis(stride, self.ndim, "stride")
        )
        centre = [(size - 1) // 2 for size in self._taps]
        self.origin = tuple(
            require_count(o, "origin", 0)
            for o in (centre if origin is None else per_axis(origin, self.ndim, "origin"))
        )
        if any(o >= size for o, size in zip(self.origin, self._taps, strict=True)):
            raise ValueError(
                f"origin {self.origin} must be an index into the kernel, of shape "
                f"{tuple(taps.shape)}"
            )

    @property
    def _taps(self) -> tuple[int, ...]:
        return tuple(self.kernel.shape[-self.ndim :])

    @property
    def _is_batched(self) -> bool:
        return self.kernel.ndim > self.ndim

    def extra_repr(self) -> str:
        return (
            f"kernel={tuple(self.kernel.shape)}, boundary={self.boundary!r}, "
            f"origin={self.origin}, stride={self.stride}"
        )

    def forward(self, x: Tensor) -> Tensor:
        x = self._prepare(x, "x")
        return self._plan(x, tuple(x.shape[-self.ndim :])).forward(x)

    def adjoint(self, y: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        """Aᴴy. Give the `shape` of x only if the stride does not divide it."""
        y = self._prepare(y, "y")
        extra = [size - 1 if self.boundary == "valid" else 0 for size in self._taps]
        shape = self._shape if shape is None else shape
        if shape is None:
            shape = [
                m * s + e for m, s, e in zip(y.shape[-self.ndim :], self.stride, extra, strict=True)
            ]
        else:
            shape = shape[-self.ndim :]
            self._require_shape(
                y, [-((e - n) // s) for n, s, e in zip(shape, self.stride, extra, strict=True)], "y"
            )
        return self._plan(y, tuple(shape)).adjoint(y)

    def _prepare(self, values: Tensor, name: str) -> Tensor:
        values = as_float_tensor(values, name)
        if values.ndim < self.ndim or 0 in values.shape:
            raise ValueError(
                f"a {self.ndim}-D kernel needs {name} to have at least {self.ndim} axes, none of "
                f"them empty, but it has the shape {tuple(values.shape)}"
            )
        own, given = self.kernel.shape[: -self.ndim], values.shape[: -self.ndim]
        if own and {
            (a, b) for a, b in zip(own[::-1], given[::-1], strict=False) if 1 != a != b != 1
        }:
            raise ValueError(
                f"the batch of kernels {tuple(own)} does not broadcast against that of {name}, "
                f"{tuple(given)}: for data with channels, give the kernels an axis of 1 for them"
            )
        dtype = torch.promote_types(
            values.dtype, torch.complex64 if self.kernel.is_complex() else torch.float32
        )
        return values if values.dtype == dtype else values.to(dtype)

    def _plan(self, like: Tensor, shape: tuple[int, ...]) -> Plan:
        key = (shape, like.dtype, like.device, self.boundary, self.origin, self.stride, self.method)
        return self._cache.get(key, [self.kernel], lambda: self._choose_plan(like, shape))

    def _choose_plan(self, like: Tensor, shape: tuple[int, ...]) -> Plan:
        kernel = self.kernel.to(like)
        geometry = Geometry(shape, self._taps, self.origin, self.stride, self.boundary)
        if self.boundary == "valid" and any(
            n < size for n, size in zip(shape, self._taps, strict=True)
        ):
            raise ValueError(
                f"boundary='valid' needs a signal {shape} no smaller than the kernel "
                f"{geometry.taps}: use another boundary"
            )
        if self._is_batched:
            return Spectral(kernel, geometry)
        # Factors would cut the kernel's gradient.
        can_factorize = not (is_traced(kernel) or kernel.is_complex() or not has_values(kernel))
        is_short = all(
            min(size, n) <= _SEPARABLE_TAPS for size, n in zip(kernel.shape, shape, strict=True)
        )
        is_causal = (self.origin, self.stride, self.boundary) == ((0,), (1,), "zero")
        is_long = self.method == "auto" and is_causal and shape[0] >= _RECURSIVE_SAMPLES
        if can_factorize and is_long and backend(kernel) == "cpu":
            poles = recursion_of(self.kernel)
            if poles is not None:
                return Recursive(kernel, poles, geometry)
        if can_factorize and (self.method == "separable" or (self.method == "auto" and is_short)):
            # The coarser of the two precisions says what counts as rounding.
            factors = factorize(self.kernel if self.kernel.dtype == torch.float32 else kernel)
            if factors is not None:
                return Separable(kernel, factors, geometry)
            if self.method == "separable":
                raise ValueError("the kernel is not an outer product of vectors: use method='auto'")
        # On a GPU, cuDNN would round float32 to TF32.
        is_tiny = kernel.numel() <= _DIRECT_TAPS and not kernel.is_cuda
        if self.method == "direct" or (self.method != "fft" and is_tiny):
            return Direct(kernel, geometry)
        return Spectral(kernel, geometry)

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """The peak of the kernel's spectrum, adding up the bands that a stride folds together."""
        kernel = self.kernel.to(like)
        is_periodic = self.boundary == "circular" and all(
            n % s == 0 for n, s in zip(shape, self.stride, strict=True)
        )
        is_long = any(size > n for size, n in zip(self._taps, shape, strict=True))
        if is_long or not (is_periodic or self.boundary in ("zero", "valid")):
            return super()._norm(shape, like)
        if (
            max(self.stride) == 1
            and not (is_traced(kernel) or kernel.is_complex())
            and kernel.is_cpu
            and kernel.min() >= 0
        ):
            return kernel.flatten(-self.ndim).sum(-1)  # the peak is at frequency 0
        # Any grid that holds the full convolution gives a bound; 16 points a tap resolve the peak.
        lengths = [min(n + size - 1, 16 * size) for n, size in zip(shape, self._taps, strict=True)]
        sizes = (
            shape
            if is_periodic
            else [s * fast_length(-(-n // s)) for n, s in zip(lengths, self.stride, strict=True)]
        )
        is_half = max(self.stride) == 1 and not kernel.is_complex()
        spectrum = (torch.fft.rfftn if is_half else torch.fft.fftn)(kernel, sizes)
        power = spectrum.real.square() + spectrum.imag.square()
        for axis, stride in enumerate(self.stride, -self.ndim):
            if stride > 1:
                power = power.unflatten(axis, (stride, -1)).mean(axis - 1)
        return power.flatten(-self.ndim).amax(-1).sqrt()

    @property
    def _circular(self) -> bool:
        return self.boundary == "circular"

    @property
    def _is_plain(self) -> bool:
        """Whether no subclass has changed what it does."""
        return (
            type(self).forward is Convolution.forward and type(self).adjoint is Convolution.adjoint
        )

    def _for_unknown(self, shape: tuple[int, ...]) -> Operator:
        if max(self.stride) == 1 or shape == self._shape:
            return self
        other = copy(self)
        other._shape = shape
        return other

    def _of_problem(self, number: int, batch: tuple[int, ...]) -> Operator:
        if not self._is_batched:
            return self
        kernel = self.kernel.expand(*batch, *self._taps)[np.unravel_index(number, batch)]
        origin = None if self.boundary == "valid" else self.origin
        own = Convolution(kernel, self.boundary, origin, self.stride)
        return own._for_unknown(self._shape) if self._shape else own

    def _reach(self) -> tuple[int, ...] | None:
        def compute() -> tuple[int, ...]:
            sizes = self.kernel.abs().reshape(-1, *self._taps).amax(0)
            return tuple(
                (0.6 * np.ptp((sizes > 0.01 * sizes.max()).nonzero().cpu().numpy(), 0) + 2)
                .astype(int)
                .tolist()
            )

        return self._cache.get("reach", [self.kernel], compute) if self._is_plain else None

    def _images(self, columns: np.ndarray, shape: tuple[int, ...], like: Tensor) -> Images | None:
        if not self._is_plain:
            return super()._images(columns, shape, like)
        geometry = Geometry(
            shape, tuple(self.kernel.shape), self.origin, self.stride, self.boundary
        )
        return images_of(self.kernel.to(self._prepare(like, "x").dtype), geometry, columns)

    def _method(self, x: Tensor) -> Plan | None:
        is_known = self._is_plain and not (is_traced(self.kernel) or self._is_batched)
        return self._plan(x, tuple(x.shape[-self.ndim :])) if is_known else None

    def _separable(self, x: Tensor) -> tuple[Separable, Tensor | None] | None:
        return (plan, None) if isinstance(plan := self._method(x), Separable) else None

    def _gram(self, columns: np.ndarray, shape: tuple[int, ...], like: Tensor) -> Gram | None:
        parts = self._separable(like)
        return parts[0].gram(columns) if parts else super()._gram(columns, shape, like)

    def _noise_level(self, y: Tensor, taken: Tensor | None = None) -> Tensor:
        def leak(orders: list[int]) -> Tensor:
            whole, passed = self._energies(y, ((0,) * self.ndim, tuple(orders)), self.stride)
            return (passed / whole).sqrt()

        return noise_level(y, self.ndim, leak, taken)

    def _spike_response(self, like: Tensor) -> tuple[Tensor, Tensor]:
        def compute() -> tuple[Tensor, Tensor]:
            # No difference, then one along each axis in turn.
            orders = tuple(
                tuple(int(axis == other) for axis in range(self.ndim))
                for other in range(-1, self.ndim)
            )
            energies = self._energies(like, orders, (1,) * self.ndim) / math.prod(self.stride)
            return energies[0], energies[1:].amax(0)

        return self._cache.get(
            ("response", like.dtype, like.device, self.stride), [self.kernel], compute
        )

    def _energies(
        self, like: Tensor, orders: tuple[tuple[int, ...], ...], lags: tuple[int, ...]
    ) -> Tensor:
        return difference_energies(self.kernel, orders, lags).to(like.device, like.real.dtype)
