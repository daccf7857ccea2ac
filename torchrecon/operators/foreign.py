"""Operators of other libraries. None of those libraries is imported here."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchrecon._checks import as_float_tensor, as_shape
from torchrecon._module import tensors_of
from torchrecon.operators.base import Operator, Structure
from torchrecon.operators.function import FunctionOperator, in_domain, is_complex_dtype
from torchrecon.operators.matrix import Matrix, is_scipy_sparse


def as_operator(obj: Any, shape: Sequence[int] | None = None, *, dtype: Any = None) -> Operator:
    """An `Operator` for a matrix, a SciPy or pylops `LinearOperator`, or a deepinv `LinearPhysics`.

    Solvers call this on their first argument. `shape` is that of one unknown. By default it is
    (columns,) for SciPy, `dims` for pylops, and any (channels, height, width) for deepinv. A real
    or a complex `dtype` says which the unknown is, where the data's type does not.

    Example:
        >>> from scipy.sparse.linalg import aslinearoperator
        >>> tr.as_operator(aslinearoperator(2 * torch.eye(2).numpy())).adjoint(torch.ones(2))
        tensor([2., 2.])
        >>> tr.as_operator(torch.tensor([[1 + 1j]]), dtype=float).adjoint(torch.tensor([2j]))
        tensor([2.])
    """
    if hasattr(obj, "matvec") and hasattr(obj, "rmatvec"):
        products = _Products(obj, as_shape(shape or getattr(obj, "dims", obj.shape[1:])))
        adjoint = products.adjoint if products.has_adjoint() else None
        return FunctionOperator(products.forward, products.shape, adjoint, dtype=dtype)
    operator = _without_dtype(obj, shape)
    return operator if dtype is None else operator @ _Domain(operator.ndim, is_complex_dtype(dtype))


def _without_dtype(obj: Any, shape: Sequence[int] | None) -> Operator:
    if hasattr(obj, "A") and hasattr(obj, "A_adjoint"):
        return _Physics(obj, None if shape is None else as_shape(shape))
    if shape is not None:
        raise ValueError(f"{type(obj).__name__} has a shape of its own: leave out shape")
    if isinstance(obj, Operator):
        return obj
    if isinstance(obj, Tensor | np.ndarray) or is_scipy_sparse(obj):
        return Matrix(obj)
    raise TypeError(
        f"{type(obj).__name__} is no linear operator: use tr.Convolution(kernel), "
        "tr.Matrix(matrix) or tr.FunctionOperator(function, shape)"
    )


class _Domain(Operator):
    """The identity, on the real or on the complex unknowns."""

    def __init__(self, ndim: int, is_complex: bool) -> None:
        super().__init__(ndim)
        self.is_complex = is_complex

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return in_domain(y, self.is_complex)


class _Products:
    """The products of a `LinearOperator`, on arrays with their own axes."""

    def __init__(self, source: Any, shape: tuple[int, ...]) -> None:
        if math.prod(shape) != source.shape[1]:
            raise ValueError(
                f"shape {shape} does not hold the operator's {source.shape[1]} columns"
            )
        self.source, self.shape = source, shape
        self.out_shape = tuple(getattr(source, "dimsd", source.shape[:1]))

    def has_adjoint(self) -> bool:
        try:
            self.adjoint(np.zeros(self.out_shape, self.source.dtype))
        except NotImplementedError:
            return False
        return True

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self.source.matvec(np.asarray(x).ravel()).reshape(self.out_shape)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.source.rmatvec(np.asarray(y).ravel()).reshape(self.shape)


def _image_shape(physics: Any) -> tuple[int, ...] | None:
    """With its channels. An MRI physics has only its mask's to go by until it has been called."""
    size = getattr(physics, "img_size", None)
    if isinstance(size, tuple | list) and len(size) >= 3:
        return as_shape(size)
    mask = getattr(physics, "mask", None)
    is_mri = isinstance(mask, Tensor) and hasattr(physics, "three_d")
    return tuple(mask.shape[1:]) if is_mri else None  # type: ignore[union-attr]


class _Physics(Operator):
    """A deepinv physics, which wants exactly one batch axis and its own precision."""

    def __init__(self, physics: Any, shape: tuple[int, ...] | None) -> None:
        shape = shape or _image_shape(physics)
        super().__init__(3 if shape is None else len(shape))
        self.physics = physics
        if shape is not None:
            device = next((tensor.device for tensor in tensors_of(self)), None)
            image = self(torch.zeros(shape, dtype=torch.float32, device=device))
            self.out_ndim = image.ndim - (self._count > 1)

    def _call(self, method: Any, values: Tensor, ndim: int) -> Tensor:
        values = as_float_tensor(values, "the input")
        if values.ndim < ndim:
            raise ValueError(
                f"this physics needs {ndim} axes, with channels first, not the shape "
                f"{tuple(values.shape)}"
            )
        own = next(
            (t.real.dtype for t in tensors_of(self) if t.real.is_floating_point()),
            values.real.dtype,
        )
        given = values.to(own.to_complex() if values.is_complex() else own)
        if (count := self._count) > 1:
            if values.ndim > ndim and values.shape[-ndim - 1] not in (1, count):
                raise ValueError(
                    f"this physics holds {count} problems, but the data has the shape "
                    f"{tuple(values.shape)}"
                )
            given = given.expand(*values.shape[: -ndim - 1], count, *values.shape[-ndim:])
            result = torch.cat(
                [method(each) for each in given.reshape(-1, *given.shape[-ndim - 1 :])]
            )
        else:
            result = method(given.reshape(-1, *values.shape[-ndim:]))
        result = result.to(values.dtype.to_complex() if result.is_complex() else values.real.dtype)
        return result.reshape(given.shape[:-ndim] + result.shape[1:])

    @property
    def _count(self) -> int:
        """The problems that it has a filter, a mask or coil maps for."""
        parts = (getattr(self.physics, name, None) for name in ("filter", "mask", "coil_maps"))
        return max(
            (len(t) for t in parts if isinstance(t, Tensor) and t.ndim > self.ndim), default=1
        )

    def known_structure(self) -> Structure:
        return Structure(self, has_channels=True)

    def _origin(self) -> nn.Module | None:
        return self.physics if isinstance(self.physics, nn.Module) else self

    def for_problem(self, number: int, batch: tuple[int, ...]) -> Operator:
        return self if self._count == 1 else _Member(self, number % self._count)

    def forward(self, x: Tensor) -> Tensor:
        return self._call(self.physics.A, x, self.ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._call(self.physics.A_adjoint, y, self.out_ndim)


class _Member(Operator):
    """One problem of a physics that can only be applied to all."""

    def __init__(self, source: _Physics, number: int) -> None:
        super().__init__(source.ndim, source.out_ndim)
        self.source, self.number = source, number

    def forward(self, x: Tensor) -> Tensor:
        return self.source(x.unsqueeze(-self.ndim - 1)).select(-self.out_ndim - 1, self.number)

    def adjoint(self, y: Tensor) -> Tensor:
        each = self.source.adjoint(y.unsqueeze(-self.out_ndim - 1))
        return each.select(-self.ndim - 1, self.number)
