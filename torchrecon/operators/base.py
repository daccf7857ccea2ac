"""The base of all operators, what one can tell a solver, and the ways to combine them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchrecon._checks import as_float_tensor, require_finite
from torchrecon._module import Module, tensors_of
from torchrecon.operators.cache import Cache
from torchrecon.ops import batch
from torchrecon.ops.krylov import largest_eigenvalue

# Lanczos approaches the largest eigenvalue from below.
_NORM_MARGIN = 1.01


class NoAdjointError(ValueError, NotImplementedError):
    """An operator has only a forward map."""


class Structure(NamedTuple):
    """What a solver may assume of an operator A: that A(x) = weights · core(x), and some facts.

    If the core is a `Convolution` or a `Matrix`, then A gets its defaults, its estimate of the
    noise and its fast paths. x is (*batch, *shape), and y is (*batch, *data shape).

    Attributes:
        core: A itself, if it is nothing simpler.
        weights: A tensor that broadcasts against y. None means 1. If it or the core differs
            between the problems of a batch, define `for_problem` too.
        measured: Broadcasts against y, and is 0 where nothing was measured. None means nowhere.
        is_circular: Whether the unknown's borders join up, so that transport crosses them.
        is_volatile: Whether A can change while its tensors do not, so that nothing is cached.
        has_channels: Whether the unknown's first axis counts channels, and is no axis of the grid.

    Example:
        >>> class Camera(tr.Operator):
        ...     def __init__(self, psf):
        ...         super().__init__(ndim=2)
        ...         self.blur = tr.Convolution(psf)
        ...     def forward(self, x): return 3 * self.blur(x)
        ...     def adjoint(self, y): return 3 * self.blur.adjoint(y)
        ...     def known_structure(self): return tr.Structure(self.blur, torch.tensor(3.0))
    """

    core: "Operator"
    weights: Tensor | None = None
    measured: Tensor | None = None
    is_circular: bool = False
    is_volatile: bool = False
    has_channels: bool = False

    def _times(self, weights: Tensor) -> "Structure":
        return self._replace(weights=weights if self.weights is None else weights * self.weights)


class Spectrum(NamedTuple):
    """The eigenvalues of AᴴA, if the FFT over the unknown's grid makes it diagonal.

    Attributes:
        values: Real, in the order of `torch.fft.fftn`. They broadcast against x.
        is_exact: False if AᴴA is only about that. It then speeds up an iterative solve.

    Example:
        >>> tr.Convolution([1.0, 1.0], "circular").normal_spectrum(torch.zeros(4)).values
        tensor([4., 2., 0., 2.])
    """

    values: Tensor
    is_exact: bool


class Operator(Module):
    """A linear map y = Ax on the last `ndim` axes; any axes before those are a batch.

    A subclass passes `ndim` (and `out_ndim`, where y has another number of axes) and defines
    `forward` and `adjoint`. `B @ A` applies A and then B, `A.H` is the adjoint as an operator, and
    `2 * A`, `A + B` and `A - B` are operators too.

    A subclass may also define `known_structure`, `spike_response`, `normal_spectrum`,
    `zero_unknown`, `for_unknown` and `for_problem`, which give better defaults and faster paths.

    Example:
        >>> class Double(tr.Operator):
        ...     def forward(self, x): return 2 * x
        ...     def adjoint(self, y): return 2 * y
        >>> Double(ndim=1).normal(torch.ones(2))
        tensor([4., 4.])
    """

    def __init__(self, ndim: int, out_ndim: int | None = None) -> None:
        super().__init__()
        self.ndim = ndim
        self.out_ndim = ndim if out_ndim is None else out_ndim
        self._cache = Cache()

    def forward(self, x: Tensor) -> Tensor:
        """Ax."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴy."""
        raise NoAdjointError(
            f"{type(self).__name__} has no adjoint: define one, or wrap it in a FunctionOperator"
        )

    def normal(self, x: Tensor) -> Tensor:
        """AᴴAx."""
        return self.adjoint(self(x))

    def norm(self, like: Tensor) -> Tensor:
        """‖A‖, estimated from above, for an unknown with the shape, dtype and device of `like`."""
        shape = tuple(like.shape[like.ndim - self.ndim :])
        if self.known_structure().is_volatile:
            return self._norm(shape, like)
        key = "norm", shape, like.dtype, like.device
        is_cheap = type(self)._norm is not Operator._norm
        return self._cache.get(key, tensors_of(self), lambda: self._norm(shape, like), is_cheap)

    def known_structure(self) -> Structure:
        """What a solver may assume of this operator."""
        parts = [part for part in self._modules.values() if isinstance(part, Operator)]
        is_volatile = any([part.known_structure().is_volatile for part in parts])  # noqa: C419
        return Structure(self, is_volatile=is_volatile)

    def spike_response(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """‖Ae‖² for a typical unit spike e, and the largest ‖Ae′ − Ae‖² for one beside it.

        `like` is like the unknown. By default they come from the core, or from the central spike.
        """
        core, weights, *_ = self.known_structure()
        if core is not self:
            energy, slope = core.spike_response(like)
            gain = 1.0 if weights is None else mean_square(weights, self.out_ndim, energy)
            return gain * energy, gain * slope
        shape = like.shape[like.ndim - self.ndim :]
        spike = like.new_zeros(shape)
        spike[tuple(n // 2 for n in shape)] = 1
        moved = [self(spike.roll(1, axis) - spike) for axis in range(self.ndim)]
        slopes = torch.stack([batch.norm(image, self.out_ndim) for image in moved])
        return batch.norm(self(spike), self.out_ndim) ** 2, slopes.amax(0) ** 2

    def normal_spectrum(self, like: Tensor) -> Spectrum | None:
        """That of AᴴA for an unknown like this one, or None if it is not known."""
        core, weights, *_ = self.known_structure()
        if core is self or (spectrum := core.normal_spectrum(like)) is None:
            return None
        if weights is None:
            return spectrum
        gain = mean_square(weights, self.out_ndim, like)
        gain = gain.reshape(*gain.shape, *[1] * self.ndim)
        return Spectrum(gain * spectrum.values, spectrum.is_exact and weights.ndim == 0)

    def zero_unknown(self, y: Tensor) -> Tensor:
        """Zeros like the unknown for this data. An operator with no adjoint must define it."""
        if hasattr(self, "_unknown"):  # its name in the first release
            return self._unknown(y)  # type: ignore[operator]
        return torch.zeros_like(self.adjoint(y))

    def for_unknown(self, shape: tuple[int, ...]) -> "Operator":
        """Itself, or a copy whose adjoint has this shape where the data leaves that open."""
        return self

    def for_problem(self, number: int, batch: tuple[int, ...]) -> "Operator":
        """Itself, or if it holds one operator a problem, that of a flat index into the batch."""
        return self

    @property
    def H(self) -> "Operator":
        """Aᴴ as an operator."""
        return _Adjoint(self)

    def __matmul__(self, inner: "Operator") -> "Operator":
        if not isinstance(inner, Operator):
            raise TypeError("`B @ A` composes two operators; to apply one to a tensor, write A(x)")
        return Composition(self, inner)

    def __mul__(self, factor: complex | Tensor) -> "Operator":
        return Multiple(factor, self)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that a NumPy number leaves `c * A` to us

    def __truediv__(self, divisor: complex | Tensor) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __add__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            raise TypeError("`A + B` adds two operators; to apply one to a tensor, write A(x)")
        return Sum(self, other)

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other

    def _keep(self, name: str, tensor: Tensor, copy: bool = True) -> None:
        """Hold a tensor as a parameter if it is one, and otherwise as a buffer of our own."""
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(
                name, tensor.clone() if copy and not tensor.requires_grad else tensor
            )

    def _require_shape(self, tensor: Tensor, shape: Sequence[int], name: str) -> None:
        if tuple(tensor.shape[max(0, tensor.ndim - len(shape)) :]) != tuple(shape):
            raise ValueError(
                f"{type(self).__name__} needs {name} to end in the shape {tuple(shape)}, but it "
                f"has the shape {tuple(tensor.shape)}"
            )

    def _origin(self) -> nn.Module | None:
        """The module that its maps come from, unless that is one of this package's own."""
        return None if type(self).__module__.startswith("torchrecon.") else self

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """`norm`, without its cache."""
        return _NORM_MARGIN * largest_eigenvalue(self.normal, shape, like).sqrt()


def mean_square(weights: Tensor, ndim: int, like: Tensor) -> Tensor:
    """Over each problem's measurements, which have so many axes, in the precision of `like`."""
    squares = weights.abs().to(like.real.dtype) ** 2
    return batch.flatten(squares, min(ndim, weights.ndim)).mean(-1)


class Composition(Operator):
    """x ↦ outer(inner(x)), as made by `outer @ inner`."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        # Where one acts on more axes than the other, the extra axes belong to the problem too.
        between = max(outer.ndim, inner.out_ndim)
        super().__init__(
            inner.ndim + between - inner.out_ndim, outer.out_ndim + between - outer.ndim
        )
        self.outer = outer
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def known_structure(self) -> Structure:
        outer = self.outer.known_structure()
        inner = self.inner.known_structure()
        is_volatile = outer.is_volatile or inner.is_volatile
        has_channels = inner.has_channels if self.ndim == self.inner.ndim else outer.has_channels
        return Structure(self, None, outer.measured, inner.is_circular, is_volatile, has_channels)

    def zero_unknown(self, y: Tensor) -> Tensor:
        return self.inner.zero_unknown(self.outer.zero_unknown(y))

    def for_unknown(self, shape: tuple[int, ...]) -> Operator:
        inner = self.inner.for_unknown(shape[len(shape) - self.inner.ndim :])
        return self if inner is self.inner else self.outer @ inner

    def for_problem(self, number: int, batch: tuple[int, ...]) -> Operator:
        outer, inner = (part.for_problem(number, batch) for part in (self.outer, self.inner))
        return self if outer is self.outer and inner is self.inner else outer @ inner


class Multiple(Operator):
    """x ↦ factor · source(x), as made by `factor * source`."""

    factor: Tensor

    def __init__(self, factor: Any, source: Operator) -> None:
        factor = as_float_tensor(factor, "the factor")
        if factor.ndim:
            raise TypeError(
                "`c * A` takes one number: to apply A, write A(x); to weigh, tr.Mask(w) @ A"
            )
        require_finite(factor, "the factor")
        super().__init__(source.ndim, source.out_ndim)
        self.source = source
        self._keep("factor", factor)

    def forward(self, x: Tensor) -> Tensor:
        return self.factor * self.source(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.source.adjoint(self.factor.conj() * as_float_tensor(y, "y"))

    def known_structure(self) -> Structure:
        return self.source.known_structure()._times(self.factor)

    def zero_unknown(self, y: Tensor) -> Tensor:
        return self.source.zero_unknown(self.factor.conj() * y)

    def for_unknown(self, shape: tuple[int, ...]) -> Operator:
        return self._with(self.source.for_unknown(shape))

    def for_problem(self, number: int, batch: tuple[int, ...]) -> Operator:
        return self._with(self.source.for_problem(number, batch))

    def _with(self, source: Operator) -> Operator:
        return self if source is self.source else Multiple(self.factor, source)

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        norm = self.source.norm(like)
        return self.factor.abs().to(norm) * norm


class Sum(Operator):
    """x ↦ first(x) + second(x), as made by `first + second`."""

    def __init__(self, first: Operator, second: Operator) -> None:
        if (first.ndim, first.out_ndim) != (second.ndim, second.out_ndim):
            raise ValueError(
                f"`A + B` needs operators on the same axes, but one maps {first.ndim} to "
                f"{first.out_ndim} and the other {second.ndim} to {second.out_ndim}"
            )
        super().__init__(first.ndim, first.out_ndim)
        self.first = first
        self.second = second

    def forward(self, x: Tensor) -> Tensor:
        return _added(self.first(x), self.second(x), self.out_ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        return _added(self.first.adjoint(y), self.second.adjoint(y), self.ndim)

    def known_structure(self) -> Structure:
        first = self.first.known_structure()
        second = self.second.known_structure()
        return Structure(
            self,
            is_circular=first.is_circular and second.is_circular,
            is_volatile=first.is_volatile or second.is_volatile,
            has_channels=first.has_channels or second.has_channels,
        )

    def for_unknown(self, shape: tuple[int, ...]) -> Operator:
        return self._with(*(part.for_unknown(shape) for part in (self.first, self.second)))

    def for_problem(self, number: int, batch: tuple[int, ...]) -> Operator:
        return self._with(*(part.for_problem(number, batch) for part in (self.first, self.second)))

    def _with(self, first: Operator, second: Operator) -> Operator:
        return self if first is self.first and second is self.second else Sum(first, second)


def _added(one: Tensor, other: Tensor, ndim: int) -> Tensor:
    if one.shape[-ndim:] != other.shape[-ndim:]:
        raise ValueError(
            f"`A + B` needs results of one shape, not {tuple(one.shape)} and {tuple(other.shape)}"
        )
    return one + other


class _Adjoint(Operator):
    def __init__(self, source: Operator) -> None:
        super().__init__(source.out_ndim, source.ndim)
        self.source = source

    def forward(self, x: Tensor) -> Tensor:
        return self.source.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.source(y)

    def for_problem(self, number: int, batch: tuple[int, ...]) -> Operator:
        source = self.source.for_problem(number, batch)
        return self if source is self.source else _Adjoint(source)
