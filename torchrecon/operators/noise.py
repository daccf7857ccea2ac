"""Estimating white noise from what a blur cannot have produced."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.ops.differences import difference_median, difference_sizes

# The order of the differences along each axis, by the number of axes.
_ORDERS = {1: 6, 2: 3, 3: 2}
# The median of |N(0, 1)|.
MEDIAN_DEVIATION = 0.6744897501960817
# An estimate counts as noise only this far above what the signal itself would give.
_SIGNIFICANCE = 2.0
_FEWEST_SAMPLES = 30

# What differences of some orders multiply the norm of a blurred spike by.
Leak = Callable[[list[int]], Tensor]


def orders_for(shape: Sequence[int]) -> list[int]:
    return [min(_ORDERS[len(shape)], n // 3) for n in shape]


def shows_noise(
    median: Any, leak: Any, size: Any, count: Any, typical: float = MEDIAN_DEVIATION
) -> Any:
    """Whether the median difference is more than a signal of this norm would leak."""
    return median > leak * size * (_SIGNIFICANCE * typical / count**0.5)


def noise_level(
    y: Tensor, ndim: int, leak: Leak | None = None, taken: Tensor | None = None
) -> Tensor:
    """Each problem's noise deviation, from the median of its high-order differences.

    Samples that are not `taken` are skipped. An estimate that the signal's `leak` could explain is
    0.
    """
    shape = y.shape[-ndim:]
    level = _estimate(y, orders_for(shape), leak, taken)
    if taken is None:
        return level
    # Scattered holes leave few whole windows for the long differences.
    short = _estimate(y, [0] * (ndim - 1) + [min(2, shape[-1] // 3)], leak, taken)
    return torch.where(level > 0, level, short)


def _estimate(y: Tensor, orders: list[int], leak: Leak | None, taken: Tensor | None) -> Tensor:
    ndim = len(orders)
    count: Tensor | int = math.prod(y.shape[-ndim:])
    if taken is None:
        level = difference_median(y, orders)
    else:
        sizes = difference_sizes(torch.where(taken, y, torch.nan), orders)
        level = torch.where(
            (~sizes.isnan()).sum(-1) >= _FEWEST_SAMPLES, sizes.nanmedian(-1).values, 0
        )
        y, count = torch.where(taken, y, 0), batch.flatten(taken, ndim).sum(-1)
    # The modulus of complex noise has another median than that of real noise.
    typical = math.sqrt(math.log(2)) if y.is_complex() else MEDIAN_DEVIATION
    if leak is not None:
        level = level * shows_noise(level, leak(orders), batch.norm(y, ndim), count, typical)
    return level / (
        typical * math.sqrt(math.prod([math.comb(2 * order, order) for order in orders]))
    )
