"""Losses on the data, as functions of (prediction, y) with one value a measurement."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrecon.ops import batch

Loss = Callable[[Tensor, Tensor], Tensor]

# Below this share of a count, the Poisson loss goes on as a parabola.
_POISSON_KNEE = 0.01


def huber(prediction: Tensor, y: Tensor, delta: Tensor) -> Tensor:
    """r²/2δ within ±δ and |r| − δ/2 beyond, for r = prediction − y. With δ = 0 it is |r|."""
    size = (prediction - y).abs()
    inside = torch.minimum(size, delta)
    return size - inside + batch.ratio(inside**2, 2 * delta)


def poisson(prediction: Tensor, y: Tensor) -> Tensor:
    """p − y − y·log(p/y), kept finite and convex for p ≤ 0 so that it can be probed there."""
    ratio = prediction / torch.where(y > 0, y, 1)
    inside = ratio.clamp(min=_POISSON_KNEE)
    below = ratio / inside - 1
    return torch.where(y > 0, y * (ratio - 1 - inside.log() - below + below**2 / 2), prediction)


def evaluate(loss: Loss, prediction: Tensor, y: Tensor) -> Tensor:
    """Call a loss on tensors of one shape, and check what it returns."""
    prediction, y = torch.broadcast_tensors(prediction, y)
    values = torch.as_tensor(loss(prediction, y))
    if values.shape != y.shape or values.is_complex():
        raise ValueError(
            f"loss must return one real value a measurement, of shape {tuple(y.shape)}, not "
            f"{values.dtype} of shape {tuple(values.shape)}: leave out the sum"
        )
    return values


def typical_prediction(loss: Loss, y: Tensor, ndim: int) -> Tensor:
    """Each problem's size of prediction that the loss asks for, which need not be the size of y.

    It is the least constant ±s that gains most of what any such constant gains.
    """
    y = y.detach()
    start = evaluate(loss, torch.zeros_like(y), y)
    if not start.isfinite().all():
        raise ValueError(
            "loss is not finite at a prediction of 0, where the solver starts: add a small "
            "offset inside it"
        )
    sizes = torch.logspace(-50, 50, 101, 2, dtype=start.dtype, device=y.device)
    gains = []
    for size in sizes:
        either = [
            evaluate(loss, sign * size * torch.ones_like(y), y).nan_to_num(torch.inf)
            for sign in (1, -1)
        ]
        gains.append(batch.flatten((start - torch.minimum(*either)).relu(), ndim).sum(-1))
    gain = torch.stack(gains, -1)
    return sizes[(gain >= 0.8 * gain.amax(-1, keepdim=True)).byte().argmax(-1)]
