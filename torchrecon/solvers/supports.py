"""Least-squares fits on few cells, and a search for the cells.

A large blur is worked on in overlapping blocks, with the rest held, in linear time.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.gram import Gram, search_supports, signed_fit
from torchrecon.solvers.problem import Problem

Box = tuple[slice, ...]

# A fit costs up to the cube of its cells.
_MOST_CELLS = 2500
# By the number of axes: the least side of a block's core, and how far a member may move in a round.
_CORE, _MOVE = {1: 256, 2: 32, 3: 12}, {1: 3, 2: 2, 3: 1}
# A support is worth a member from this many σ²·ln(cells).
_PRICE = 2.6
# A fit with more members than this share of the measurements is not sparse.
_CROWDED = 0.3
# A member's place is settled if any other costs this many σ² more.
_SETTLED = 4.0
# The most cells outside the support that a block tries for their pull on the residual alone.
_NEWCOMERS = 100


class Block(NamedTuple):
    """A window of one problem, of which the core's result is kept."""

    operator: Operator
    problem: int
    window: Box
    core: Box  # within the window


class Found(NamedTuple):
    """A fit of each problem."""

    x: Tensor
    residual: Tensor
    noise: Tensor  # what the residual suggests
    is_fitted: Tensor
    is_sparse: Tensor
    unsettled: Tensor  # the share of its members that another place would suit about as well


def _boxes(shape: tuple[int, ...], reach: tuple[int, ...] | None) -> list[tuple[Box, Box]]:
    lines = []
    for n, margin in zip(shape, reach or shape, strict=True):
        count = n // max(_CORE.get(len(shape), n), 3 * margin)
        edges = np.linspace(0, n, (count if count > 2 else 1) + 1).astype(int).tolist()
        starts = [(max(a - margin, 0), a, b) for a, b in itertools.pairwise(edges)]
        lines.append([(slice(s, min(b + margin, n)), slice(a - s, b - s)) for s, a, b in starts])
    return [tuple(zip(*sides, strict=True)) for sides in itertools.product(*lines)]  # type: ignore[misc]


