"""Tests that any linear operator must pass."""

import warnings
import weakref
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor, nn

from torchrecon._checks import as_shape
from torchrecon._module import tensors_of
from torchrecon.operators.base import NoAdjointError, Operator
from torchrecon.ops.dispatch import can_ask

_CURES = {
    "linearity": "A(ax + z) differs from a·A(x) + A(z): remove any offset, clipping or rounding",
    "adjoint": "⟨Ax, y⟩ differs from ⟨x, Aᴴy⟩: check the adjoint's flips, conjugates and borders",
    "structure": "Solvers assume another A(x): correct known_structure, or derive from Operator",
    "normal": "normal(x) differs from adjoint(A(x)): correct it, or leave it to the base class",
}


# An adjoint that is off by more than this is worth a warning. Rounding stays far below it.
_NOTABLE = 0.01
# The foreign operators that a solver has already tested.
_tested: weakref.WeakSet[nn.Module] = weakref.WeakSet()


def _draw(shape: Sequence[int], like: Tensor, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(tuple(shape), dtype=like.dtype, generator=generator).to(like.device)


def _distance(found: Tensor, expected: Tensor) -> float:
    if found.shape != expected.shape:
        return torch.inf
    size = torch.linalg.vector_norm(expected).clamp(min=1e-30)
    return float(torch.linalg.vector_norm(found - expected) / size)


def linearity_error(operator: Operator, like: Tensor, seed: int = 0) -> float:
    """The relative distance of A(z − 1.7x) from Az − 1.7·Ax, for random x and z like this one."""
    x, z = _draw((2, *like.shape), like, seed)
    return _distance(operator(z - 1.7 * x), operator(z) - 1.7 * operator(x))


def _adjoint_error(operator: Operator, x: Tensor, image: Tensor, seed: int) -> float:
    """How far Re⟨Ax, y⟩ is from Re⟨x, Aᴴy⟩ for a random y, over their size by chance."""
    y = _draw(image.shape, image, seed)
    back = operator.adjoint(y)
    if back.shape != x.shape:
        raise ValueError(f"the adjoint returns the shape {tuple(back.shape)}, not {tuple(x.shape)}")
    left = (image.conj() * y).real
    right = (x.conj() * back).real
    return float((left.sum() - right.sum()).abs() / left.norm().clamp(min=1e-30))


def _structure_error(operator: Operator, x: Tensor, image: Tensor) -> float:
    """How far Ax is from what its structure, or the class of ours that it derives from, gives."""
    core, weights, *_ = operator.known_structure()
    ours = next(kind for kind in type(core).__mro__ if kind.__module__.startswith("torchrecon."))
    assumed = core(x) if ours is Operator else ours.forward(core, x)  # type: ignore[attr-defined]
    return _distance(assumed if weights is None else weights * assumed, image)


def foreign_parts(operator: Operator) -> list[nn.Module]:
    """The modules from outside this package that its maps come from."""
    origins = [part._origin() for part in operator.modules() if isinstance(part, Operator)]
    return [origin for origin in origins if origin is not None]


def check_adjoint_once(operator: Operator, like: Tensor) -> tuple[str, ...]:
    """Give and return warnings of a wrong adjoint or structure, once for each foreign part."""
    if not can_ask(like, None):
        return ()
    new = [origin for origin in foreign_parts(operator) if origin not in _tested]
    if not new:
        return ()
    _tested.update(new)
    x = _draw(like.shape, like, 0)
    with torch.no_grad():
        image = operator(x)
        # One draw passes a wrong adjoint about once in a hundred.
        errors = {"adjoint": max(_adjoint_error(operator, x, image, seed) for seed in (1, 2))}
        errors["structure"] = _structure_error(operator, x, image)
    faults = tuple(
        f"the operator's {name} is off by {error:.1e}, so no result or status can be trusted. "
        f"{_CURES[name]}"
        for name, error in errors.items()
        if error > _NOTABLE
    )
    for fault in faults:
        warnings.warn(fault, RuntimeWarning, stacklevel=7)
    return faults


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
    operator = operator.for_unknown(shape[len(shape) - operator.ndim :])
    device = next((tensor.device for tensor in tensors_of(operator)), torch.device("cpu"))
    x = _draw(shape, torch.empty(0, dtype=dtype, device=device), seed + 1)
    errors = {"linearity": linearity_error(operator, x, seed)}
    image = operator(x)
    with suppress(NoAdjointError):
        errors["adjoint"] = _adjoint_error(operator, x, image, seed + 2)
        errors["normal"] = _distance(operator.normal(x), operator.adjoint(image))
    for name, error in errors.items():
        if not error <= tol:
            raise ValueError(f"the {name} test failed by {error:.1e}. {_CURES[name]}")
    return errors
