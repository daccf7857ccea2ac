"""The transport step of Mao, Dong and Osher, equation (19)."""

import torch
from torch import Tensor
from torch.nn import functional


def transport(
    v: Tensor,
    p: Tensor,
    dt: Tensor | float,
    *,
    ndim: int | None = None,
    limiter: bool = True,
    circular: bool = False,
) -> Tensor:
    """Move the mass of `v` down the pressure `p` by one step of v_t = ∇·(|v| ∇p).

    Along each axis, neighbours of the same sign exchange F = dt · (|v_i| + |v_j|)/2 · (p_j − p_i):
    v_i gains F and v_j loses it. With p = Aᵀ(Av − y) and a small dt, the residual falls.

    Args:
        v, p: Real tensors of shape (*batch, *shape).
        dt: The time step: a number, or a tensor that broadcasts against `v` with one value a
            problem.
        ndim: How many trailing axes are space; all of them by default.
        limiter: Scale a cell's outflows so that it gives no more than it has. No sign then flips,
            and ‖v‖₁ is kept for any dt. False gives the paper's scheme.
        circular: Let mass cross the border and come in on the other side.

    Example:
        >>> tr.transport(torch.tensor([1.0, 1.0]), torch.tensor([0.0, 1.0]), dt=0.25)
        tensor([1.2500, 0.7500])
    """
    if v.is_complex() or p.is_complex():
        raise ValueError("transport moves signed mass, so it needs real values, not complex ones")
    if v.shape != p.shape:
        raise ValueError(f"v and p must have one shape, not {tuple(v.shape)} and {tuple(p.shape)}")
    if ndim is not None and not 1 <= ndim <= v.ndim:
        raise ValueError(f"ndim must be from 1 to {v.ndim}, the axes of v, not {ndim}")
    axes = range(-(ndim or v.ndim), 0)
    sign, size = v.sign(), v.abs()
    flows = [dt / 2 * _flow_from_next(v, sign, p, axis, circular) for axis in axes]
    gains, losses = [flow.relu() for flow in flows], [(-flow).relu() for flow in flows]
    outflow = torch.zeros_like(v)
    for axis, gain, loss in zip(axes, gains, losses, strict=True):
        outflow = outflow + loss + gain.roll(1, axis)
    kept, share = size - outflow, torch.ones_like(v)
    if limiter:
        overdrawn = outflow > size
        # The slope of the share is 1 / outflow, so a trace of mass would make it overflow.
        is_faint = outflow < torch.finfo(v.dtype).tiny ** 0.75
        had, asked = (torch.where(is_faint, each.detach(), each) for each in (size, outflow))
        share = torch.where(overdrawn, had / torch.where(overdrawn, asked, 1), 1)
        kept = kept.relu()
    for axis, gain, loss in zip(axes, gains, losses, strict=True):
        kept = kept + gain * share.roll(-1, axis) + (loss * share).roll(1, axis)
    # An empty cell has no open face. Passing v through keeps its gradient.
    return torch.where(v == 0, v, sign * kept)


def _flow_from_next(v: Tensor, sign: Tensor, p: Tensor, axis: int, circular: bool) -> Tensor:
    """The magnitude that each cell gains from the next one, in units of dt/2."""
    if circular:
        following = v.roll(-1, axis)
    else:
        following = functional.pad(
            v.narrow(axis, 1, v.shape[axis] - 1), [0] * (-2 * axis - 1) + [1]
        )
    return torch.where(sign * following > 0, (v + following) * (p.roll(-1, axis) - p), 0)
