"""The gradient of a loss by central differences along an operator's columns."""

from functools import partial

import torch
from torch import Tensor

from torchrecon.operators.columns import Columns
from torchrecon.ops import batch
from torchrecon.ops.central import central_difference, entrywise_difference, loss_difference
from torchrecon.terms import losses


def widen(values: Tensor) -> Tensor:
    """In double precision, since a difference of two losses has no digits left in single."""
    return values if values.is_mps else values.to(torch.promote_types(values.dtype, torch.float64))


def numerical_gradient(
    loss: str | losses.Loss,
    columns: Columns,
    x: Tensor,
    residual: Tensor,
    y: Tensor,
    h: Tensor,
    delta: Tensor,
) -> Tensor:
    """(F(x + h·eᵢ) − F(x − h·eᵢ)) / 2h for F = Σ loss(Ax, y), with h and δ of shape (*batch)."""
    residual = batch.flatten(residual, columns.out_ndim)
    h, delta = (
        batch.per_problem(value, residual[..., 0]).expand(residual.shape[:-1])
        for value in (h, delta)
    )
    blocks = (block for _, block in columns.blocks())
    if loss in ("l1", "huber") and not residual.is_complex():
        pieces = [central_difference(block, residual, h, delta) for block in blocks]
        return torch.cat(pieces, -1).reshape(x.shape)
    y, h, prediction = widen(y), widen(h), widen(columns(x)).reshape(residual.shape)
    function = loss if callable(loss) else partial(losses.huber, delta=batch.per_problem(delta, y))

    def shaped(probes: Tensor) -> Tensor:
        return losses.evaluate(function, probes.reshape(-1, *y.shape), y).reshape(probes.shape)

    def along(block: Tensor) -> Tensor:
        if loss == "poisson":
            return entrywise_difference(
                losses.poisson, block, prediction, y.reshape(residual.shape), h
            )
        slope = loss_difference(shaped, block, prediction, h)
        return (
            slope + 1j * loss_difference(shaped, 1j * block, prediction, h)
            if x.is_complex()
            else slope
        )

    return torch.cat([along(block) for block in blocks], -1).reshape(x.shape).to(x.dtype)
