"""Gradients through a linear map that autograd cannot follow."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, apply: Map, adjoint: Map) -> Tensor:
        return apply(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.is_complex, ctx.adjoint = inputs[0].is_complex(), inputs[2]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        pulled = ctx.adjoint(gradient)
        return pulled if ctx.is_complex else pulled.real, None, None


def apply_linear(x: Tensor, apply: Map, adjoint: Map) -> Tensor:
    """apply(x), with the adjoint as its backward pass."""
    return _Linear.apply(x, apply, adjoint)
