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
from torchrecon.ops.dispatch import backend
from torchrecon.ops.gram import Gram, search_supports, signed_fit
from torchrecon.ops.separable import Separable
from torchrecon.solvers.problem import Problem

Box = tuple[slice, ...]

# A fit costs up to the cube of its cells.
MOST_CELLS = 2500
# By the number of axes: the least side of a block's core, and how far a member may move in a round.
_CORE = {1: 256, 2: 32, 3: 12}
_MOVE = {1: 3, 2: 2, 3: 1}
# A support is worth a member from this many σ²·ln(cells).
_PENALTY = 2.6
# A fit with more members than this share of the measurements is not sparse.
CROWDED = 0.3
# A member's place is settled if any other costs this many σ² more.
_SETTLED = 4.0
# The most cells outside the support that a block tries for their gradient on the residual alone.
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


def is_one_block(shape: tuple[int, ...]) -> bool:
    return max(shape) < 3 * _CORE.get(len(shape), 0)


def _boxes(shape: tuple[int, ...], reach: tuple[int, ...] | None) -> list[tuple[Box, Box]]:
    if reach is None:
        return [(tuple(slice(0, n) for n in shape),) * 2]
    lines = []
    for n, margin in zip(shape, reach, strict=True):
        count = n // max(_CORE.get(len(shape), n), 3 * margin)
        edges = np.linspace(0, n, (count if count > 2 else 1) + 1).astype(int).tolist()
        starts = [(max(a - margin, 0), a, b) for a, b in itertools.pairwise(edges)]
        lines.append([(slice(s, min(b + margin, n)), slice(a - s, b - s)) for s, a, b in starts])
    return [tuple(zip(*sides, strict=True)) for sides in itertools.product(*lines)]  # type: ignore[misc]


def _around(combine: np.ufunc, values: np.ndarray, ndim: int) -> np.ndarray:
    """Each value combined with its neighbours along the last axes: far quicker than SciPy's."""
    for axis in range(-ndim, 0):
        line = values.swapaxes(axis, 0)
        values = values.copy()
        out = values.swapaxes(axis, 0)
        combine(out[1:], line[:-1], out=out[1:])
        combine(out[:-1], line[1:], out=out[:-1])
    return values


