"""Fitting the spikes of each window, and choosing how many there are.

A spike is dropped, added or split for as long as χ² plus a penalty for each spike falls. The data
is in units of the noise, and the kernel has a norm of 1.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchrecon.ops.gauss_newton import GroupFit, Windows, fit_groups
from torchrecon.ops.point_sources import AMPLITUDE, COLUMNS, SHAPE
from torchrecon.solvers.particles.profile import Profile
from torchrecon.solvers.particles.spikes import Spikes, largest_near

# The most Gauss–Newton steps of a fit, and the most moves of each kind in one visit of a window.
_STEPS = 30
_ROUNDS = 12
# A spike is not tried without if its squared significance is so many times its penalty.
_SURE = 4.0
# A move is not tried if, with no other spike giving way, it would gain under this share of that.
_PROMISING = 0.25
# The halves of a split start this many widths from their centre.
_SPLIT = 0.4
# Within this many widths, spikes can stand in for each other.
_NEAR = 5.0
# A cell is no place for a new spike if less than this share of one's energy would be measured.
_VISIBLE = 0.05


class Groups(NamedTuple):
    """The windows. The fields of shape (windows, cells) are on the grid of x."""

    windows: Windows  # of the samples that any of them uses
    used: Tensor  # which of a whole window those are
    shape: tuple[int, ...]  # of a whole window
    corners: Tensor  # (windows, axes): the position of the first cell
    is_inside: Tensor  # (windows, cells): where a spike may lie
    is_own: Tensor  # (windows, cells): where this window may add or split one
    penalties: Tensor  # (windows, cells): the χ² that a spike there must be worth
    bounds: Tensor


class Filtered(NamedTuple):
    """The matched filter of each window's residual, of shape (windows, cells)."""

    correlation: Tensor
    heights: Tensor  # of a new spike on the cell, with all others held
    worths: Tensor  # the χ² that it would gain, over its penalty
    is_open: Tensor  # to a new spike or a split


class Proposal(NamedTuple):
    sources: Tensor
    is_tried: Tensor


def as_sources(spikes: Spikes) -> Tensor:
    """The rows that `fit_groups` takes."""
    sources = spikes.amplitudes.new_zeros(*spikes.amplitudes.shape, COLUMNS)
    sources[..., AMPLITUDE] = spikes.amplitudes
    sources[..., SHAPE - spikes.positions.shape[-1] : SHAPE] = spikes.positions
    return sources


