"""The larger things that a layer can learn: a proximal step, and a matrix."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchrecon.operators import Matrix, Operator
from torchrecon.solvers.problem import Problem
from torchrecon.solvers.split_bregman import SplitBregman
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.terms import Penalty
from torchrecon.terms.data import DataTerm
from torchrecon.terms.proximal import Proximal, in_frame, in_own_precision

# A learned matrix counts in this share of a typical entry, so that one rate suits it and the rest.
_UNIT = 0.02


class _LearnedShrink(Penalty):
    _is_a_norm = False

    def __init__(self, module: Any) -> None:
        super().__init__()
        if not callable(module):
            raise TypeError(f"shrink must be a module or a function, not {module!r}")
        self.module = module

    def prox(self, v: Tensor, threshold: Tensor, ndim: int) -> Tensor:
        unit = torch.where(threshold > 0, threshold, 1)
        scaled = (v / unit).reshape(-1, 1, *v.shape[-ndim:])
        return unit * in_own_precision(
            self, lambda own: self.module(own).reshape(own.shape), scaled
        ).reshape(v.shape)


class InFrame(Proximal):
    """A proximal step on a scene, which sees only its frame."""

    def __init__(self, step: Penalty, term: DataTerm) -> None:
        super().__init__(step)
        self.term = term

    def is_dark(self, x: Tensor, ndim: int) -> Tensor:
        return super().is_dark(self.term.frame(x), ndim)

    def prox(self, v: Tensor, threshold: Tensor, ndim: int) -> Tensor:
        step = partial(self.function.prox, threshold=threshold, ndim=ndim)
        return in_frame(step, v, self.term.frame, self.term.is_padded)


def proximal_steps(solver: Any, shrink: Any, prox: Any, layers: int) -> list[Penalty]:
    """None, one for all layers, or one for each."""
    if shrink is None and prox is None:
        return []
    if shrink is not None and prox is not None:
        raise ValueError("give either shrink= or prox=, not both")
    if not isinstance(solver, ThresholdingSolver | SplitBregman) or solver.penalty is not None:
        raise ValueError(
            "shrink= or prox= needs a thresholding solver or SplitBregman, with no penalty"
        )
    given = prox if shrink is None else shrink
    steps = list(given) if isinstance(given, list | tuple | nn.ModuleList) else [given]
    if len(steps) not in (1, layers):
        raise ValueError(f"give one proximal step, or {layers} (one a layer), not {len(steps)}")
    if shrink is not None:
        return [_LearnedShrink(step) for step in steps]
    return [step if isinstance(step, Penalty) else Proximal(step) for step in steps]


def no_changes(operator: Operator, count: int) -> Tensor:
    """Zeros like `count` adjoints."""
    if not isinstance(operator, Matrix):
        raise ValueError(
            f"matrices= needs a Matrix, not a {type(operator).__name__}: try adaptive=True"
        )
    matrix = operator.matrix
    return torch.zeros(count, *matrix.shape[::-1], dtype=matrix.dtype, device=matrix.device)


def in_units(change: Tensor, problem: Problem, is_inverse: bool) -> Tensor:
    """For entries like those of Aᴴ, or of its inverse."""
    if change.shape != (problem.unknowns, problem.y.shape[-1]):
        raise ValueError(
            f"the learned matrices fit an operator of {tuple(change.shape[::-1])} alone"
        )
    energy = problem.spike_response[0].detach() ** (-1 if is_inverse else 1)
    return change.to(problem.correlation.dtype) * (_UNIT * (energy / change.shape[1]).sqrt())


class ChangedAdjoint(Operator):
    """A matrix whose adjoint has a learned part."""

    def __init__(self, source: Operator, change: Tensor) -> None:
        super().__init__(1)
        self.source, self.change = source, change

    def forward(self, x: Tensor) -> Tensor:
        return self.source(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.source.adjoint(y) + y @ self.change.T
