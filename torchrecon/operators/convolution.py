"""The convolution operator."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchrecon._checks import (
    as_float_tensor,
    as_shape,
    per_axis,
    require_choice,
    require_count,
    require_finite,
)
from torchrecon.operators.base import Operator, Spectrum, Structure
from torchrecon.operators.rendering import Renderer
from torchrecon.ops.convolution import BOUNDARIES, Direct, Geometry, Spectral, fast_length
from torchrecon.ops.differences import difference_energies
from torchrecon.ops.dispatch import backend, can_ask, has_values, is_traced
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
            repeated), "replicate", or "valid" to keep only outputs that need none of it. With None
            the operator pads with zeros, but `SplitBregman`, `NonlinearCG`, the tracker and nets
            with a `prox` take the scene beyond the frame as unknown, as it is in measured images.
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
    is_boundary_stated = True

    def __init__(
        self,
        kernel: Any,
        boundary: str | None = None,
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
        require_choice(boundary, "boundary", (*BOUNDARIES, None))
        require_choice(method, "method", ("auto", "direct", "separable", "fft"))
        if boundary == "valid" and origin is not None:
            raise ValueError("origin has no effect with boundary='valid': leave it out")
        super().__init__(ndim)
        self._keep("kernel", taps)
        self.boundary, self.method = boundary or "zero", method
        self.is_boundary_stated = boundary is not None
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
        boundary = self.boundary if self.is_boundary_stated else None
        return (
            f"kernel={tuple(self.kernel.shape)}, boundary={boundary!r}, "
            f"origin={self.origin}, stride={self.stride}"
        )

    def forward(self, x: Tensor) -> Tensor:
        x = self._prepare(x, "x")
        return self._plan(x, tuple(x.shape[-self.ndim :])).forward(x)

    def adjoint(self, y: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        """Aᴴy. Give the `shape` of x only if the stride does not divide it."""
        y = self._prepare(y, "y")
        extra = [size - 1 for size in self._taps] if self.boundary == "valid" else [0] * self.ndim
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

    def render(self, positions: Tensor, amplitudes: Tensor, shape: int | Sequence[int]) -> Tensor:
        """The image Σ amplitude · kernel(· − position) of spikes that may lie between the cells.

        Positions are (*batch, spikes, axes), in cells of an x of this `shape`, and amplitudes are
        (*batch, spikes). Spikes on the cells give A(x). Between them the kernel is interpolated by
        polynomials through 12 taps. Gradients reach the positions, the amplitudes and the kernel.

        Example:
            >>> A = tr.Convolution(tr.gaussian_kernel(1.5))
            >>> y = A.render(torch.tensor([[9.25]]), torch.tensor([1.0]), shape=20)
            >>> round(float(y @ torch.arange(20.0)), 3)
            9.25
        """
        positions = as_float_tensor(positions, "positions")
        amplitudes = as_float_tensor(amplitudes, "amplitudes")
        shape = as_shape(shape)
        if positions.shape != (*amplitudes.shape, self.ndim) or amplitudes.ndim == 0:
            raise ValueError(
                f"a {self.ndim}-D kernel needs positions (*batch, spikes, {self.ndim}) and "
                f"amplitudes (*batch, spikes), not {tuple(positions.shape)} and "
                f"{tuple(amplitudes.shape)}"
            )
        if len(shape) < self.ndim:
            raise ValueError(f"shape must have the {self.ndim} lengths of x, not {shape}")
        geometry = geometry_of(self, shape[-self.ndim :])
        if min(geometry.data_shape) < 1:
            raise ValueError(f"shape {shape} is too small for this kernel and boundary='valid'")
        if can_ask(positions):
            require_finite(positions, "positions")
        return Renderer(self, geometry, self._taps)(positions, amplitudes)

    def _prepare(self, values: Tensor, name: str) -> Tensor:
        values = as_float_tensor(values, name)
        if values.ndim < self.ndim or 0 in values.shape:
            raise ValueError(
                f"a {self.ndim}-D kernel needs {name} to have at least {self.ndim} axes, none of "
                f"them empty, but it has the shape {tuple(values.shape)}"
            )
        kernel = self.kernel
        own, given = kernel.shape[: -self.ndim], values.shape[: -self.ndim]
        if own and {
            (a, b) for a, b in zip(own[::-1], given[::-1], strict=False) if 1 != a != b != 1
        }:
            raise ValueError(
                f"the batch of kernels {tuple(own)} does not broadcast against that of {name}, "
                f"{tuple(given)}: for data with channels, give the kernels an axis of 1 for them"
            )
        dtype = torch.promote_types(
            values.dtype, torch.complex64 if kernel.is_complex() else torch.float32
        )
        return values if values.dtype == dtype else values.to(dtype)

    def _plan(self, like: Tensor, shape: tuple[int, ...]) -> Plan:
        key = (shape, like.dtype, like.device, self.boundary, self.origin, self.stride, self.method)
        return self._cache.get(key, [self.kernel], lambda: self._choose_plan(like, shape), True)

    def _choose_plan(self, like: Tensor, shape: tuple[int, ...]) -> Plan:
        kernel = self._kernel_like(like)
        geometry = geometry_of(self, shape)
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
        # Finding them waits for a device, where an FFT is quick.
        can_factorize &= kernel.is_cpu or self.method == "separable"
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
        is_tiny = kernel.numel() <= _DIRECT_TAPS and kernel.is_cpu
        if self.method == "direct" or (self.method != "fft" and is_tiny):
            return Direct(kernel, geometry)
        return Spectral(kernel, geometry)

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """The peak of the kernel's spectrum, adding up the bands that a stride folds together."""
        kernel = self._kernel_like(like)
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

    def _kernel_like(self, like: Tensor) -> Tensor:
        return self.kernel.to(like.dtype).to(like.device)

    def known_structure(self) -> Structure:
        return Structure(self, is_circular=self.boundary == "circular")

    def normal_spectrum(self, like: Tensor) -> Spectrum | None:
        if as_convolution(self) is None:
            return None
        response = kernel_spectrum(self, like, torch.fft.fftn)
        power = (response.real.square() + response.imag.square()) / math.prod(self.stride)
        is_periodic = self.boundary == "circular" or max(self._taps) == 1
        return Spectrum(power, is_periodic and max(self.stride) == 1)

    def spike_response(self, like: Tensor) -> tuple[Tensor, Tensor]:
        def compute() -> tuple[Tensor, Tensor]:
            # No difference, then one along each axis in turn.
            orders = [
                [int(axis == other) for axis in range(self.ndim)] for other in range(-1, self.ndim)
            ]
            energies = _energies(self, like, orders, (1,) * self.ndim) / math.prod(self.stride)
            return energies[0], energies[1:].amax(0)

        key = "response", like.dtype, like.device, self.stride
        return self._cache.get(key, [self.kernel], compute, True)

    def for_unknown(self, shape: tuple[int, ...]) -> Operator:
        if max(self.stride) == 1 or shape == self._shape:
            return self
        other = copy(self)
        other._shape = shape
        return other

    def for_problem(self, number: int, batch: tuple[int, ...]) -> Operator:
        if not self._is_batched:
            return self
        kernel = self.kernel.expand(*batch, *self._taps)[np.unravel_index(number, batch)]
        origin = None if self.boundary == "valid" else self.origin
        own = Convolution(kernel, self.boundary, origin, self.stride)
        own.is_boundary_stated = self.is_boundary_stated
        return own.for_unknown(self._shape) if self._shape else own


