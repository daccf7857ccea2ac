"""Derivatives that autograd cannot follow by itself."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, apply: Map, adjoint: Map) -> Tensor:
        return apply(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        x, ctx.map, ctx.adjoint = inputs
        ctx.is_complex = x.is_complex()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        pulled = ctx.adjoint(gradient)
        return pulled if ctx.is_complex else pulled.real, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return ctx.map(tangent)


def apply_linear(x: Tensor, apply: Map, adjoint: Map) -> Tensor:
    """apply(x), with the adjoint as its backward pass."""
    return _Linear.apply(x, apply, adjoint)


class _Final(torch.autograd.Function):
    """A first derivative, tied to its source so that any further one must come through here."""

    generate_vmap_rule = True

    @staticmethod
    def forward(derivative: Tensor, source: Tensor) -> Tensor:
        return derivative.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise NotImplementedError(
            "this result has implicit gradients, of the first order only: for second derivatives, "
            "use tr.Unrolled without adaptive=True, or differences of the gradient"
        )

    jvp = backward


class _Implicit(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(condition: Tensor, solve: Map) -> Tensor:
        return torch.zeros_like(condition)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        condition, ctx.solve = inputs
        ctx.save_for_backward(condition)
        ctx.save_for_forward(condition)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Implicit.jvp(ctx, gradient), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None = None) -> Tensor:
        with torch.no_grad():
            change = -ctx.solve(tangent)
        return _Final.apply(change + 0 * tangent, *ctx.saved_tensors)


def implicit_change(condition: Tensor, solve: Map) -> Tensor:
    """Zeros with the derivative of the x that keeps a condition F(x, θ) at 0: dx = −H⁻¹·dF.

    `condition` is F at a detached x, and `solve` applies H⁻¹ for the Hermitian H = ∂F/∂x. A second
    derivative would miss the change of H, so it is refused.
    """
    return _Implicit.apply(condition, solve)
