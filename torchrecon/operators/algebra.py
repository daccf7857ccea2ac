"""Multiples and sums of operators."""

from typing import Any

from torch import Tensor

from torchrecon._checks import as_float_tensor, require_finite
from torchrecon.operators.base import Operator


class Multiple(Operator):
    """x ↦ factor · source(x), as made by `factor * source`. It keeps the source's defaults."""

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

    @property
    def _circular(self) -> bool:
        return self.source._circular

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        norm = self.source.norm(like)
        return self.factor.abs().to(norm) * norm

    def _weights(self) -> Tensor | None:
        return self.source._weights()

    def _noise_level(self, y: Tensor, taken: Tensor | None = None) -> Tensor:
        return self.source._noise_level(y, taken)

    def _spike_response(self, like: Tensor) -> tuple[Tensor, Tensor]:
        energy, slope = self.source._spike_response(like)
        return (power := self.factor.abs().to(energy) ** 2) * energy, power * slope

    def _reach(self) -> tuple[int, ...] | None:
        return self.source._reach()

    def _for_unknown(self, shape: tuple[int, ...]) -> Operator:
        return self._with(self.source._for_unknown(shape))

    def _of_problem(self, number: int, batch: tuple[int, ...]) -> Operator:
        return self._with(self.source._of_problem(number, batch))

    def _with(self, source: Operator) -> Operator:
        return self if source is self.source else Multiple(self.factor, source)


class Sum(Operator):
    """x ↦ first(x) + second(x), as made by `first + second`."""

    def __init__(self, first: Operator, second: Operator) -> None:
        if (first.ndim, first.out_ndim) != (second.ndim, second.out_ndim):
            raise ValueError(
                f"`A + B` needs operators on the same axes, but one maps {first.ndim} to "
                f"{first.out_ndim} and the other {second.ndim} to {second.out_ndim}"
            )
        super().__init__(first.ndim, first.out_ndim)
        self.first, self.second = first, second

    def forward(self, x: Tensor) -> Tensor:
        return _added(self.first(x), self.second(x), self.out_ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        return _added(self.first.adjoint(y), self.second.adjoint(y), self.ndim)

    @property
    def _circular(self) -> bool:
        return self.first._circular and self.second._circular

    def _for_unknown(self, shape: tuple[int, ...]) -> Operator:
        return self._with(*(part._for_unknown(shape) for part in (self.first, self.second)))

    def _of_problem(self, number: int, batch: tuple[int, ...]) -> Operator:
        return self._with(*(part._of_problem(number, batch) for part in (self.first, self.second)))

    def _with(self, first: Operator, second: Operator) -> Operator:
        return self if first is self.first and second is self.second else Sum(first, second)


def _added(one: Tensor, other: Tensor, ndim: int) -> Tensor:
    if one.shape[-ndim:] != other.shape[-ndim:]:
        raise ValueError(
            f"`A + B` needs results of one shape, not {tuple(one.shape)} and {tuple(other.shape)}"
        )
    return one + other
