"""The update that every ℓ1 thresholding solver makes."""

from typing import Any

import torch
from torch import Tensor

from torchrecon.ops.batch import per_problem
from torchrecon.ops.dispatch import backend
from torchrecon.ops.shrinkage import shrink
from torchrecon.ops.transportation import transport

# A limited flow depends on cells this far away.
_REACH = 2


def move(
    x: Tensor, gradient: Tensor, step: Tensor, dt: Tensor | None, limiter: bool, circular: bool
) -> Tensor:
    """transport(x − step · gradient), with `step` and `dt` of shape (*batch)."""
    v = x - per_problem(step, x) * gradient
    if dt is None:
        return v
    return transport(
        v, gradient, per_problem(dt, x), ndim=x.ndim - step.ndim, limiter=limiter, circular=circular
    )


def definition(
    x: Tensor,
    gradient: Tensor,
    step: Tensor,
    threshold: Tensor,
    dt: Tensor | None,
    nonneg: bool,
    limiter: bool,
    circular: bool,
) -> Tensor:
    """`descend` in plain torch."""
    return shrink(move(x, gradient, step, dt, limiter, circular), per_problem(threshold, x), nonneg)


def descend(
    x: Tensor,
    gradient: Tensor,
    step: Tensor,
    threshold: Tensor,
    dt: Tensor | None = None,
    *,
    nonneg: bool = False,
    limiter: bool = True,
    circular: bool = False,
) -> Tensor:
    """shrink(transport(x − step · gradient), threshold), with one of each number a problem."""
    ndim = x.ndim - step.ndim
    version = backend(x, gradient, step, threshold, dt)
    if version == "plain" or not 1 <= ndim <= 3 or gradient.dtype != x.dtype:
        return definition(x, gradient, step, threshold, dt, nonneg, limiter, circular)
    if version == "cuda":
        return torch.ops.torchrecon.descend(
            x, gradient, step, threshold, dt, nonneg, limiter, circular
        )
    from torchrecon.ops.cpu import single

    if dt is None or not circular:
        return single.descend(x, gradient, step, threshold, dt, nonneg, limiter)
    for axis in range(-ndim, 0):
        wrapped = torch.arange(-_REACH, x.shape[axis] + _REACH, device=x.device) % x.shape[axis]
        x, gradient = x.index_select(axis, wrapped), gradient.index_select(axis, wrapped)
    inside: Any = (..., *[slice(_REACH, -_REACH)] * ndim)
    return single.descend(x, gradient, step, threshold, dt, nonneg, limiter)[inside]
