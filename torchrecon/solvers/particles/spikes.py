"""Lists of spikes, padded to one length so that a batch is a tensor."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional


class Spikes(NamedTuple):
    """Spikes off the grid, from the strongest down. An amplitude of 0 pads a shorter list.

    Attributes:
        positions: Of shape (*batch, spikes, axes), in samples of x: cell i lies at i.
        amplitudes: Of shape (*batch, spikes).

    Example:
        >>> spikes = tr.Spikes(torch.tensor([[0.5]]), torch.tensor([2.0]))
        >>> round(tr.Convolution([1.0, 1.0]).render(*spikes, shape=8)[1].item(), 1)
        2.4
    """

    positions: Tensor
    amplitudes: Tensor


def padded(spikes: Spikes, length: int) -> Spikes:
    extra = length - spikes.amplitudes.shape[-1]
    return Spikes(
        functional.pad(spikes.positions, (0, 0, 0, extra)),
        functional.pad(spikes.amplitudes, (0, extra)),
    )


def strongest_first(spikes: Spikes) -> Spikes:
    """In that order, and with no more padding than the longest list needs."""
    is_spike = spikes.amplitudes != 0
    order = spikes.amplitudes.abs().argsort(-1, descending=True)[..., : int(is_spike.sum(-1).max())]
    positions = spikes.positions * is_spike[..., None]
    return Spikes(
        positions.gather(-2, order[..., None].expand(*order.shape, positions.shape[-1])),
        spikes.amplitudes.gather(-1, order),
    )


def in_lists(owners: Tensor, count: int, positions: Tensor, amplitudes: Tensor) -> Spikes:
    """From single spikes to one list for each of `count` owners."""
    owners, order = owners.sort(stable=True)
    ranks = torch.arange(len(owners), device=owners.device) - torch.searchsorted(owners, owners)
    length = int(ranks.max()) + 1 if len(ranks) else 0
    spikes = Spikes(
        positions.new_zeros(count, length, positions.shape[-1]), amplitudes.new_zeros(count, length)
    )
    spikes.positions[owners, ranks] = positions[order]
    spikes.amplitudes[owners, ranks] = amplitudes[order]
    return spikes


def with_lists(spikes: Spikes, chosen: Tensor, lists: Spikes) -> Spikes:
    """With other lists at some indices of the first axis."""
    length = max(spikes.amplitudes.shape[-1], lists.amplitudes.shape[-1])
    pairs = zip(padded(spikes, length), padded(lists, length), strict=True)
    return Spikes(*(whole.index_put((chosen,), some) for whole, some in pairs))


def largest_near(values: Tensor, reaches: Sequence[int]) -> Tensor:
    """The maximum within so many cells along each of the last axes."""
    for axis, reach in enumerate(reaches, -len(reaches)):
        wide = functional.pad(values, [0, 0] * (-1 - axis) + [reach, reach], value=-torch.inf)
        values = wide.unfold(axis, 2 * reach + 1, 1).amax(-1)
    return values