class Fitter:
    """Fits the wanted problems of a batch. Its arrays have the shape (problems, *shape)."""

    def __init__(self, problem: Problem, x: Tensor, wanted: Tensor) -> None:
        self.problem, self.like = problem, x
        self.shape = tuple(x.shape[wanted.ndim :])
        self.x = self._array(x).copy()
        self.margins = np.zeros_like(self.x)
        self.wanted = wanted.numpy(force=True).ravel().copy()
        self.is_fitted = self.wanted.copy()
        is_large = max(self.shape) >= 3 * _CORE.get(len(self.shape), 0)
        self.boxes = _boxes(self.shape, problem.operator._reach() if is_large else None)
        self.measurements = np.broadcast_to(
            torch.as_tensor(problem.measurements).cpu(), wanted.shape
        ).ravel()
        self.measurements = self.measurements * (1 + problem.y.is_complex())

    def restrict(self, wanted: Tensor) -> None:
        """Leave the other problems' fits as they are from now on."""
        self.wanted &= wanted.numpy(force=True).ravel()

    def _array(self, values: Tensor) -> np.ndarray:
        return values.numpy(force=True).reshape(-1, *self.shape)

    def _tensor(self, values: np.ndarray, like: Tensor) -> Tensor:
        return torch.from_numpy(values).reshape(like.shape).to(like.device)

    def _members(self) -> np.ndarray:
        return np.count_nonzero(self.x.reshape(len(self.x), -1), 1)

    def _residual(self) -> Tensor:
        return self.problem.operator(self._tensor(self.x, self.like)) - self.problem.y

    def _variance(self, residual: Tensor) -> np.ndarray:
        """Of one real number of the noise, by the residual and the freedom that the fit leaves."""
        misfit = batch.norm(residual, self.problem.data_ndim).numpy(force=True).ravel()
        return misfit.astype(float) ** 2 / np.maximum(self.measurements - self._members(), 1)

    def _blocks(self, active: np.ndarray) -> Iterator[Block]:
        for number in np.flatnonzero(active).tolist():
            own = self.problem.operator._of_problem(number, tuple(self.problem.peak.shape))
            yield from (Block(own, number, *boxes) for boxes in self.boxes)

    def _round(
        self, residual: Tensor, active: np.ndarray, fit: Callable[..., np.ndarray | None]
    ) -> None:
        """Fit each block from the gradient, which keeps the digits that Aᴴy would lose."""
        gradient, before = self._array(self.problem.operator.adjoint(residual)), self.x.copy()
        for block in self._blocks(active):
            at: Any = (block.problem, *block.window)
            fitted = fit(block, before[at], gradient[at]) if self.wanted[block.problem] else None
            if fitted is None:
                self.wanted[block.problem] = self.is_fitted[block.problem] = False
            else:
                self.x[at][block.core] = fitted[block.core]

    def _gram(self, block: Block, cells: tuple[np.ndarray, ...]) -> Gram | None:
        places = [own + side.start for own, side in zip(cells, block.window, strict=True)]
        columns = np.ravel_multi_index(places, self.shape)
        is_small = len(columns) <= 2 * _MOST_CELLS
        return block.operator._gram(columns, self.shape, self.like) if is_small else None

    def _thin(self, most: np.ndarray) -> bool:
        """Keep only so many of each problem's largest members. Returns whether any were lost."""
        crowded = np.flatnonzero(self.wanted & (self._members() > most))
        for number in crowded:
            own = self.x[number].reshape(-1)
            own[np.argsort(-np.abs(own))[int(most[number]) :]] = 0
        return len(crowded) > 0

    def touching(self) -> Tensor:
        """The share of each problem's members that lie beside another."""
        from scipy.ndimage import convolve

        is_member, around = self.x != 0, np.ones((1, *[3] * len(self.shape)), np.int16)
        touches = is_member & (convolve(is_member.astype(np.int16), around, mode="constant") > 1)
        return self._share_of_members(touches)

    def _share_of_members(self, chosen: np.ndarray) -> Tensor:
        shares = chosen.reshape(len(chosen), -1).sum(1) / np.maximum(self._members(), 1)
        return self._tensor(shares, self.problem.peak.cpu()).to(self.problem.peak)

    def keep_signs(self, residual: Tensor, least_share: float) -> None:
        """Least squares on the support with its signs kept, which empties most of it."""
        if self._thin(np.minimum(self.measurements, _MOST_CELLS * len(self.boxes))):
            residual = self._residual()

        def fit(block: Block, x: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
            cells, fitted = np.nonzero(x), np.zeros_like(x)
            most = math.ceil(_CROWDED * self.measurements[block.problem] * x.size / self.x[0].size)
            if len(cells[0]):
                if (gram := self._gram(block, cells)) is None:
                    return None
                fitted[cells] = signed_fit(gram, x[cells], gradient[cells], least_share, most)
            return fitted

        self._round(residual, self.wanted, fit)

    def _candidates(self, x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, ...]:
        """The members, the cells around them, and the peaks of the residual's pull."""
        from scipy.ndimage import maximum_filter

        pull = -gradient if self.problem.nonneg else np.abs(gradient)
        peaks = np.flatnonzero((pull == maximum_filter(pull, 3)) & (pull > 0))
        for reach in range(_MOVE.get(x.ndim, 0), -1, -1):
            chosen = maximum_filter(x != 0, 2 * reach + 1)
            if np.count_nonzero(chosen) <= _MOST_CELLS:
                break
        chosen.flat[peaks[np.argsort(-pull.flat[peaks])[:_NEWCOMERS]]] = True
        return np.nonzero(chosen)

    def search(self, residual: Tensor, least_noise: Tensor, rounds: int = 8) -> None:
        """Minimise the squared residual plus a price a member, and estimate the noise, in turn."""
        least = least_noise.numpy(force=True).ravel().astype(float) ** 2 + 1e-300
        active, most = self.wanted.copy(), _CROWDED * self.measurements
        # A full support has mostly fitted noise, so its largest members are the better start.
        if self._thin(np.where(self._members() >= most - 1, most / 3, np.inf)):
            residual = self._residual()
        cost = _PRICE * math.log(max(self.problem.unknowns, 8))

        def fit(block: Block, x: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
            cells, (fitted, margins) = self._candidates(x, gradient), np.zeros((2, *x.shape))
            own, nonneg = variance[block.problem], self.problem.nonneg
            if len(cells[0]):
                if (gram := self._gram(block, cells)) is None:
                    return None
                result = search_supports(gram, x[cells], gradient[cells], cost * own, nonneg)
                fitted[cells], margins[cells] = result
            self.margins[block.problem][block.window][block.core] = margins[block.core] / own
            return fitted

        variance = np.maximum(self._variance(residual), least)
        for _ in range(rounds):
            support, assumed = self.x != 0, variance
            self._round(residual, active, fit)
            residual = self._residual()
            variance = np.maximum(self._variance(residual), least)
            has_moved = ((self.x != 0) != support).reshape(len(self.x), -1).any(1)
            active &= self._members() < most
            active &= self.wanted & (has_moved | (np.abs(variance / assumed - 1) > 0.05))
            if not active.any():
                break

    def found(self) -> Found:
        residual, peak, members = self._residual(), self.problem.peak, self._members()
        noise = np.sqrt(self._variance(residual) * (1 + residual.is_complex()))
        return Found(
            self._tensor(self.x.copy(), self.like),
            residual,
            self._tensor(noise, peak.cpu()).to(peak),
            self._tensor(self.is_fitted.copy(), peak),
            self._tensor(members < _CROWDED * self.measurements, peak),
            self._share_of_members((self.x != 0) & (self.margins < _SETTLED)),
        )
