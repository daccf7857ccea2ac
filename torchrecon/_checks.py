"""Checks on what users pass in, with messages that name the cause and the cure."""

import math
import numbers
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_float_tensor(values: Any, name: str) -> Tensor:
    """A float or complex tensor. Integers become floats that are wide enough to hold them."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must be a tensor or an array of numbers, not {type(values).__name__}"
            )
        # torch takes neither foreign byte order, negative strides nor read-only memory.
        values = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W", "E"]))
    if values.is_floating_point() or values.is_complex():
        return values
    return values.to(torch.float64 if values.element_size() > 2 else torch.float32)


def require_finite(values: Tensor, name: str, cure: str = "replace them") -> None:
    """Refuse NaN and infinity, and say where the first one is."""
    if values.is_meta or math.isfinite(abs(values.detach().sum().item())):
        return
    bad = (~values.isfinite()).nonzero()
    if len(bad):
        raise ValueError(
            f"{name} has {len(bad)} non-finite (NaN or infinite) value(s), the first at index "
            f"{tuple(bad[0].tolist())}: {cure}"
        )


def fault_of_scale(y: Tensor) -> str | None:
    """A warning if y's squares are lost, so that tests for convergence compare ∞ or 0."""
    if y.is_meta or not y.numel():
        return None
    largest, kind = y.detach().abs().max().item(), torch.finfo(y.real.dtype)
    if kind.bits < 32 or not largest or 10 * kind.tiny**0.5 < largest < 1e-3 * kind.max**0.5:
        return None
    return (
        f"y reaches {largest:.0e}, whose squares {y.dtype} cannot hold, so neither the result "
        "nor its status can be trusted: rescale y"
    )


def require_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if not isinstance(value, int | numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of {least} or more, not {value!r}")
    return int(value)


def require_positive(value: Any, name: str, or_zero: bool = False) -> None:
    """Refuse a number, or any entry of a tensor, that is not finite and positive. None passes."""
    each = value if isinstance(value, tuple) else (value,)
    if value is None or all(type(one) in (int, float) and 0 < one < math.inf for one in each):
        return
    if isinstance(value, Tensor):  # which under `torch.func` cannot become an array
        values: Any = value.detach()
        is_real = not (value.is_complex() or value.dtype == torch.bool)
    else:
        values = np.asarray(value)
        is_real = values.dtype.kind in "iuf"
    if not is_real or not ((values < math.inf) & (values >= 0 if or_zero else values > 0)).all():
        raise ValueError(
            f"{name} must be a finite number {'of 0 or more' if or_zero else 'above 0'}, not "
            f"{value}"
        )


def require_choice(value: Any, name: str, choices: Sequence[Any]) -> None:
    """Refuse a value that is not one of the choices."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def per_axis(value: Any, ndim: int, name: str) -> tuple[Any, ...]:
    """One value an axis, from a single value or a sequence."""
    is_one = isinstance(value, int | float) or not (
        isinstance(value, tuple | list) or np.ndim(value)
    )
    values = (value,) * ndim if is_one else tuple(value)
    if len(values) != ndim:
        raise ValueError(f"{name} needs one value, or {ndim} (one an axis), not {len(values)}")
    return values


def as_shape(shape: Any) -> tuple[int, ...]:
    """A shape, from one length or several."""
    return tuple(
        require_count(n, "each length of shape") for n in (shape if np.ndim(shape) else [shape])
    )


def require_extra(module: str, extra: str) -> Any:
    """Import an optional package, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs the package {module}: run pip install "torchrecon[{extra}]"'
        ) from error


def broadcasts_to(value: Tensor, like: Tensor) -> bool:
    """Whether `value` can be expanded to the shape of `like`."""
    last = range(-value.ndim, 0)  # in a list below, since torch 2.9 cannot compile a generator
    return value.ndim <= like.ndim and all([value.shape[a] in (1, like.shape[a]) for a in last])  # noqa: C419
