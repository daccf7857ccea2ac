"""The inner products of an operator's columns, by the cheapest way that its structure allows."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrecon.operators.base import Operator
from torchrecon.operators.convolution import Convolution, as_convolution, geometry_of, plan_of
from torchrecon.operators.matrix import Matrix
from torchrecon.ops.gram import Gram
from torchrecon.ops.products import pick_columns
from torchrecon.ops.separable import Separable

# The most numbers that the columns behind a Gram matrix may hold.
_MOST_NUMBERS = 1 << 25
# The work of a call through torch, and an iteration's for each cell, beside its operator's.
_CALL_WORK = 1e5
_CELL_WORK = 10
# For each cell: the work of the two convolutions of an iteration by FFT.
_FFT_WORK = 40


def in_three(values: tuple[int, ...]) -> tuple[int, ...]:
    """A shape or the like, with axes of 1 before it."""
    return (1,) * (3 - len(values)) + values


def _convolving_work(plan: object, cells: int) -> float:
    """That of an iteration in a fused block."""
    taps_work = sum(plan.geometry.taps) / 2 if isinstance(plan, Separable) else _FFT_WORK
    return _CALL_WORK + (_CELL_WORK + taps_work) * cells


class Grams:
    """Those of one problem's operator, whose columns are found by applying it to spikes.

    Work is counted as in `ops.gram`.
    """

    is_thread_safe = False

    def __init__(self, operator: Operator, like: Tensor) -> None:
        self.operator = operator
        self.like = like
        self.shape = tuple(like.shape[like.ndim - operator.ndim :])
        self.cells = math.prod(self.shape)
        self._known: dict[int, Tensor] = {}

    @property
    def iteration_work(self) -> float:
        """Roughly that of a solver's iteration with this operator."""
        return 5 * _CALL_WORK + (_CELL_WORK + _FFT_WORK) * self.cells

    def work_for(self, columns: np.ndarray) -> float:
        """That of `of_columns`."""
        new = sum(column not in self._known for column in columns.tolist())
        return (new * _FFT_WORK / 2 + len(columns) ** 2 / 4) * self.cells

    def of_columns(self, columns: np.ndarray) -> Gram | None:
        """For columns by flat index, or None if they would take too much memory."""
        if len(columns) * self.cells > _MOST_NUMBERS:
            return None
        wanted = columns.tolist()
        if new := [column for column in wanted if column not in self._known]:
            spikes = torch.zeros(len(new), self.cells, dtype=self.like.dtype)
            spikes[range(len(new)), new] = 1
            images = self.operator(spikes.reshape(-1, *self.shape).to(self.like.device))
            self._known |= zip(new, images.detach().cpu().reshape(len(new), -1), strict=True)
        rows = torch.stack([self._known[column] for column in wanted])
        return Gram.of_rows(torch.view_as_real(rows).flatten(1) if rows.is_complex() else rows)


class _OfMatrix(Grams):
    def __init__(self, operator: Matrix, like: Tensor) -> None:
        super().__init__(operator, like)
        self.matrix = operator.matrix
        self.is_thread_safe = self.matrix.is_cpu

    @property
    def iteration_work(self) -> float:
        return 5 * _CALL_WORK + self.matrix.numel()

    def work_for(self, columns: np.ndarray) -> float:
        return _CALL_WORK + len(self.matrix) * len(columns) * (10 + len(columns) / 4)

    def of_columns(self, columns: np.ndarray) -> Gram:
        return Gram.of_rows(pick_columns(self.matrix, torch.from_numpy(columns)))


class _OfSeparable(Grams):
    is_thread_safe = True

    def __init__(self, operator: Operator, like: Tensor, plan: Separable, factor: float) -> None:
        super().__init__(operator, like)
        self.plan = plan
        (first, *others), self.rows, self.periods = plan.gram_bands
        self.bands = factor**2 * first, *others

    @property
    def iteration_work(self) -> float:
        return _convolving_work(self.plan, self.cells)

    def work_for(self, columns: np.ndarray) -> float:
        return 100 * len(columns) + 6 * min(len(columns), max(self.shape)) ** 2 * (
            len(self.shape) == 1
        )

    def of_columns(self, columns: np.ndarray) -> Gram:
        from torchrecon.ops.cpu.gram import product_of_bands

        return Gram(*product_of_bands(self.bands, self.rows, self.periods, columns))


class _OfConvolution(Grams):
    """With any kernel and weights. A column costs as much as the kernel, whatever the size of x."""

    is_thread_safe = True

    def __init__(
        self, blur: Convolution, like: Tensor, plan: object, weights: Tensor | None
    ) -> None:
        super().__init__(blur, like)
        self.plan = plan
        geometry = geometry_of(blur, self.shape)
        kernel = blur.kernel.numpy(force=True).astype(np.float64)
        self.flipped = np.flip(kernel).reshape(in_three(geometry.taps)).copy()
        self.weights = np.empty(in_three(geometry.data_shape))
        self.weights[...] = 1 if weights is None else weights.numpy(force=True)
        self.strides = in_three(geometry.stride)
        extensions = [np.zeros(1, np.int64)] * (3 - blur.ndim)
        extensions += map(geometry.extension, geometry.axes)
        self.places = tuple(np.argsort(each, kind="stable") for each in extensions)
        self.firsts = tuple(
            np.searchsorted(each[places], np.arange(length + 1))
            for each, places, length in zip(
                extensions, self.places, in_three(self.shape), strict=True
            )
        )
        self.patch = min(self.flipped.size / math.prod(self.strides), self.weights.size)

    @property
    def iteration_work(self) -> float:
        return _convolving_work(self.plan, self.cells)

    def work_for(self, columns: np.ndarray) -> float:
        return (1000 + 8 * self.patch) * len(columns)

    def of_columns(self, columns: np.ndarray) -> Gram | None:
        from torchrecon.ops.cpu.gram import patches_of

        if len(columns) * self.patch > _MOST_NUMBERS:
            return None
        layout = self.strides, self.places, self.firsts
        values, index, starts = patches_of(self.flipped, self.weights, *layout, columns)
        return Gram(values, index, starts, work=50 + self.patch / 2)


def grams_of(operator: Operator, like: Tensor) -> Grams:
    """For an operator that holds one problem, and a real unknown like this one."""
    core, weights, *_ = operator.known_structure()
    if isinstance(operator, Matrix):
        return _OfMatrix(operator, like)
    blur = as_convolution(core)
    if blur is None or blur.kernel.is_complex() or (weights is not None and weights.is_complex()):
        return Grams(operator, like)
    plan = plan_of(blur, like if like.is_cpu else torch.empty(like.shape, dtype=like.dtype))
    if isinstance(plan, Separable) and (weights is None or weights.ndim == 0):
        return _OfSeparable(blur, like, plan, 1.0 if weights is None else float(weights))
    return _OfConvolution(blur, like, plan, weights)