class Fitter:
    """Fits the wanted problems of a batch. Its arrays have the shape (problems, *shape)."""

    def __init__(self, problem: Problem, x: Tensor, wanted: Tensor) -> None:
        self.problem = problem
        self.like = x
        self.shape = tuple(x.shape[wanted.ndim :])
        self.x = self._array(x).copy()
        self.margins = np.zeros_like(self.x)
        self.wanted = wanted.numpy(force=True).ravel().copy()
        self.is_fitted = self.wanted.copy()
        reach = None if is_one_block(self.shape) else problem.operator._reach()
        self.boxes = _boxes(self.shape, reach)
        counts = torch.as_tensor(problem.measurements).numpy(force=True)
        self.measurements = np.full(wanted.shape, counts).ravel() * (1 + problem.y.is_complex())
        self.y = problem.y.numpy(force=True)
        # Called directly, a blur is spared the cost of torch, which on a small problem is most.
        method = problem.operator._method(x) if backend(x) == "cpu" else None
        self.blur = method if isinstance(method, Separable) else None
        self._residual: np.ndarray | None = None  # of the present x, once it is known

    def restrict(self, wanted: Tensor) -> None:
        """Leave the other problems' fits as they are from now on."""
        self.wanted &= wanted.numpy(force=True).ravel()

    def _array(self, values: Tensor) -> np.ndarray:
        return values.numpy(force=True).reshape(-1, *self.shape)

    def _tensor(self, values: np.ndarray, like: Tensor) -> Tensor:
        tensor = torch.from_numpy(values.reshape(like.shape))
        return tensor if like.is_cpu else tensor.to(like.device)

    def _members(self) -> np.ndarray:
        return np.array(list(map(np.count_nonzero, self.x != 0)))

    def residual(self) -> np.ndarray:
        if self._residual is None and self.blur:
            self._residual = (
                self.blur.on_array(self.x, adjoint=False).reshape(self.y.shape) - self.y
            )
        elif self._residual is None:
            image = self.problem.operator(self._tensor(self.x, self.like))
            self._residual = image.numpy(force=True) - self.y
        return self._residual

    def _gradient(self) -> np.ndarray:
        """A fit from this keeps the digits that Aᴴy would lose."""
        if self.blur:
            return self.blur.on_array(self.residual(), adjoint=True).reshape(self.x.shape)
        residual = self._tensor(self.residual(), self.problem.y)
        return self._array(self.problem.operator.adjoint(residual))

    def _variance(self) -> np.ndarray:
        """Of one real number of the noise, by the residual and the freedom that the fit leaves."""
        rows = self.residual().reshape(len(self.x), -1)
        rows = (np.abs(rows) if rows.dtype.kind == "c" else rows).astype(float, copy=False)
        return np.einsum("ij,ij->i", rows, rows) / np.maximum(
            self.measurements - self._members(), 1
        )

    def _blocks(self, active: np.ndarray) -> Iterator[Block]:
        for number in np.flatnonzero(active).tolist():
            own = self.problem.operator._of_problem(number, tuple(self.problem.peak.shape))
            yield from (Block(own, number, *boxes) for boxes in self.boxes)

    def _round(
        self, active: np.ndarray, gradient: np.ndarray, fit: Callable[..., np.ndarray | None]
    ) -> None:
        """Fit each block, with the rest held."""
        before = self.x.copy()
        self._residual = None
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
        if len(columns) > 2 * MOST_CELLS:
            return None
        if self.blur:
            return self.blur.gram(columns)
        return block.operator._gram(columns, self.shape, self.like)

    def _thin(self, most: np.ndarray) -> None:
        """Keep only so many of each problem's largest members."""
        for number in np.flatnonzero(self.wanted & (self._members() > most)):
            own = self.x[number].reshape(-1)
            self._residual = None
            own[np.argsort(-np.abs(own))[int(most[number]) :]] = 0

    def touching(self) -> Tensor:
        """The share of each problem's members that lie beside another."""
        is_member = self.x != 0
        touches = is_member & (_around(np.add, is_member.astype(np.int16), len(self.shape)) > 1)
        return self._share_of_members(touches)

    def _share_of_members(self, chosen: np.ndarray) -> Tensor:
        shares = chosen.reshape(len(chosen), -1).sum(1) / np.maximum(self._members(), 1)
        return self._tensor(shares, self.problem.peak.cpu()).to(self.problem.peak)

    def keep_signs(self, residual: Tensor, least_share: float) -> None:
        """Least squares on the support with its signs kept, which empties most of it."""
        self._residual = residual.numpy(force=True)
        self._thin(np.minimum(self.measurements, MOST_CELLS * len(self.boxes)))
        if self.blur and is_one_block(self.shape):
            # From zero, in float64, the fit depends on its cells alone and not on the way there.
            each = self.y.reshape(-1, *self.y.shape[-len(self.shape) :])
            held = 0
            gradient = -np.stack([self.blur.correlation(y) for y in each])
        else:
            held = 1
            gradient = self._gradient()

        def fit(block: Block, x: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
            cells = np.nonzero(x)
            fitted = np.zeros_like(x)
            most = math.ceil(CROWDED * self.measurements[block.problem] * x.size / self.x[0].size)
            if len(cells[0]):
                if (gram := self._gram(block, cells)) is None:
                    return None
                fitted[cells] = signed_fit(
                    gram, held * x[cells], gradient[cells], least_share, most
                )
            return fitted

        self._round(self.wanted, gradient, fit)

    def _candidates(self, x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, ...]:
        """The members, the cells around them, and the peaks of the residual's gradient."""
        descent = -gradient if self.problem.nonneg else np.abs(gradient)
        peaks = np.flatnonzero((descent == _around(np.maximum, descent, x.ndim)) & (descent > 0))
        chosen = x != 0
        for _ in range(_MOVE.get(x.ndim, 0)):
            if np.count_nonzero(wider := _around(np.maximum, chosen, x.ndim)) > MOST_CELLS:
                break
            chosen = wider
        chosen.flat[peaks[np.argsort(-descent.flat[peaks])[:_NEWCOMERS]]] = True
        return np.nonzero(chosen)

    def search(self, least_noise: Tensor, rounds: int = 8) -> None:
        """Minimise the squared residual plus a penalty a member, in turn with the noise."""
        least = least_noise.numpy(force=True).ravel().astype(float) ** 2 + 1e-300
        active = self.wanted.copy()
        most = CROWDED * self.measurements
        # A full support has mostly fitted noise, so its largest members are the better start.
        self._thin(np.where(self._members() >= most - 1, most / 3, np.inf))
        cost = _PENALTY * math.log(max(self.problem.unknowns, 8))

        def fit(block: Block, x: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
            cells = self._candidates(x, gradient)
            fitted, margins = np.zeros((2, *x.shape))
            own = variance[block.problem]
            nonneg = self.problem.nonneg
            if len(cells[0]):
                if (gram := self._gram(block, cells)) is None:
                    return None
                result = search_supports(gram, x[cells], gradient[cells], cost * own, nonneg)
                fitted[cells], margins[cells] = result
            self.margins[block.problem][block.window][block.core] = margins[block.core] / own
            return fitted

        variance = np.maximum(self._variance(), least)
        for _ in range(rounds):
            support = self.x != 0
            assumed = variance
            self._round(active, self._gradient(), fit)
            variance = np.maximum(self._variance(), least)
            has_moved = ((self.x != 0) != support).reshape(len(self.x), -1).any(1)
            active &= self._members() < most
            active &= self.wanted & (has_moved | (np.abs(variance / assumed - 1) > 0.05))
            if not active.any():
                break

    def found(self) -> Found:
        y = self.problem.y
        peak = self.problem.peak
        members = self._members()
        noise = np.sqrt(self._variance() * (1 + y.is_complex()))
        return Found(
            self._tensor(self.x.copy(), self.like),
            self._tensor(self.residual(), y),
            self._tensor(noise, peak.cpu()).to(peak),
            self._tensor(self.is_fitted.copy(), peak),
            self._tensor(members < CROWDED * self.measurements, peak),
            self._share_of_members((self.x != 0) & (self.margins < _SETTLED)),
        )
