"""The central difference of Shah and Majumdar: (F(x + h·eᵢ) − F(x − h·eᵢ)) / 2h for every i."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrecon.ops.dispatch import backend

# The most numbers in one temporary of the plain definitions.
_BLOCK = 1 << 18


def central_difference(
    matrix: Tensor, residual: Tensor, h: Tensor | float, delta: Tensor | float = 0.0
) -> Tensor:
    """Σⱼ (ρ(rⱼ + h·aⱼᵢ) − ρ(rⱼ − h·aⱼᵢ)) / 2h for each column i, with r = Ax − y.

    ρ(r) is |r| by default, and for `delta` > 0 Huber's r²/2δ within ±δ and |r| − δ/2 beyond. The
    terms are summed as they are made, in a form that subtracts no nearly equal numbers.

    Args:
        matrix: Real, of shape (rows, columns).
        residual: Real, of shape (*batch, rows). The result has the shape (*batch, columns).
        h, delta: Numbers, or tensors of shape (*batch).

    Example:
        >>> tr.ops.central_difference(torch.eye(2), torch.tensor([-3.0, 0.5]), h=1.0)
        tensor([-1.0000,  0.5000])
    """
    if matrix.ndim != 2 or residual.shape[-1:] != matrix.shape[:1]:
        raise ValueError(
            f"residual of shape {tuple(residual.shape)} must end in the rows of the matrix, of "
            f"shape {tuple(matrix.shape)}"
        )
    if matrix.is_complex() or residual.is_complex():
        raise ValueError("central_difference needs real values, not complex ones")
    if not isinstance(h, Tensor) and not h > 0:
        raise ValueError(f"h must be above 0, not {h}")
    residual = residual.to(matrix.dtype)
    h, delta = (
        torch.as_tensor(value, dtype=matrix.dtype, device=matrix.device).expand(residual.shape[:-1])
        for value in (h, delta)
    )
    version = backend(matrix, residual, h, delta)
    if version == "cuda":
        return torch.ops.torchrecon.central_difference(matrix, residual, h, delta)
    if version == "cpu":
        from torchrecon.ops.cpu import central

        return central.central_difference(matrix, residual, h, delta)
    return definition(matrix, residual, h, delta)


def definition(matrix: Tensor, residual: Tensor, h: Tensor, delta: Tensor) -> Tensor:
    """`central_difference` in plain torch, a block of rows at a time."""
    h, delta, total = h[..., None, None], delta[..., None, None], matrix.new_zeros(())
    rows = max(1, _BLOCK // (matrix.shape[1] * max(1, h.numel())))
    width = torch.where(delta > 0, delta, 1)
    for a, r in zip(matrix.split(rows), residual[..., None].split(rows, -2), strict=True):
        sharp = a.sign() * (r / h).clamp(-a.abs(), a.abs())
        # With c = r clamped to ±δ, δ·ρ(r) = c·(r − c/2).
        ahead, behind = (r + h * a).clamp(-width, width), (r - h * a).clamp(-width, width)
        middle = (ahead + behind) / 2
        smooth = ((ahead - behind) * (r - middle) / (2 * h) + a * middle) / width
        total = total + torch.where(delta > 0, smooth, sharp).sum(-2)
    return total


def loss_difference(
    loss: Callable[[Tensor], Tensor], matrix: Tensor, prediction: Tensor, h: Tensor
) -> Tensor:
    """The central difference of any loss, which maps (columns, *batch, rows) to the same shape."""
    pieces = []
    for block in matrix.T.split(max(1, _BLOCK // prediction.numel())):
        nudge = h[..., None] * block.reshape(len(block), *[1] * h.ndim, -1)
        pieces.append((loss(prediction + nudge) - loss(prediction - nudge)).sum(-1) / (2 * h))
    return torch.cat(pieces).movedim(0, -1)


def entrywise_difference(
    loss: Callable[[Tensor, Tensor], Tensor],
    matrix: Tensor,
    prediction: Tensor,
    y: Tensor,
    h: Tensor,
) -> Tensor:
    """The same for a loss that depends on (prediction, y) alone: it skips A's zeros."""
    pieces = []
    for block in matrix.T.split(max(1, 8 * _BLOCK // prediction.numel())):
        columns, rows = block.nonzero().T
        at, wanted, nudge = prediction[..., rows], y[..., rows], h[..., None] * block[columns, rows]
        terms = (loss(at + nudge, wanted) - loss(at - nudge, wanted)) / (2 * h[..., None])
        pieces.append(terms.new_zeros(*h.shape, len(block)).index_add(-1, columns, terms))
    return torch.cat(pieces, -1)
