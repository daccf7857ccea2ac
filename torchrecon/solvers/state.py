"""What a run knows while it goes, and what it returns."""

import warnings
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.ops.batch import per_problem
from torchrecon.solvers.problem import Problem


class Status(IntEnum):
    """Why a problem stopped, from best to worst. Saved states hold these numbers."""

    CONVERGED = 0
    NOISE_LEVEL = 1
    RUNNING = 2
    STALLED = 3
    DIVERGED = 4


_STATUS_NAMES = np.array(["converged", "noise_level", "max_iter", "stalled", "diverged"])

S = TypeVar("S", bound="State")


@dataclass(frozen=True, kw_only=True)
class State:
    """A run after some iterations. A step makes a new state and leaves the old one as it was.

    Pass a state as `x0` to continue its run. Fields other than those below belong to the
    algorithm, and may change between releases.

    Attributes:
        x: The iterate, of shape (*batch, *shape).
        y: The data.
        residual: Ax − y.
        iteration: The iterations made so far.
        misfit: ‖Ax − y‖₂, with one value a problem.
        gap: How far each problem is from its solution, by the solver's own measure. It has
            converged once this is at most `tol` times `scale`.
        scale: What the gap is relative to; ‖y‖₂ unless the solver sets another.
    """

    x: Tensor
    y: Tensor
    residual: Tensor
    iteration: int = 0
    misfit: Tensor
    gap: Tensor
    scale: Tensor
    floor: Tensor  # a gap below this is down to the noise
    ceiling: Tensor  # a misfit above this means divergence
    code: Tensor  # a Status
    steps: Tensor  # the iterations that this problem took part in
    problem: Problem | None = None
    settings: dict[str, Any] | None = None  # the plain ones of the solver that started the run
    warnings: tuple[str, ...] = ()  # those given so far

    def extended(self, kind: type[S], /, **added: Any) -> S:
        """This state as one of a subclass, with the fields that this adds or changes."""
        # Not by `vars`, which torch 2.9 cannot compile.
        own = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return kind(**{**own, **added})

    def where(self, condition: Tensor, other: Self) -> Self:
        """This state for the problems that meet the condition, and the other for the rest."""
        mixed: dict[str, Any] = {}
        for field in fields(self):
            mine = getattr(self, field.name)
            theirs = getattr(other, field.name)
            if isinstance(mine, Tensor) and mine is not theirs:
                mixed[field.name] = torch.where(per_problem(condition, mine), mine, theirs)
            elif isinstance(mine, Problem) and mine is not theirs:
                mixed[field.name] = mine.where(condition, theirs)
        return replace(self, **mixed)

    def _all_warnings(self) -> tuple[str, ...]:
        return self.warnings if self.problem is None else self.problem.warnings + self.warnings

    def _noise(self) -> Tensor:
        unknown = torch.full_like(self.misfit.detach(), torch.nan)
        return unknown if self.problem is None else self.problem.reported_noise()


def plain_state(state: State) -> State:
    """Without the fields that its algorithm has added."""
    return State(**{field.name: getattr(state, field.name) for field in fields(State)})


def warned(state: S, message: str, category: type[Warning] = UserWarning) -> S:
    """Give a warning, and keep it for the result."""
    warnings.warn(message, category, stacklevel=3)
    return replace(state, warnings=(*state.warnings, message))


def of_problems(chosen: Tensor) -> str:
    """Words that say which problems of a batch a message is about."""
    if chosen.numel() == 1:
        return ""
    first = ", ".join(map(str, chosen.nonzero()[0].tolist()))
    return f" of {int(chosen.sum())} of the {chosen.numel()} problems, first [{first}],"


@dataclass(frozen=True)
class Result:
    """The outcome of `solve`.

    Attributes:
        x: The solution.
        state: The last state. Pass it as `x0` to go on.
        history: "residual" (‖Ax − y‖₂), "l1" and, given the truth, "error" (relative ℓ2), each of
            shape (iterations of this call, *batch). A problem that has stopped repeats its last
            value.
        gap: From `Lasso`, the duality gap: the most by which the objective exceeds its minimum.
        warnings: All that the run warned of, such as an x that is not sparse.
    """

    x: Tensor
    state: State
    history: dict[str, Tensor]
    gap: Tensor | None = None
    warnings: tuple[str, ...] = ()

    @property
    def iterations(self) -> int:
        """The iterations of the slowest problem."""
        return self.state.iteration

    @property
    def converged(self) -> bool:
        """Whether every problem reached its tolerance or its noise level."""
        return int(self.state.code.max()) <= Status.NOISE_LEVEL

    @property
    def status(self) -> str:
        """The batch's worst of "converged", "noise_level", "max_iter", "stalled" and "diverged"."""
        return str(_STATUS_NAMES[int(self.state.code.max())])

    @property
    def noise(self) -> Tensor:
        """The root mean square of each problem's noise as given or found, or else NaN."""
        return self.state._noise()

    @property
    def problem_iterations(self) -> Tensor:
        """Each problem's iterations, of shape (*batch)."""
        return self.state.steps

    @property
    def problem_status(self) -> np.ndarray:
        """Each problem's status, as strings of shape (*batch)."""
        return np.asarray(_STATUS_NAMES[self.state.code.numpy(force=True)])

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, iterations={self.iterations}, x of shape "
            f"{tuple(self.x.shape)})"
        )