def as_convolution(operator: Operator) -> Convolution | None:
    """The operator, if it is a `Convolution` and no subclass has changed what it does."""
    if not isinstance(operator, Convolution):
        return None
    kind = type(operator)
    is_plain = kind.forward is Convolution.forward and kind.adjoint is Convolution.adjoint
    return operator if is_plain else None


def with_boundary(
    blur: Convolution, boundary: str | None, stride: int | None = None
) -> Convolution:
    """A copy that shares the kernel, with this boundary, and with this stride if any."""
    other = object.__new__(type(blur))  # `copy` cannot be compiled
    vars(other).update(vars(blur))
    other.boundary, other.is_boundary_stated = boundary or "zero", boundary is not None
    other.stride = blur.stride if stride is None else (stride,) * blur.ndim
    return other


def kernel_spectrum(blur: Convolution, like: Tensor, fft: Callable[..., Tensor]) -> Tensor:
    """What a circular blur multiplies the `fftn` or the `rfftn` of such an unknown by."""
    kernel = blur._kernel_like(like)
    axes = tuple(range(-blur.ndim, 0))
    for axis in axes:  # a longer kernel wraps round
        length = like.shape[axis]
        kernel = functional.pad(kernel, [0, 0] * (-1 - axis) + [0, -kernel.shape[axis] % length])
        kernel = kernel.unflatten(axis, (-1, length)).sum(axis - 1)
    return fft(kernel.roll([-origin for origin in blur.origin], axes), dim=axes)


