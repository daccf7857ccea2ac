"""An operator from the user's own function."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchrecon._checks import as_float_tensor, as_shape
from torchrecon.operators.base import NoAdjointError, Operator, Structure
from torchrecon.operators.check import linearity_error
from torchrecon.ops.dispatch import is_traced
from torchrecon.ops.linear import apply_linear

_DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)
# Whether it is differentiable, and whether it takes arrays. Differentiable ways come first.
_WAYS = (True, False), (False, True), (False, False)


class _DeviceSpy(TorchFunctionMode):
    """Lists the devices of the tensors that a function uses, since it cannot be asked."""

    def __init__(self, devices: list[torch.device]) -> None:
        super().__init__()
        self.devices = devices

    def __torch_function__(self, call: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        for value in (*args, *(kwargs or {}).values()):
            for each in value if isinstance(value, list | tuple) else [value]:
                if isinstance(each, Tensor) and each.device not in self.devices:
                    self.devices.append(each.device)
        return call(*args, **(kwargs or {}))


class _Callee(nn.Module):
    """A function of one problem, called in the way that trial calls showed it to need."""

    is_vectorized = False

    def __init__(self, function: Callable[..., Any], shape: tuple[int, ...], name: str) -> None:
        super().__init__()
        self.function = function
        self.shape = shape
        self.name = name
        # Whether a real result of a complex input is meant, or has only lost its imaginary part.
        self.makes_real = False
        devices = [torch.device("cpu")]
        failures: list[Exception] = []
        for self.differentiable, self.through_numpy in _WAYS:
            for self.trial_device in devices:  # which grows during the trials
                with _DeviceSpy(devices):
                    results = {dtype: self._try(dtype, failures) for dtype in _DTYPES}
                # An empty tensor like the result, for each dtype that it takes.
                self.results = {dtype: own for dtype, own in results.items() if own is not None}
                if self.results:
                    self.is_vectorized = self.differentiable and self._vectorizes()
                    return
        raise ValueError(
            f"{name} failed on a tensor and on an array of shape {shape} "
            f"({failures[1 - len(_DTYPES)]}): check the shape"
        ) from failures[1 - len(_DTYPES)]

    def _try(self, dtype: torch.dtype, failures: list[Exception]) -> Tensor | None:
        try:
            with warnings.catch_warnings(), torch.enable_grad():
                warnings.simplefilter("ignore")
                x = torch.ones(self.shape, dtype=dtype, device=self.trial_device)
                result = self._call(x.requires_grad_(self.differentiable))
        except Exception as error:
            failures.append(error)
            return None
        if self.differentiable and not result.requires_grad:
            return None
        return torch.empty(result.shape, dtype=result.dtype, device="meta")

    @torch.no_grad()
    def _vectorizes(self) -> bool:
        """Whether `torch.vmap` gives, with no complaint, what a call for each problem does."""
        generator = torch.Generator().manual_seed(0)
        x = torch.randn(2, *self.shape, dtype=next(iter(self.results)), generator=generator)
        x = x.to(self.trial_device)
        try:
            with warnings.catch_warnings(action="error"):
                together = torch.vmap(self._call)(x)
        except Exception:
            return False
        each = torch.stack([self._call(problem) for problem in x])
        return bool((together - each).norm() <= 1e-4 * each.norm())

    def _call(self, x: Tensor) -> Tensor:
        result = self.function(x.numpy(force=True).copy() if self.through_numpy else x)
        result = as_float_tensor(result, f"the result of {self.name}")
        # In the precision of x before it moves, since a device may have no other.
        return result.to(x.dtype.to_complex() if result.is_complex() else x.real.dtype).to(x.device)

    def maps(self, from_complex: bool, to_complex: bool) -> bool:
        """Whether a trial call did that."""
        pairs = ((dtype.is_complex, own.is_complex()) for dtype, own in self.results.items())
        return (from_complex, to_complex) in pairs

    @property
    def out_shape(self) -> tuple[int, ...]:
        return tuple(next(iter(self.results.values())).shape)

    def forward(self, x: Tensor) -> Tensor:
        kinds = [
            dtype
            for dtype in (x.dtype, *_DTYPES)
            if dtype in self.results
            and dtype.is_complex >= x.is_complex()
            and (self.makes_real or self.results[dtype].is_complex() >= dtype.is_complex)
        ]
        if not kinds:
            return self(x.real) + 1j * self(x.imag)
        problems = x.to(kinds[0]).reshape(-1, *self.shape)
        if self.is_vectorized and len(problems) > 1:
            result = torch.vmap(self._call)(problems)
        else:
            result = torch.stack([self._call(problem) for problem in problems])
        result = result.reshape(x.shape[: x.ndim - len(self.shape)] + result.shape[1:])
        return result.to(x.dtype.to_complex() if result.is_complex() else x.real.dtype)


def is_complex_dtype(dtype: Any) -> bool:
    """For a dtype of torch or NumPy, or for `float` or `complex`."""
    if isinstance(dtype, torch.dtype):
        return dtype.is_complex
    try:
        return np.dtype(dtype).kind == "c"
    except TypeError:
        raise TypeError(
            f"dtype must be one such as torch.float32 or torch.complex64, not {dtype!r}"
        ) from None


def in_domain(x: Tensor, is_complex: bool | None) -> Tensor:
    """An adjoint's result as a real unknown, a complex one or, for None, either."""
    if is_complex is None or x.is_complex() == is_complex:
        return x
    return x.to(x.dtype.to_complex()) if is_complex else x.real.contiguous()


