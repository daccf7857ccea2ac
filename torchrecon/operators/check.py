"""Tests that any linear operator must pass."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrecon._checks import as_shape
from torchrecon.operators.base import NoAdjointError, Operator

_CURES = {
    "linearity": "A(ax + z) differs from a·A(x) + A(z): remove any offset, clipping or rounding",
    "adjoint": "⟨Ax, y⟩ differs from ⟨x, Aᴴy⟩: check the adjoint's flips, conjugates and borders",
    "normal": "normal(x) differs from adjoint(A(x)): correct it, or leave it to the base class",
}


def _draw(operator: Operator, shape: Sequence[int], dtype: torch.dtype, seed: int) -> Tensor:
    values = torch.randn(tuple(shape), dtype=dtype, generator=torch.Generator().manual_seed(seed))
    return values.to(next((tensor.device for tensor in operator._tensors()), "cpu"))


def _distance(found: Tensor, expected: Tensor) -> float:
    if found.shape != expected.shape:
        return torch.inf
    size = torch.linalg.vector_norm(expected).clamp(min=1e-30)
    return float(torch.linalg.vector_norm(found - expected) / size)


def linearity_error(
    operator: Operator, shape: Sequence[int], dtype: torch.dtype, seed: int = 0
) -> float:
    """The relative distance of A(z − 1.7x) from Az − 1.7·Ax, for random x and z."""
    x, z = _draw(operator, (2, *shape), dtype, seed)
    return _distance(operator(z - 1.7 * x), operator(z) - 1.7 * operator(x))


@torch.no_grad()
def check_operator(
    operator: Operator,
    shape: int | Sequence[int],
    *,
    dtype: torch.dtype = torch.float64,
    tol: float = 1e-4,
    seed: int = 0,
) -> dict[str, float]:
    """Test linearity, Re⟨Ax, y⟩ = Re⟨x, Aᴴy⟩ and normal(x) = AᴴAx, on random x of `shape`.

    Returns the relative errors, and raises `ValueError` if one is above `tol`. An operator with
    no adjoint gets the first test alone.

    Example:
        >>> list(tr.check_operator(tr.FiniteDifference(), (8, 9)))
        ['linearity', 'adjoint', 'normal']
    """
    shape = as_shape(shape)
    errors = {"linearity": linearity_error(operator, shape, dtype, seed)}
    x = _draw(operator, shape, dtype, seed + 1)
    image = operator(x)
    y = _draw(operator, image.shape, image.dtype, seed + 2)
    try:
        back = operator.adjoint(y)
    except NoAdjointError:
        pass
    else:
        if back.shape != x.shape:
            raise ValueError(f"the adjoint returns the shape {tuple(back.shape)}, not {shape}")
        left, right = (image.conj() * y).real, (x.conj() * back).real
        errors["adjoint"] = float((left.sum() - right.sum()).abs() / left.norm().clamp(min=1e-30))
        errors["normal"] = _distance(operator.normal(x), operator.adjoint(image))
    for name, error in errors.items():
        if not error <= tol:
            raise ValueError(f"the {name} test failed by {error:.1e}. {_CURES[name]}")
    return errors
