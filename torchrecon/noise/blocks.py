"""The noise in an image, from the cosine transform of its small blocks.

The power of a block at middle and high frequencies measures its noise. The highest alone would not
do, since compression, demosaicing and scanning weaken them. The power at low frequencies tells how
much texture the block has, and so how far to trust it. The blocks are sorted by brightness into
bins, and a line is fitted to their power against their brightness.

Noise has one spectrum at any brightness. So where a bin's spectrum is steeper than that of the
flattest bin, the excess is texture. Without that rule, bright fur would pass for shot noise.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchrecon._checks import as_float_tensor, require_choice, require_finite
from torchrecon.noise.model import NoiseModel
from torchrecon.ops import batch

# The side of a block, by the number of axes.
_SIDE = {1: 24, 2: 8, 3: 4}
# Where the low, the middle and the high band start, in shares of the frequencies from 0 upwards.
_BANDS = 0.09, 0.23, 0.56
# The share of the high band in the measure of the noise.
_HIGH = 0.4
_FEWEST_BLOCKS, _MOST_BLOCKS = 64, 4096
_BINS = 8
# The trust in a block falls with this power of its texture over the noise, from this ratio on.
_DISTRUST, _PLAIN = 4, 0.4
# The trust in a whole bin is raised to this power, so that a dark ground does not outvote cells.
_BIN_POWER = 0.3
# The steepness, middle over high, differs by this factor by chance, and counts up to this value.
_CHANCE, _STEEPEST = 1.1, 3
_ROUNDS = 5
# It holds the gain near 0 where the trusted blocks are all about as bright.
_RIDGE = 0.001
# No variance is taken to be below this share of the mean one.
LEAST_VARIANCE = 0.03
# A block is blank, and has no noise, if this share of its neighbours along an axis are equal.
_BLANK = 0.75
# If no more than this share of the blocks is left, they are the corners of a scene with no noise.
_FEW = 0.1
_NEGLIGIBLE = 1e-9
_BOX = 5
_POOLS = functional.avg_pool1d, functional.avg_pool2d, functional.avg_pool3d


class _Blocks(NamedTuple):
    """Each field has the shape (*batch, bins, blocks)."""

    level: Tensor
    low: Tensor
    middle: Tensor
    high: Tensor
    usable: Tensor


def estimate_noise(y: Any, ndim: int = 2) -> NoiseModel:
    """Fit variance = gain · signal + floor to a trace, an image or a volume.

    y is (*batch, *shape), with `ndim` axes of shape, and the gain and the floor are (*batch).
    Saturated and blank parts are left out. Fine texture that covers the whole image cannot be told
    from noise, and raises the estimate. Complex data gets a floor alone, the mean of |e|².

    Example:
        >>> counts = torch.poisson(torch.linspace(5, 200, 256).expand(256, 256))
        >>> round(float(tr.estimate_noise(3 * counts).gain), 1)
        3.0
    """
    require_choice(ndim, "ndim", tuple(_SIDE))
    y = as_float_tensor(y, "y")
    require_finite(y, "y")
    model = from_blocks(y.float() if y.element_size() == 2 else y, ndim, ndim)
    if model is None:
        raise ValueError(
            f"y of shape {tuple(y.shape)} is too small to show its noise along its last {ndim} "
            "axes: check ndim, and that any channels come first"
        )
    return model


def is_saturated(y: Tensor, ndim: int) -> Tensor:
    """The samples at a problem's largest value, if more share it than chance would have."""
    if y.is_complex():
        return torch.zeros_like(y, dtype=torch.bool)
    rows = batch.flatten(y.detach(), ndim)
    top = rows == rows.amax(-1, keepdim=True)
    below = rows.masked_fill(top, -torch.inf)
    second = (below == below.amax(-1, keepdim=True)).sum(-1, keepdim=True)
    return (top & (top.sum(-1, keepdim=True) > 2 * second + 1)).reshape(y.shape)