def _has_complex_unknown(forward: _Callee, adjoint: _Callee | None) -> bool | None:
    """None if it is as the data are, which holds for a map that is linear over either field."""
    if adjoint is not None:
        if forward.maps(False, True) and adjoint.maps(True, False):
            return False
        if forward.maps(True, False) and adjoint.maps(False, True):
            return True
    if not (forward.maps(False, False) or forward.maps(False, True)):
        return True
    return False if forward.maps(False, True) and not forward.maps(True, True) else None


class FunctionOperator(Operator):
    """y = forward(x), for a linear function in torch or NumPy.

    The function is handed one problem at a time, of `shape`; the operator takes (*batch, *shape),
    in one call if `torch.vmap` can batch the function.
    A few trial calls find out whether it wants tensors or arrays, in which precision, and on which
    device. Between a real and a complex space, the adjoint has Re⟨Ax, y⟩ = Re⟨x, Aᴴy⟩.

    Args:
        adjoint: Aᴴ as a function. Without it, autograd supplies the adjoint of a torch function.
            A NumPy function with no adjoint suits `NumericalGradISTA` alone.
        dtype: A real or a complex one, to say which the unknown is. By default the trial calls or
            else the data tell. The precision is always that of the data.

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
        *,
        dtype: Any = None,
    ) -> None:
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError("forward and adjoint must be functions; for a matrix, use tr.Matrix")
        self.shape = as_shape(shape)
        callee = _Callee(forward, self.shape, "forward")
        self.out_shape = callee.out_shape
        super().__init__(len(self.shape), len(self.out_shape))
        self._forward = callee
        self._adjoint = None if adjoint is None else _Callee(adjoint, self.out_shape, "adjoint")
        if self._adjoint is not None and self._adjoint.out_shape != self.shape:
            raise ValueError(
                f"adjoint must return the shape {self.shape}, not {self._adjoint.out_shape}"
            )
        self._is_complex = (
            _has_complex_unknown(callee, self._adjoint)
            if dtype is None
            else is_complex_dtype(dtype)
        )
        callee.makes_real = self._is_complex is True and callee.maps(True, False)
        if self._adjoint is not None:
            self._adjoint.makes_real = self._is_complex is False and callee.maps(False, True)
        like = torch.empty(self.shape, dtype=next(iter(callee.results)), device=callee.trial_device)
        with torch.no_grad():
            self._is_linear = linearity_error(self, like) < 1e-3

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
        y = y.real if self._forward.makes_real else y
        if self._adjoint is not None:
            if self._adjoint.differentiable or not is_traced(y):
                return self._given_adjoint(y)
            return apply_linear(y, self._given_adjoint, self.forward)
        if not self._forward.differentiable:
            raise NoAdjointError(
                "this function has no adjoint, and autograd cannot follow it: pass adjoint=, or "
                "use NumericalGradISTA"
            )
        with torch.inference_mode(False):
            image, pull_back = torch.func.vjp(self._forward, self.zero_unknown(y))[:2]
        return pull_back(in_domain(y, image.is_complex()))[0]

    def _given_adjoint(self, y: Tensor) -> Tensor:
        assert self._adjoint is not None
        return in_domain(self._adjoint(y), self._is_complex)

    def known_structure(self) -> Structure:
        return Structure(self, is_volatile=True)

    def zero_unknown(self, y: Tensor) -> Tensor:
        self._require_shape(y, self.out_shape, "y")
        zeros = y.new_zeros(y.shape[: y.ndim - self.out_ndim] + self.shape)
        return in_domain(zeros, self._is_complex)

    def _origin(self) -> nn.Module | None:
        return self._adjoint or self._forward


def require_linear(operator: Operator) -> None:
    """Refuse a map that is known not to be linear."""
    for part in operator.modules():
        if isinstance(part, FunctionOperator) and not part._is_linear:
            raise ValueError(
                "the function is not linear: for a model such as y = exp(Ax), pass A alone to "
                "NumericalGradISTA and put the rest in its loss"
            )
