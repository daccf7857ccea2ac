"""The base of all solvers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Generic

import torch
from torch import Tensor, nn

from torchrecon._checks import (
    as_float_tensor,
    broadcasts_to,
    require_count,
    require_finite,
    require_positive,
)
from torchrecon.operators import Operator, as_operator
from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask, full_precision
from torchrecon.solvers import loop
from torchrecon.solvers.callback import Callback, watch
from torchrecon.solvers.loop import S
from torchrecon.solvers.state import Result, State, Status

# A number, or a tensor with one value a problem. None means chosen from the data.
Setting = float | Tensor | None

# A residual this many times larger than at the start means divergence.
_DIVERGENCE = 1e4


class Solver(nn.Module, Generic[S]):
    """An iterative method for y ≈ Ax: `init` and `step` on an explicit state.

    y has the shape (*batch, *data shape). Each problem of the batch has its own defaults and stops
    on its own. The module keeps nothing from a run.

    Args:
        operator: A, or anything that `as_operator` takes.
        max_iter: The most iterations; None takes the solver's default.
        tol: The relative tolerance, whose meaning each solver states; 0 runs to `max_iter`.

    Example:
        >>> solver = tr.ISTA(tr.Convolution([1.0]), lam=1.0)
        >>> solver(torch.tensor([3.0, 0.5, 1.0]))
        tensor([2., 0., 0.])
    """

    _default_max_iter = 5000
    _default_tol = 1e-5

    def __init__(
        self, operator: Operator, *, max_iter: int | None = None, tol: float | None = None
    ) -> None:
        super().__init__()
        require_positive(tol, "tol", or_zero=True)
        self.operator = as_operator(operator)
        self.operator._require_linear()
        self.max_iter = (
            self._default_max_iter if max_iter is None else require_count(max_iter, "max_iter", 0)
        )
        self.tol = self._default_tol if tol is None else float(tol)

    def init(self, y: Tensor, x0: Tensor | None = None) -> S:
        """The state before the first iteration, with every default chosen."""
        raise NotImplementedError

    def step(self, state: S) -> S:
        """One iteration on every problem."""
        raise NotImplementedError

    def forward(self, y: Tensor, x0: Tensor | State | None = None) -> Tensor:
        """The solution alone. With no status to return, a run that diverges raises an error."""
        result = self.solve(y, x0=x0)
        if result.status == "diverged":
            raise FloatingPointError(
                f"{type(self).__name__} diverged: lower step or dt, or leave them out"
            )
        return result.x

    def solve(
        self,
        y: Tensor,
        *,
        x0: Tensor | State | None = None,
        truth: Tensor | None = None,
        callbacks: Sequence[Callback | Callable[[State], object]] = (),
    ) -> Result:
        """Run until every problem stops.

        `x0` is a first guess, or a state to continue from. `truth` adds the trace "error".
        """
        state = self._start(y, x0)
        if truth is not None:
            truth = _like_unknown(truth, state.x, "truth").detach()
            require_finite(truth, "truth")
        pauses = [every for each in callbacks if (every := getattr(each, "every", 1))]
        state, history = watch(
            self, state, loop.blocks(self, state, truth, pauses), truth, callbacks
        )
        return Result(state.x, state, history)

    def iterate(self, y: Tensor, *, x0: Tensor | State | None = None) -> Iterator[S]:
        """Yield the state after every iteration, until every problem stops."""
        return (state for state, _ in loop.blocks(self, self._start(y, x0), None, [1]))

    def extra_repr(self) -> str:
        settings = {**vars(self), **self._buffers, **self._parameters}
        shown = [name for name in settings if not name.startswith("_") and name != "training"]
        return ", ".join(f"{name}={settings[name]!r}" for name in shown)

    def _keep(
        self, name: str, value: Setting, *, or_zero: bool = False, label: str | None = None
    ) -> None:
        """Hold a setting so that a tensor follows `.to()`, and a parameter can be trained."""
        require_positive(value, label or name, or_zero)
        if value is None or isinstance(value, int | float | nn.Parameter):
            setattr(self, name, value)
        else:
            self.register_buffer(name, as_float_tensor(value, name))

    def _start(self, y: Tensor, x0: Tensor | State | None) -> S:
        y = as_float_tensor(y, "y")
        require_finite(y, "y", "set them to 0 and leave them out with a Mask, or use tr.deconvolve")
        if isinstance(x0, State):
            if x0.y.shape != y.shape or not torch.equal(x0.y, y.to(x0.y)):
                raise ValueError(
                    "x0 is the state of a run on other data: pass x0=state.x for a warm start"
                )
            expected = type(self.init(y))
            if type(x0) is not expected:
                raise ValueError(
                    "x0 is the state of another solver: pass x0=state.x for a warm start"
                )
            return x0  # type: ignore[return-value]
        if x0 is not None:
            require_finite(as_float_tensor(x0, "x0"), "x0")
        with full_precision():
            return self.init(y, x0)

    @property
    def _ndim(self) -> int:
        """The axes of one problem's unknown."""
        return self.operator.ndim

    @property
    def _data_ndim(self) -> int:
        """The axes of one problem's data."""
        return self._ndim - self.operator.ndim + self.operator.out_ndim

    def _data(self, y: Tensor) -> Tensor:
        y = as_float_tensor(y, "y")
        if y.ndim < self._data_ndim or y.numel() == 0:
            raise ValueError(
                f"y must have at least {self._data_ndim} axes, none of them empty, but it has the "
                f"shape {tuple(y.shape)}"
            )
        return y.float() if y.element_size() == 2 else y

    def _first_fields(self, y: Tensor, like: Tensor, x0: Tensor | None) -> dict[str, Any]:
        """The fields that every state starts with, for an unknown such as `like`."""
        size = batch.norm(y, self._data_ndim)
        if like.shape[: like.ndim - self._ndim] != size.shape:
            raise ValueError(
                f"the operator holds a batch of problems, {tuple(like.shape[: -self._ndim])}, "
                f"that y of shape {tuple(y.shape)} lacks"
            )
        if x0 is None:
            x, residual, misfit = torch.zeros_like(like), -y, size
        else:
            x = _like_unknown(x0, like, "x0")
            residual = self.operator(x) - y
            misfit = batch.norm(residual, self._data_ndim)
        return {
            "x": x,
            "y": y,
            "residual": residual,
            "misfit": misfit,
            "gap": torch.full_like(size, torch.inf),
            "scale": size.detach(),
            "floor": torch.zeros_like(size),
            "ceiling": _DIVERGENCE * (size + misfit).detach(),
            "code": torch.full_like(size, int(Status.RUNNING), dtype=torch.int64),
            "steps": torch.zeros_like(size, dtype=torch.int64),
        }

    # What `Unrolled` needs: the fields of the state that a layer may change, a start and a step.

    def _learnable(self) -> tuple[str, ...]:
        return ()

    def _first_layer(self, y: Tensor, x0: Tensor | None) -> S:
        y = as_float_tensor(y, "y")
        if can_ask(y):
            require_finite(y, "y")
        return self.init(y, x0)

    def _next_layer(self, state: Any) -> S:
        return self.step(state)

    def _moved_to(self, state: S, x: Tensor) -> S:
        """The state one iteration on, at x."""
        residual = self.operator(x) - state.y
        misfit = batch.norm(residual.detach(), self._data_ndim)
        return replace(state, x=x, residual=residual, misfit=misfit, iteration=state.iteration + 1)

    def _next_review(self, state: S) -> int:
        """The iteration of the first review after this one. No block runs past a review."""
        return state.iteration - state.iteration % 100 + 100

    def _review(self, state: S) -> S:
        """Stop or adjust the problems that still run, by tests too costly for every iteration."""
        return state

    def _fused_block(
        self, state: S, running: Tensor, goal: Tensor, length: int, truth: Tensor | None
    ) -> tuple[S, Tensor, Tensor] | None:
        """A block of iterations by one op, or None where `step` must make them."""
        return None


def each_problem(value: float | Tensor, like: Tensor, name: str) -> Tensor:
    """A setting as one value a problem, with the shape, dtype and device of `like`."""
    if not isinstance(value, Tensor):
        return torch.full_like(like, value)
    while value.ndim > like.ndim and value.shape[-1] == 1:
        value = value[..., 0]
    if not broadcasts_to(value, like):
        raise ValueError(
            f"{name} of shape {tuple(value.shape)} must be one number, or one a problem: "
            f"{tuple(like.shape)}"
        )
    return value.to(like).expand_as(like)


def _like_unknown(values: Tensor, like: Tensor, name: str) -> Tensor:
    values = as_float_tensor(values, name)
    if values.ndim == 0 or values.shape != like.shape[-values.ndim :]:
        raise ValueError(
            f"{name} must have the unknown's shape {tuple(like.shape)}, not {tuple(values.shape)}"
        )
    if values.is_complex() and not like.is_complex():
        raise ValueError(f"{name} is complex but the problem is real: make y complex too")
    return values.to(like).expand_as(like)