class Selection:
    """Of the spikes in many windows at once."""

    def __init__(self, profile: Profile, groups: Groups, nonneg: bool) -> None:
        self.profile = profile
        self.groups = groups
        self.nonneg = nonneg
        self.ndim = len(groups.shape)
        self.place = slice(SHAPE - self.ndim, SHAPE)
        self.cells = [n * s for n, s in zip(groups.shape, profile.blur.stride, strict=True)]
        every = torch.arange(len(groups.corners), device=groups.corners.device)
        self.energies = self._correlation(
            profile.squared, torch.ones_like(groups.windows.data), every
        )
        self.is_seen = groups.is_inside & (self.energies > _VISIBLE * self.energies.amax(1, True))

    def run(self, spikes: Spikes) -> tuple[Spikes, Tensor]:
        """The new spikes, and whether each window's count has changed on the way."""
        active = torch.arange(len(spikes.amplitudes), device=spikes.amplitudes.device)
        self.fit = self._fitted(_with_room(as_sources(spikes)), active)
        has_changed = torch.zeros_like(active, dtype=torch.bool)
        for _ in range(_ROUNDS):
            has_shrunk = self._take_best(self._fewer, active)
            growing = active[~has_shrunk]
            has_grown = self._take_best(self._more, growing)
            active = torch.cat([active[has_shrunk], growing[has_grown]])
            if len(active) == 0:
                break
            has_changed[active] = True
        sources = self.fit.sources
        return Spikes(sources[..., self.place], sources[..., AMPLITUDE]), has_changed

    def _fitted(self, sources: Tensor, chosen: Tensor) -> GroupFit:
        windows = Windows(*(each[chosen] for each in self.groups.windows))
        return fit_groups(self.profile.table, sources, windows, self.groups.bounds, _STEPS)

    def _take_best(
        self, moves: Callable[[GroupFit, Tensor], list[Proposal]], chosen: Tensor
    ) -> Tensor:
        """Make the best move in each chosen window. Returns where any lowers the objective."""
        if len(chosen) == 0:
            return chosen.bool()
        sources = _with_room(self.fit.sources)
        extra = sources.shape[1] - self.fit.errors.shape[1]
        errors = functional.pad(self.fit.errors, (0, 0, 0, extra))
        self.fit = self.fit._replace(sources=sources, errors=errors)
        start = GroupFit(*(each[chosen] for each in self.fit))
        before = self._objective(start, chosen)
        least = before.clone()
        for proposal in moves(start, chosen):
            (tried,) = proposal.is_tried.nonzero(as_tuple=True)
            if len(tried) == 0:
                continue
            fit = self._fitted(proposal.sources[tried], chosen[tried])
            objective = self._objective(fit, chosen[tried])
            is_better = objective < least[tried]
            least[tried[is_better]] = objective[is_better]
            for kept, new in zip(self.fit, fit, strict=True):
                kept[chosen[tried[is_better]]] = new[is_better]
        return least < before

    def _objective(self, fit: GroupFit, chosen: Tensor) -> Tensor:
        penalties = self.groups.penalties[chosen].gather(1, self._cells_of(fit.sources, chosen))
        return fit.cost + (penalties * (fit.sources[..., AMPLITUDE] != 0)).sum(1)

    def _fewer(self, fit: GroupFit, chosen: Tensor) -> list[Proposal]:
        """Without the weakest spike, all that are the weakest nearby, or a dipole."""
        amplitudes = fit.sources[..., AMPLITUDE]
        penalties = self.groups.penalties[chosen].gather(1, self._cells_of(fit.sources, chosen))
        worths = (amplitudes / fit.errors[..., AMPLITUDE]) ** 2 / penalties
        worths = worths.nan_to_num(0).where(amplitudes != 0, torch.inf)
        places = fit.sources[..., self.place] / amplitudes.new_tensor(self.profile.widths)
        distances = (places[:, :, None] - places[:, None]).norm(dim=-1)

        def without(is_dropped: Tensor, is_tried: Tensor) -> Proposal:
            return Proposal(fit.sources * ~is_dropped[..., None], is_tried)

        least, weakest = worths.min(1)
        ranks = torch.arange(worths.shape[1], device=worths.device)
        nearby = worths[:, None].where(distances < _NEAR / 2, torch.inf).amin(2)
        is_weak = (worths <= nearby) & (worths < 1)
        # Spikes of opposite signs can prop each other up, so that neither goes alone.
        signs = amplitudes.sign()
        is_dipole = (distances < _NEAR) & (signs[:, :, None] != signs[:, None])
        sums = (worths[:, :, None] + worths[:, None]).where(is_dipole, torch.inf)
        least_sum, pair = sums.flatten(1).min(1, keepdim=True)
        is_in_pair = (ranks == pair // len(ranks)) | (ranks == pair % len(ranks))
        return [
            without(ranks == weakest[:, None], least < _SURE),
            without(is_weak, is_weak.sum(1) > 1),
            without(is_in_pair, least_sum[:, 0] < 2 * _SURE),
        ]

    def _more(self, fit: GroupFit, chosen: Tensor) -> list[Proposal]:
        filtered = self._filtered(fit, chosen)
        return [move(fit, chosen, filtered) for move in (self._with_a_new_one, self._with_a_split)]

    def _filtered(self, fit: GroupFit, chosen: Tensor) -> Filtered:
        correlation = self._correlation(self.profile.blur, fit.residual, chosen)
        heights = (correlation / self.energies[chosen]).where(self.is_seen[chosen], 0)
        heights = heights.relu() if self.nonneg else heights
        worths = heights * correlation / self.groups.penalties[chosen]
        is_open = self.groups.is_own[chosen]
        if (is_foreign := ~is_open & (worths > 1)).any():
            # A stronger peak nearby belongs to another tile, and new spikes here would imitate it.
            is_open = is_open & (
                self._pooled(worths * is_foreign) <= self._pooled(worths * is_open)
            )
        return Filtered(correlation, heights, worths * is_open, is_open)

    def _pooled(self, values: Tensor) -> Tensor:
        reaches = [round(_NEAR * width) for width in self.profile.widths]
        return largest_near(values.unflatten(1, self.cells), reaches).flatten(1)

    def _with_a_new_one(self, fit: GroupFit, chosen: Tensor, filtered: Filtered) -> Proposal:
        """At the highest peak of the matched filter."""
        worth, best = filtered.worths.max(1, keepdim=True)
        positions = self.groups.corners[chosen, None] + self._offsets_of(best)
        new = as_sources(Spikes(positions, filtered.heights.gather(1, best)))[:, 0]
        return Proposal(_joined(fit.sources, new), worth[:, 0] > _PROMISING)

    def _with_a_split(self, fit: GroupFit, chosen: Tensor, filtered: Filtered) -> Proposal:
        """Of the spike, and in the direction, where that filter curves most towards its sign."""
        amplitudes = fit.sources[..., AMPLITUDE]
        widths = amplitudes.new_tensor(self.profile.widths)
        directions = [
            d for d in itertools.product((-1, 0, 1), repeat=self.ndim) if d > (0,) * self.ndim
        ]
        steps = amplitudes.new_tensor(directions) * widths.round().clamp(min=1)
        lengths = (steps / widths).norm(dim=-1)
        centres = fit.sources[..., None, self.place].round()

        def beside(share: int) -> Tensor:
            cells = self._cells_at((centres + share * steps).flatten(1, 2), chosen)
            return filtered.correlation.gather(1, cells).unflatten(1, (-1, len(steps)))

        cells = self._cells_of(fit.sources, chosen)
        penalties = self.groups.penalties[chosen].gather(1, cells)
        curvature = (beside(1) + beside(-1) - 2 * beside(0)) * amplitudes.sign()[..., None]
        # The variance of that second difference under noise, if the kernel is a Gaussian.
        variance = 6 - 8 * (-(lengths**2) / 4).exp() + 2 * (-(lengths**2)).exp()
        energies = self.energies[chosen].gather(1, cells)
        worth = curvature.relu() ** 2 / (variance * (energies * penalties)[..., None])
        worth = worth.nan_to_num(0) * filtered.is_open.gather(1, cells)[..., None]
        worth, best = worth.flatten(1).max(1)
        rows = torch.arange(len(chosen), device=chosen.device)
        spike = best // len(steps)
        offset = (_SPLIT * steps / lengths[:, None])[best % len(steps)]
        sources = fit.sources.clone()
        sources[rows, spike, AMPLITUDE] /= 2
        half = sources[rows, spike]
        half[:, self.place] += offset
        sources[rows, spike, self.place] -= offset
        return Proposal(_joined(sources, half), worth > _PROMISING)

    def _correlation(self, blur: torch.nn.Module, values: Tensor, chosen: Tensor) -> Tensor:
        """From values on the used samples, weighted, to the cells."""
        groups = self.groups
        whole = values.new_zeros(len(values), len(groups.used))
        whole[:, groups.used] = values * groups.windows.weights[chosen]
        return blur.adjoint(whole.unflatten(1, groups.shape)).flatten(1)  # type: ignore[operator]

    def _cells_of(self, sources: Tensor, chosen: Tensor) -> Tensor:
        return self._cells_at(sources[..., self.place], chosen)

    def _cells_at(self, positions: Tensor, chosen: Tensor) -> Tensor:
        """The flat index of the nearest cell of each window."""
        offsets = (positions - self.groups.corners[chosen, None]).round().long()
        flat = torch.zeros_like(offsets[..., 0])
        for length, offset in zip(self.cells, offsets.unbind(-1), strict=True):
            flat = length * flat + offset.clamp(0, length - 1)
        return flat

    def _offsets_of(self, flat: Tensor) -> Tensor:
        offsets = []
        for length in self.cells[::-1]:
            offsets.append(flat % length)
            flat = flat // length
        return torch.stack(offsets[::-1], -1)


def _with_room(sources: Tensor) -> Tensor:
    """With an empty row in every group."""
    has_room = (sources[..., AMPLITUDE] == 0).any(1).all()
    return sources if has_room else functional.pad(sources, (0, 0, 0, 1))


def _joined(sources: Tensor, new: Tensor) -> Tensor:
    """With one more source in an empty row of each group."""
    rows = torch.arange(len(sources), device=sources.device)
    return sources.index_put((rows, sources[..., AMPLITUDE].abs().argmin(1)), new)