def geometry_of(blur: Convolution, shape: tuple[int, ...]) -> Geometry:
    return Geometry(shape, blur._taps, blur.origin, blur.stride, blur.boundary)


def plan_of(operator: Operator, x: Tensor) -> Plan | None:
    """The convolution of `ops` that applies an operator to x, if it is one with a fixed kernel."""
    blur = as_convolution(operator)
    if blur is None or blur._is_batched or is_traced(blur.kernel):
        return None
    return blur._plan(x, tuple(x.shape[-blur.ndim :]))


def fault_of_axes(operator: Operator, y: Tensor) -> str | None:
    """A warning if y looks like signals held as columns, or like an image with its colours last."""
    if not isinstance(operator, Convolution) or y.ndim <= operator.ndim:
        return None
    shape = tuple(y.shape[-operator.ndim :])
    taps, before = operator._taps[-1], y.shape[-operator.ndim - 1]
    is_short = shape[-1] * operator.stride[-1] < taps / 2 and operator.boundary != "valid"
    is_columns = is_short and before > taps and shape[-1] < reach_of(operator)[-1]
    is_colour = len(shape) > 1 and shape[-1] in (3, 4) and min(before, shape[-2]) >= 16
    if not (is_columns or is_colour):
        return None
    return (
        f"y of shape {tuple(y.shape)} is taken as problems of shape {shape}, under a kernel of "
        f"{operator._taps}. The kernel acts on the last axes: if the last one counts traces or "
        "channels, pass y.movedim(-1, 0)"
    )


def reach_of(blur: Convolution) -> tuple[int, ...]:
    """Along each axis, how far apart two columns hardly overlap."""

    def compute() -> tuple[int, ...]:
        sizes = np.abs(blur.kernel.numpy(force=True)).reshape(-1, *blur._taps).max(0)
        spans = [np.ptp(places) for places in np.nonzero(sizes > 0.01 * sizes.max())]
        return tuple(int(0.6 * span + 2) for span in spans)

    return blur._cache.get("reach", [blur.kernel], compute, True)


def leak_of(blur: Convolution, like: Tensor, orders: Sequence[int]) -> Tensor:
    """What differences of these orders multiply the norm of a blurred spike by."""
    whole, passed = _energies(blur, like, [[0] * blur.ndim, orders], blur.stride)
    return (passed / whole).sqrt()


def _energies(
    blur: Convolution, like: Tensor, orders: Sequence[Sequence[int]], lags: Sequence[int]
) -> Tensor:
    return difference_energies(blur.kernel, orders, lags).to(like.real.dtype).to(like.device)
