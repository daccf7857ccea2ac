"""One visit of every tile."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchrecon.ops import batch
from torchrecon.ops.gauss_newton import Windows, fit_groups
from torchrecon.solvers.particles.model import Fit, Model
from torchrecon.solvers.particles.selection import Groups, Selection, as_sources
from torchrecon.solvers.particles.spikes import Spikes, in_lists, with_lists
from torchrecon.solvers.particles.tiles import Tiles, Tiling

# A spike must lower χ² by this many times the logarithm of 4n, for n measurements. Noise alone then
# gives a spike in about one problem of a thousand.
_PENALTY = 3.0


class Part(NamedTuple):
    """The problems of a batch that share a kernel."""

    problems: Tensor  # flat indices
    tiling: Tiling
    shift: Tensor  # from a position to the same for the profile's `blur`, whose origin differs
    error: float  # the share of a spike that its model may miss


class _Visit(NamedTuple):
    """What the windows are cut from. The first axis is that of the problems."""

    residual: Tensor
    weights: Tensor
    signal: Tensor  # y without its background
    noise: Tensor
    penalty: Tensor


def _groups(model: Model, part: Part, tiles: Tiles, visit: _Visit, members: Spikes) -> Groups:
    """In units of the noise. A window's data is the residual plus the image of its members."""
    profile = part.tiling.profile
    problems = len(visit.noise)
    weights = tiles.windows_of(visit.weights)
    used = (weights != 0).any(0)
    weights = weights[:, used]
    points = tiles.points().to(weights.dtype).repeat(problems, 1, 1)
    low = model.low + part.shift
    high = model.high + part.shift
    bounds = functional.pad(torch.stack([low, high], 1), (0, 0, 3 - model.ndim, 0))
    left = -batch.ratio(tiles.windows_of(visit.residual)[:, used], weights)
    windows = Windows(functional.pad(points[:, used], (3 - model.ndim, 0)), -left, weights**2)
    data = -fit_groups(profile.table, as_sources(members), windows, bounds, 0).residual
    # The model of bright spikes is wrong by more than the noise, and no new spike may mend that.
    power = (tiles.windows_of(visit.signal**2) - 1).unflatten(1, tiles.window_shape)
    mismatch = part.error**2 * profile.box.adjoint(power).flatten(1).relu()
    is_inside, is_own = tiles.cells(low.tolist(), high.tolist())
    return Groups(
        windows._replace(data=data),
        used,
        tiles.window_shape,
        points[:, 0],
        is_inside.repeat(problems, 1),
        is_own.repeat(problems, 1),
        visit.penalty.repeat_interleave(tiles.count)[:, None] + mismatch,
        bounds,
    )


def _selected(
    model: Model, part: Part, tiles: Tiles, visit: _Visit, spikes: Spikes, nonneg: bool
) -> tuple[Spikes, Tensor]:
    """The spikes of the part's problems after these tiles, and where their count has changed."""
    profile = part.tiling.profile
    count = len(visit.noise)
    unit = visit.noise / profile.norm
    problems, ranks = spikes.amplitudes.nonzero(as_tuple=True)
    positions = spikes.positions[problems, ranks]
    amplitudes = spikes.amplitudes[problems, ranks]
    owners, placed = tiles.owners(positions + part.shift)
    is_held = owners < 0
    groups = (tiles.count * problems + owners)[~is_held]
    heights = amplitudes / unit[problems]
    members = in_lists(groups, count * tiles.count, placed[~is_held], heights[~is_held])

    selection = Selection(profile, _groups(model, part, tiles, visit, members), nonneg)
    members, has_changed = selection.run(members)

    groups, ranks = members.amplitudes.nonzero(as_tuple=True)
    spikes = in_lists(
        torch.cat([problems[is_held], groups // tiles.count]),
        count,
        torch.cat([positions[is_held], members.positions[groups, ranks] - part.shift]),
        torch.cat(
            [amplitudes[is_held], members.amplitudes[groups, ranks] * unit[groups // tiles.count]]
        ),
    )
    return spikes, has_changed.view(count, -1).any(1)


def swept(
    model: Model, parts: list[Part], fit: Fit, noise: Tensor, wanted: Tensor, nonneg: bool
) -> tuple[Spikes, Tensor]:
    """The spikes after a visit of the wanted problems' tiles, and where their count has changed."""
    batch_shape = wanted.shape
    shape = model.y.shape[wanted.ndim :]
    total = math.prod(batch_shape)

    def flat(values: Tensor) -> Tensor:
        return values.reshape(total, *values.shape[wanted.ndim :])

    scale = batch.per_problem(noise, model.y)
    weights = flat(model.weights.expand_as(model.y))
    signal = flat((model.y - model.flat * batch.per_problem(fit.background, model.y)) / scale)
    penalty = _PENALTY * (4 * (weights != 0).flatten(1).sum(1).clamp(min=1)).to(noise.dtype).log()
    parts = [part._replace(problems=part.problems[flat(wanted)[part.problems]]) for part in parts]
    rounds = [(p, p.tiling.colours(noise.device)) for p in parts if len(p.problems)]
    spikes = fit.spikes
    has_changed = torch.zeros_like(flat(wanted))
    for colour in range(2 ** len(shape)):
        due = [(part, colours[colour]) for part, colours in rounds if colour < len(colours)]
        if not due:
            break
        residual = flat(model.residual(fit._replace(spikes=spikes)) / scale)
        lists = Spikes(*map(flat, spikes))
        for part, tiles in due:
            chosen = part.problems
            visit = _Visit(*(v[chosen] for v in (residual, weights, signal, flat(noise), penalty)))
            own = Spikes(*(each[chosen] for each in lists))
            own, changes = _selected(model, part, tiles, visit, own, nonneg)
            lists = with_lists(lists, chosen, own)
            has_changed[chosen] |= changes
        spikes = Spikes(*(each.reshape(*batch_shape, *each.shape[1:]) for each in lists))
    return spikes, has_changed.reshape(batch_shape)
