"""Estimating white noise from what a blur cannot have produced."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchrecon.operators.base import Structure
from torchrecon.operators.convolution import Convolution, leak_of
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


def shown_noise(structure: Structure, y: Tensor) -> Tensor:
    """Each problem's noise deviation, or 0 where the operator could have made the like."""
    blur = structure.core
    if not isinstance(blur, Convolution):
        return y.real.new_zeros(y.shape[: y.ndim - blur.out_ndim])
    taken = None if structure.measured is None else structure.measured != 0
    return noise_level(y, blur.ndim, partial(leak_of, blur, y), taken)


def noise_level(
    y: Tensor, ndim: int, leak: Leak | None = None, taken: Tensor | None = None
) -> Tensor:
    """Each problem's noise deviation, from the median of its high-order differences.

    Samples that are not `taken` are skipped. An estimate that the signal's `leak` could explain is
    0.
    """
    shape = y.shape[-ndim:]
    level = _estimate(y, [min(_ORDERS[ndim], n // 3) for n in shape], leak, taken)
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
        leaked = leak(orders) * batch.norm(y, ndim) * (_SIGNIFICANCE * typical / count**0.5)
        level = level * (level > leaked)
    return level / (
        typical * math.sqrt(math.prod([math.comb(2 * order, order) for order in orders]))
    )