def local_mean(y: Tensor, mask: Tensor, ndim: int) -> Tensor:
    """The image m for which mask · m fits y best in a small box around each sample."""
    sides = [min(_BOX, n - 1 + n % 2) for n in y.shape[-ndim:]]

    def pooled(values: Tensor) -> Tensor:
        if values.is_complex():
            return torch.complex(pooled(values.real), pooled(values.imag))
        images = values.reshape(-1, 1, *y.shape[-ndim:])
        return _POOLS[ndim - 1](images, sides, 1, [n // 2 for n in sides]).reshape(y.shape)

    return batch.ratio(pooled(mask * y), pooled(mask * mask))


def from_blocks(
    y: Tensor, ndim: int, grid_ndim: int, mask: Tensor | None = None
) -> NoiseModel | None:
    """The model of y = mask · image + noise, or None if y is too small.

    A problem has the last `ndim` axes, of which the last `grid_ndim` are a grid and the others
    channels. The mask is 0 where nothing was measured.
    """
    if y.ndim < ndim or not y.numel():
        return None
    # In these units no power overflows.
    unit = batch.norm(y.detach(), ndim, torch.inf)
    unit = unit.where(unit > 0, 1)
    blocks = _blocks(y / batch.per_problem(unit, y), ndim, grid_ndim, mask)
    if blocks is None:
        return None
    slope, intercept = _line(blocks)
    return NoiseModel(slope * unit, intercept * unit**2)


def _blocks(y: Tensor, ndim: int, grid_ndim: int, mask: Tensor | None) -> _Blocks | None:
    sides = [min(_SIDE[grid_ndim], (n + 1) // 2) for n in y.shape[-grid_ndim:]]
    gap = max(math.ceil((math.prod(y.shape[-ndim:]) / _MOST_BLOCKS) ** (1 / grid_ndim)), 2)

    def cut(values: Tensor) -> Tensor:
        for axis, side in enumerate(sides, y.ndim - grid_ndim):
            values = values.unfold(axis, side, gap)
        return values.reshape(*y.shape[:-ndim], -1, math.prod(sides))

    samples = cut(y)
    if samples.shape[-1] < 8 or samples.shape[-2] < _FEWEST_BLOCKS:
        return None
    taken, filled = torch.ones_like(samples.real), samples
    if mask is not None:  # its steps would make any image rough, so they are evened out
        mask = mask.to(y.real).expand(y.shape)
        masks, smooth = cut(mask), cut(local_mean(y, mask, grid_ndim))
        taken = (masks != 0).to(masks)
        typical = batch.ratio(masks.sum(-1, keepdim=True), taken.sum(-1, keepdim=True))
        filled = taken * samples + (typical - masks) * smooth
    share = taken.mean(-1)
    level = filled.mean(-1)
    coefficients = (filled - level[..., None]) @ _cosines(sides, y).T
    powers = (coefficients.conj() * coefficients).real
    bands = powers.tensor_split([round(start * powers.shape[-1]) for start in _BANDS], -1)[1:]
    is_varied = _is_varied(samples.unflatten(-1, sides), taken.unflatten(-1, sides), grid_ndim)
    is_varied = is_varied & (is_varied.to(share).mean(-1, keepdim=True) > _FEW)
    is_whole = ~cut(is_saturated(y, ndim)).any(-1) & (share >= share.mean(-1, keepdim=True) / 2)
    fields = [
        0 * share if level.is_complex() else level,
        *[batch.ratio(band.mean(-1), share) * is_varied for band in bands],
        (is_varied & is_whole) + _NEGLIGIBLE * share,
    ]
    count = share.shape[-1] // _BINS * _BINS
    order = fields[0][..., :count].argsort(dim=-1, stable=True)
    return _Blocks(*[each.gather(-1, order).unflatten(-1, (_BINS, -1)) for each in fields])


def _is_varied(samples: Tensor, taken: Tensor, ndim: int) -> Tensor:
    """Whether each block is not blank. It has the last `ndim` axes."""
    along_axes = []
    for axis in range(-ndim, 0):
        count = samples.shape[axis] - 1
        pairs = taken.narrow(axis, 0, count) * taken.narrow(axis, 1, count)
        excess = pairs * ((samples.diff(dim=axis) == 0).to(pairs) - _BLANK)
        along_axes.append(batch.flatten(excess, ndim).sum(-1) <= 0)
    return torch.stack(along_axes).all(0)


def _cosines(sides: list[int], like: Tensor) -> Tensor:
    """The orthonormal DCT of a block, with a row for each frequency from the lowest up."""
    steps = [torch.arange(n, dtype=like.real.dtype, device=like.device) for n in sides]
    lines = [torch.cos(torch.pi / len(k) * k[:, None] * (k + 0.5)) for k in steps]
    frequencies = reduce(lambda a, b: (a[:, None] + b).flatten(), [k / len(k) for k in steps])
    rows = reduce(torch.kron, lines)[frequencies.argsort(stable=True)]
    return functional.normalize(rows).to(like.dtype)


def _line(blocks: _Blocks) -> tuple[Tensor, Tensor]:
    """The slope and the intercept of the power against the level, by reweighted least squares."""
    level, low, middle, high, usable = blocks
    rounding = torch.finfo(level.dtype).eps ** 2

    def mean(values: Tensor, weights: Tensor, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
        total = weights.sum(axes, keepdim=True)
        return (weights * values).sum(axes, keepdim=True) / total.where(total > 0, 1)

    measured = middle.lerp(high, _HIGH)
    is_empty = usable.mean(-1, keepdim=True) < _FEW
    ridge = _RIDGE * level.var((-2, -1), keepdim=True) + rounding
    variance = measured + rounding
    relative = torch.ones_like(level)
    for _ in range(_ROUNDS):
        trust = (variance / low.maximum(_PLAIN * variance)) ** _DISTRUST + _NEGLIGIBLE**2
        trust = usable * trust * (mean(trust, usable, (-1,)) + _NEGLIGIBLE**2) ** (_BIN_POWER - 1)
        steepness = mean(middle, trust, (-1,)) / (mean(high, trust, (-1,)) + rounding)
        steepness = steepness.clamp(1, _STEEPEST)
        flattest = steepness.masked_fill(is_empty, _STEEPEST).amin(-2, keepdim=True)
        power = measured * (_CHANCE * flattest / steepness).clamp(max=1) ** 2

        weights = trust / relative**2
        centre, typical = mean(level, weights), mean(power, weights)
        offsets = level - centre
        # The ridge counts against the trust alone, since a faint bin is measured more exactly.
        precision = mean(relative**-2, trust)
        slope = precision * mean(offsets * (power - typical), weights).relu()
        slope = slope / (precision * mean(offsets**2, weights) + ridge)
        variance = typical + slope * offsets
        overall = variance.relu().mean((-2, -1), keepdim=True) + rounding
        variance = variance.maximum(LEAST_VARIANCE * overall)
        relative = variance / overall
    return slope[..., 0, 0], (typical - slope * centre)[..., 0, 0]
