"""The Triton kernels as ops of `torch.library`, with fake tensors and gradients.

Triton itself is imported only when a kernel first runs.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrecon.ops import central, descent


@torch.library.custom_op("torchrecon::descend", mutates_args=())
def descend(
    x: Tensor,
    gradient: Tensor,
    step: Tensor,
    threshold: Tensor,
    dt: Tensor | None,
    nonneg: bool,
    limiter: bool,
    circular: bool,
) -> Tensor:
    from torchrecon.ops.cuda.descent import descend as run

    with torch.cuda.device_of(x):
        return run(x, gradient, step, threshold, dt, nonneg, limiter, circular)


@torch.library.custom_op("torchrecon::central_difference", mutates_args=())
def central_difference(matrix: Tensor, residual: Tensor, h: Tensor, delta: Tensor) -> Tensor:
    from torchrecon.ops.cuda.central import central_difference as run

    with torch.cuda.device_of(matrix):
        return run(matrix, residual, h, delta)


@torch.library.custom_op("torchrecon::rudin_shapiro", mutates_args=())
def rudin_shapiro(x: Tensor, inverse: bool) -> Tensor:
    from torchrecon.ops.cuda.hadamard import transform

    with torch.cuda.device_of(x):
        return transform(x, inverse)


def _differentiate_as(op: Any, definition: Callable[..., Tensor]) -> None:
    """Give an op the gradient of its definition, which the backward pass evaluates afresh."""

    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.places = [place for place, value in enumerate(inputs) if isinstance(value, Tensor)]
        ctx.constants = [None if isinstance(value, Tensor) else value for value in inputs]
        ctx.save_for_backward(*(inputs[place] for place in ctx.places))

    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        def spread(tensors: Any, others: list[Any]) -> list[Any]:
            given = dict(zip(ctx.places, tensors, strict=True))
            return [given.get(place, other) for place, other in enumerate(others)]

        pull_back = torch.func.vjp(
            lambda *tensors: definition(*spread(tensors, ctx.constants)), *ctx.saved_tensors
        )[1]
        return tuple(spread(pull_back(gradient), [None] * len(ctx.constants)))

    op.register_autograd(backward, setup_context=save)


descend.register_fake(lambda x, *_: x.new_empty(x.shape))
central_difference.register_fake(
    lambda matrix, _, h, delta: matrix.new_empty(*h.shape, matrix.shape[1])
)
rudin_shapiro.register_fake(lambda x, _: x.new_empty(x.shape))

_differentiate_as(descend, descent.definition)
_differentiate_as(central_difference, central.definition)
rudin_shapiro.register_autograd(
    lambda ctx, gradient: (rudin_shapiro(gradient, not ctx.inverse), None),
    setup_context=lambda ctx, inputs, output: setattr(ctx, "inverse", inputs[1]),
)
