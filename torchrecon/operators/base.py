"""The base of all operators, and their composition."""

import math
from collections.abc import Sequence
from importlib import import_module

import numpy as np
import torch
from torch import Tensor, nn

from torchrecon.operators.cache import Cache
from torchrecon.ops import batch
from torchrecon.ops.gram import GRAM_BUDGET, Gram, Images
from torchrecon.ops.separable import Separable

_LANCZOS_STEPS = 24
# Lanczos approaches the largest eigenvalue from below.
_NORM_MARGIN = 1.01


class NoAdjointError(ValueError, NotImplementedError):
    """An operator has only a forward map."""


class Operator(nn.Module):
    """A linear map y = Ax on the last `ndim` axes; any axes before those are a batch.

    A subclass passes `ndim` (and `out_ndim`, where y has another number of axes) and defines
    `forward` and `adjoint`. `B @ A` applies A and then B, `A.H` is the adjoint as an operator, and
    `2 * A`, `A + B` and `A - B` are operators too.

    Example:
        >>> class Double(tr.Operator):
        ...     def forward(self, x): return 2 * x
        ...     def adjoint(self, y): return 2 * y
        >>> Double(ndim=1).normal(torch.ones(2))
        tensor([4., 4.])
    """

    def __init__(self, ndim: int, out_ndim: int | None = None) -> None:
        super().__init__()
        self.ndim, self.out_ndim = ndim, ndim if out_ndim is None else out_ndim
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
        if self._is_volatile():
            return self._norm(shape, like)
        key = ("norm", shape, like.dtype, like.device)
        return self._cache.get(key, self._tensors(), lambda: self._norm(shape, like))

    @property
    def H(self) -> "Operator":
        """Aᴴ as an operator."""
        return _Adjoint(self)

    def __matmul__(self, inner: "Operator") -> "Operator":
        if not isinstance(inner, Operator):
            raise TypeError("`B @ A` composes two operators; to apply one to a tensor, write A(x)")
        return Composition(self, inner)

    def __mul__(self, factor: complex | Tensor) -> "Operator":
        return import_module("torchrecon.operators.algebra").Multiple(factor, self)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that a NumPy number leaves `c * A` to us

    def __truediv__(self, divisor: complex | Tensor) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __add__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            raise TypeError("`A + B` adds two operators; to apply one to a tensor, write A(x)")
        return import_module("torchrecon.operators.algebra").Sum(self, other)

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

    def _tensors(self) -> list[Tensor]:
        own = [t for t in (*self._parameters.values(), *self._buffers.values()) if t is not None]
        for child in self.children():
            own += (
                child._tensors()
                if isinstance(child, Operator)
                else [*child.parameters(), *child.buffers()]
            )
        return own

    def _require_shape(self, tensor: Tensor, shape: Sequence[int], name: str) -> None:
        if tuple(tensor.shape[max(0, tensor.ndim - len(shape)) :]) != tuple(shape):
            raise ValueError(
                f"{type(self).__name__} needs {name} to end in the shape {tuple(shape)}, but it "
                f"has the shape {tuple(tensor.shape)}"
            )

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """By Lanczos iterations on AᴴA."""
        # A chirp holds every frequency and needs no random state.
        count = torch.arange(1, math.prod(shape) + 1, dtype=torch.float64)
        chirp = (count * count * 0.6180339887498949 % 1 - 0.4).reshape(shape)
        vector = (chirp / chirp.norm()).to(like)
        last, coupling = torch.zeros_like(vector), like.real.new_zeros(())
        diagonal, couplings = [], []
        for _ in range(min(_LANCZOS_STEPS, math.prod(shape))):
            image = self.normal(vector)
            diagonal.append(batch.dot(vector, image, self.ndim))
            image = (
                image
                - batch.per_problem(diagonal[-1], image) * vector
                - batch.per_problem(coupling, image) * last
            )
            # Measured in units of the first entry, so that squares stay within float32.
            unit = diagonal[0].detach()
            coupling = unit * batch.norm(
                batch.ratio(image, batch.per_problem(unit, image)), self.ndim
            )
            coupling = torch.where(coupling > 1e-4 * unit, coupling, 0)
            last, vector = vector, batch.ratio(image, batch.per_problem(coupling, image))
            couplings.append(coupling)
        beside = torch.diag_embed(torch.stack(couplings, -1)[..., :-1], -1)
        matrix = torch.diag_embed(torch.stack(diagonal, -1)) + beside + beside.mT
        return _NORM_MARGIN * torch.linalg.eigvalsh(matrix)[..., -1].clamp(min=0).sqrt()

    # The hooks below let solvers choose defaults and fast paths. Each has a safe fallback.

    @property
    def _circular(self) -> bool:
        """Whether the unknown's borders join up."""
        return False

    def _require_linear(self) -> None:
        """Refuse a map that is known not to be linear."""
        for child in self._modules.values():
            if isinstance(child, Operator):
                child._require_linear()

    def _is_volatile(self) -> bool:
        """Whether it may change while its tensors do not, so that nothing can be cached."""
        return any(
            isinstance(child, Operator) and child._is_volatile() for child in self._modules.values()
        )

    def _unknown(self, y: Tensor) -> Tensor:
        """Zeros like the unknown for this data."""
        return torch.zeros_like(self.adjoint(y))

    def _dense(self, like: Tensor) -> Tensor | None:
        """The matrix in the precision of `like`, if it is stored."""
        return None

    def _method(self, x: Tensor) -> object:
        """The convolution of `ops` that applies this operator to x, if it is just one."""
        return None

    def _separable(self, x: Tensor) -> tuple[Separable, Tensor | None] | None:
        """A separable convolution and a mask after it that make up this operator, if any."""
        return None

    def _weights(self) -> Tensor | None:
        """The factor on each measurement, where 0 marks one that was not taken."""
        return None

    def _measurements(self, y: Tensor) -> Tensor | int:
        """How many measurements each problem has."""
        shape, weights = y.shape[y.ndim - self.out_ndim :], self._weights()
        if weights is None:
            return math.prod(shape)
        taken = (weights != 0).expand(torch.broadcast_shapes(weights.shape, shape))
        return batch.flatten(taken, self.out_ndim).sum(-1).to(y.real.dtype)

    def _noise_level(self, y: Tensor, taken: Tensor | None = None) -> Tensor:
        """Each problem's noise deviation, or 0 where noise cannot be told from signal."""
        return y.real.new_zeros(y.shape[: y.ndim - self.out_ndim])

    def _for_unknown(self, shape: tuple[int, ...]) -> "Operator":
        """Itself, or a copy whose adjoint has this shape where the data leaves that open."""
        return self

    def _of_problem(self, number: int, batch: tuple[int, ...]) -> "Operator":
        """The operator of one problem of a batch, by its flat index."""
        return self

    def _reach(self) -> tuple[int, ...] | None:
        """Along each axis, how far apart columns hardly overlap; None if all may."""
        return None

    def _images(self, columns: np.ndarray, shape: tuple[int, ...], like: Tensor) -> Images | None:
        """Some columns, by flat index, or None if they are too costly."""
        if len(columns) * math.prod(shape) > GRAM_BUDGET:
            return None
        spikes = like.new_zeros(len(columns), math.prod(shape))
        spikes[torch.arange(len(columns)), torch.from_numpy(columns)] = 1
        return Images(self(spikes.reshape(-1, *shape)).reshape(len(columns), -1), slice(None))

    def _gram(self, columns: np.ndarray, shape: tuple[int, ...], like: Tensor) -> Gram | None:
        """The inner products of some columns, or None if they are too costly."""
        if (images := self._images(columns, shape, like)) is None:
            return None
        rows = images.values
        return Gram.of_rows(torch.view_as_real(rows).flatten(1) if rows.is_complex() else rows)

    def _spike_response(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """‖Ae‖² for a unit spike e at the centre, and the largest ‖Ae′ − Ae‖² for one beside it."""
        shape = like.shape[like.ndim - self.ndim :]
        spike = like.new_zeros(shape)
        spike[tuple(n // 2 for n in shape)] = 1
        moved = [self(spike.roll(1, axis) - spike) for axis in range(self.ndim)]
        slopes = torch.stack([batch.norm(image, self.out_ndim) for image in moved])
        return batch.norm(self(spike), self.out_ndim) ** 2, slopes.amax(0) ** 2


class Composition(Operator):
    """x ↦ outer(inner(x)), as made by `outer @ inner`."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        # Where one acts on more axes than the other, the extra axes belong to the problem too.
        between = max(outer.ndim, inner.out_ndim)
        super().__init__(
            inner.ndim + between - inner.out_ndim, outer.out_ndim + between - outer.ndim
        )
        self.outer, self.inner = outer, inner

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    @property
    def _circular(self) -> bool:
        return self.inner._circular

    def _unknown(self, y: Tensor) -> Tensor:
        return self.inner._unknown(self.outer._unknown(y))

    def _weights(self) -> Tensor | None:
        return self.outer._weights()

    def _for_unknown(self, shape: tuple[int, ...]) -> Operator:
        inner = self.inner._for_unknown(shape[len(shape) - self.inner.ndim :])
        return self if inner is self.inner else self.outer @ inner

    def _of_problem(self, number: int, batch: tuple[int, ...]) -> Operator:
        outer, inner = (part._of_problem(number, batch) for part in (self.outer, self.inner))
        return self if outer is self.outer and inner is self.inner else outer @ inner


class _Adjoint(Operator):
    def __init__(self, source: Operator) -> None:
        super().__init__(source.out_ndim, source.ndim)
        self.source = source

    def forward(self, x: Tensor) -> Tensor:
        return self.source.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.source(y)
