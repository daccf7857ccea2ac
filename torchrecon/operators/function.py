"""An operator from the user's own function."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchrecon._checks import as_float_tensor, as_shape
from torchrecon.operators.base import NoAdjointError, Operator
from torchrecon.operators.check import linearity_error
from torchrecon.ops.dispatch import is_traced
from torchrecon.ops.linear import apply_linear

_DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)


class _Callee(nn.Module):
    """A function of one problem, called in the way that trial calls showed it to need."""

    def __init__(self, function: Callable[..., Any], shape: tuple[int, ...], name: str) -> None:
        super().__init__()
        self.function, self.shape, self.name = function, shape, name
        self.through_numpy, self.differentiable = False, False
        failures: list[Exception] = []
        # What a function gives for each dtype that it takes. Differentiable ways come first.
        for self.differentiable, self.through_numpy in (
            (True, False),
            (False, True),
            (False, False),
        ):
            self.results = {
                dtype: result
                for dtype in _DTYPES
                if (result := self._try(dtype, failures)) is not None
            }
            if self.results:
                return
        raise ValueError(
            f"{name} failed on a tensor and on an array of shape {shape} "
            f"({failures[-len(_DTYPES)]}): check the shape"
        ) from failures[-len(_DTYPES)]

    def _try(self, dtype: torch.dtype, failures: list[Exception]) -> Tensor | None:
        x = torch.ones(self.shape, dtype=dtype, requires_grad=self.differentiable)
        try:
            with warnings.catch_warnings(), torch.enable_grad():
                warnings.simplefilter("ignore")
                result = self._call(x)
        except Exception as error:
            failures.append(error)
            return None
        drops_imaginary = dtype.is_complex and not result.is_complex()
        return (
            None
            if drops_imaginary or (self.differentiable and not result.requires_grad)
            else result.detach()
        )

    def _call(self, x: Tensor) -> Tensor:
        result = self.function(x.numpy(force=True).copy() if self.through_numpy else x)
        return as_float_tensor(result, f"the result of {self.name}").to(x.device)

    def forward(self, x: Tensor) -> Tensor:
        kinds = [
            dtype
            for dtype in (x.dtype, *_DTYPES)
            if dtype in self.results and dtype.is_complex >= x.is_complex()
        ]
        if not kinds:
            return self(x.real) + 1j * self(x.imag)
        problems = x.to(kinds[0]).reshape(-1, *self.shape)
        result = torch.stack([self._call(problem) for problem in problems])
        result = result.reshape(x.shape[: x.ndim - len(self.shape)] + result.shape[1:])
        return result.to(x.dtype.to_complex() if result.is_complex() else x.real.dtype)


class FunctionOperator(Operator):
    """y = forward(x), for a linear function in torch or NumPy.

    The function is handed one problem at a time, of `shape`; the operator takes (*batch, *shape).
    A few trial calls find out whether it wants tensors or arrays, and in which precision.

    Args:
        adjoint: Aᴴ as a function. Without it, autograd supplies the adjoint of a torch function.
            A NumPy function with no adjoint suits `NumericalGradISTA` alone.

    Example:
        >>> import numpy as np
        >>> tr.FunctionOperator(np.cumsum, shape=(3,))(torch.ones(3))
        tensor([1., 2., 3.])
    """

    def __init__(
        self,
        forward: Callable[..., Any],
        shape: int | Sequence[int],
        adjoint: Callable[..., Any] | None = None,
    ) -> None:
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError("forward and adjoint must be functions; for a matrix, use tr.Matrix")
        self.shape = as_shape(shape)
        callee = _Callee(forward, self.shape, "forward")
        self._dtype, result = next(iter(callee.results.items()))
        self.out_shape = tuple(result.shape)
        super().__init__(len(self.shape), len(self.out_shape))
        self._forward = callee
        self._adjoint = None if adjoint is None else _Callee(adjoint, self.out_shape, "adjoint")
        if self._adjoint is not None:
            returned = tuple(next(iter(self._adjoint.results.values())).shape)
            if returned != self.shape:
                raise ValueError(f"adjoint must return the shape {self.shape}, not {returned}")
        with torch.no_grad():
            self._is_linear = linearity_error(self, self.shape, self._dtype) < 1e-3

    def extra_repr(self) -> str:
        return f"{self.shape} to {self.out_shape}"

    def forward(self, x: Tensor) -> Tensor:
        x = as_float_tensor(x, "x")
        self._require_shape(x, self.shape, "x")
        if self._forward.differentiable or not is_traced(x):
            return self._forward(x)
        return apply_linear(x, self._forward, self.adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_float_tensor(y, "y")
        self._require_shape(y, self.out_shape, "y")
        if self._adjoint is not None:
            if self._adjoint.differentiable or not is_traced(y):
                return self._adjoint(y)
            return apply_linear(y, self._adjoint, self.forward)
        if not self._forward.differentiable:
            raise NoAdjointError(
                "this function has no adjoint, and autograd cannot follow it: pass adjoint=, or "
                "use NumericalGradISTA"
            )
        with torch.inference_mode(False):
            image, pull_back = torch.func.vjp(self._forward, self._unknown(y))[:2]
        return pull_back(y.to(image.dtype))[0]

    def _is_volatile(self) -> bool:
        return True

    def _unknown(self, y: Tensor) -> Tensor:
        self._require_shape(y, self.out_shape, "y")
        kinds = [dtype.is_complex for dtype in self._forward.results]
        makes_complex = self._forward.results[self._dtype].is_complex()
        is_complex = all(kinds) or (y.is_complex() and (any(kinds) or not makes_complex))
        dtype = y.dtype.to_complex() if is_complex else y.real.dtype
        return y.new_zeros(y.shape[: y.ndim - self.out_ndim] + self.shape, dtype=dtype)

    def _require_linear(self) -> None:
        if not self._is_linear:
            raise ValueError(
                "the function is not linear: for a model such as y = exp(Ax), pass A alone to "
                "NumericalGradISTA and put the rest in its loss"
            )
