"""The base of all solvers."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from torchrecon._checks import (
    as_float_tensor,
    fault_of_scale,
    require_count,
    require_finite,
    require_positive,
)
from torchrecon._module import Module
from torchrecon._records import replace
from torchrecon.noise import NoiseModel
from torchrecon.operators import Operator, as_operator
from torchrecon.operators.convolution import fault_of_axes
from torchrecon.operators.function import require_linear
from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask, stretch_of_a_run
from torchrecon.solvers import defaults, loop
from torchrecon.solvers.callback import Callback, watch
from torchrecon.solvers.policies.base import NEVER, Policy, next_multiple, reviewed
from torchrecon.solvers.problem import Noise
from torchrecon.solvers.state import Result, S, State, Status, warned

M = TypeVar("M", bound=nn.Module)
# A resumed state's residual is right to this share of y, whatever the rounding.
_SAME_OPERATOR = 1e-3


class Solver(Module, Generic[S]):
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
        require_linear(self.operator)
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

    def forward(
        self, y: Tensor, x0: Tensor | State | None = None, *, operator: Any = None
    ) -> Tensor:
        """The solution alone. With no status to return, a run that diverges raises an error."""
        result = self._for_call(None, operator).solve(y, x0=x0)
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
        operator: Any = None,
    ) -> Result:
        """Run until every problem stops.

        `x0` is a first guess, or a state to continue from. Where a stride leaves the unknown's
        shape open, it is that of `x0`. `truth` adds the trace "error". `operator` takes the
        place of the solver's own for this call.
        """
        if (solver := self._for_call(x0, operator)) is not self:
            return solver.solve(y, x0=x0, truth=truth, callbacks=callbacks)
        state = self._start(y, x0)
        if truth is not None:
            truth = _like_unknown(truth, state.x, "truth").detach()
            require_finite(truth, "truth")
        pauses = [every for each in callbacks if (every := getattr(each, "every", 1))]
        state, history = watch(
            self, state, loop.blocks(self, state, truth, pauses), truth, callbacks
        )
        with stretch_of_a_run():
            state = self._with_faults(self._completed(state, y))
        return Result(state.x, state, history, warnings=state._all_warnings())

    def iterate(
        self, y: Tensor, *, x0: Tensor | State | None = None, operator: Any = None
    ) -> Iterator[S]:
        """Yield the state after every iteration, until every problem stops."""
        solver = self._for_call(x0, operator)
        return (state for state, _ in loop.blocks(solver, solver._start(y, x0), None, [1]))

    def first_state(self, y: Tensor, x0: Tensor | None = None) -> State:
        """A plain state at x0 or at zero, for `init` to return or to build on."""
        y = self._data(y)
        return self._first_state(y, self.operator.zero_unknown(y), x0)

    def moved_to(self, state: S, x: Tensor) -> S:
        """The state one iteration on, at x, with its residual and its misfit."""
        residual = self.operator(x) - state.y
        misfit = batch.norm(residual.detach(), self._data_ndim)
        return replace(state, x=x, residual=residual, misfit=misfit, iteration=state.iteration + 1)

    def learnable(self) -> tuple[str, ...]:
        """The fields of the state on which `Unrolled` learns a factor for each layer."""
        return self._learnable()

    def next_review(self, state: S) -> int:
        """The iteration of the first review after this one; by default each hundredth."""
        due = [policy.next_review(state, state.iteration) for policy in self._policies]
        soonest = min(due, default=NEVER)
        return next_multiple(state.iteration, 100) if soonest == NEVER else soonest

    def review(self, state: S) -> S:
        """The state after tests or adjustments that are too costly for every iteration."""
        return reviewed(self._policies, state)

    def extra_repr(self) -> str:
        names = (
            "step_size" if n == "step" else n for n in inspect.signature(type(self)).parameters
        )
        settings = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return ", ".join(f"{n}={v!r}" for n, v in settings.items() if not isinstance(v, nn.Module))

    def _for_call(self, x0: Any, operator: Any) -> Self:
        """This solver, or a copy with the operator, whose adjoint has the shape of the guess."""
        chosen = self.operator if operator is None else as_operator(operator)
        if operator is not None:
            require_linear(chosen)
        shape = getattr(x0.x if isinstance(x0, State) else x0, "shape", ())
        if len(shape) >= chosen.ndim:
            chosen = chosen.for_unknown(tuple(shape[len(shape) - chosen.ndim :]))
        return self if chosen is self.operator else with_parts(self, operator=chosen)

    @property
    def _policies(self) -> Sequence[Policy[Any]]:
        """What it does between its steps, in order, as its present settings ask."""
        return ()

    @property
    def _runs_on_defaults(self) -> bool:
        """Whether no setting that bears on stability was given."""
        return False

    def _objective(self, state: S) -> Tensor | None:
        """What each problem minimises, for a log."""
        return None

    def _completed(self, state: S, y: Tensor) -> S:
        """The last state of `solve`, after whatever is done once for the whole batch."""
        return state

    def _keep(
        self, name: str, value: Noise, *, or_zero: bool = False, label: str | None = None
    ) -> None:
        """Hold a setting so that a tensor follows `.to()`, and a parameter can be trained."""
        if isinstance(value, NoiseModel) and name == "noise":
            value._check()
        else:
            require_positive(value, label or name, or_zero)
        if value is None or isinstance(value, int | float | nn.Parameter | NoiseModel):
            setattr(self, name, value)
        else:
            self.register_buffer(name, as_float_tensor(value, name))

    def _start(self, y: Tensor, x0: Tensor | State | None) -> S:
        y = as_float_tensor(y, "y")
        require_finite(y, "y", "set them to 0 and leave them out with a Mask, or use tr.deconvolve")
        if isinstance(x0, State):
            state = replace(self._resumed(x0, y), warnings=())
        else:
            if x0 is not None:
                require_finite(as_float_tensor(x0, "x0"), "x0")
            with stretch_of_a_run():
                state = replace(self.init(y, x0), settings=self._plain_settings)
        return self._with_faults_of_data(state, y)

    def _with_faults_of_data(self, state: S, y: Tensor) -> S:
        if fault := fault_of_scale(y):
            state = warned(state, fault, RuntimeWarning)
        if fault := fault_of_axes(self.operator.known_structure().core, y):
            state = warned(state, fault)
        return state

    def _with_faults(self, state: S) -> S:
        """After a warning of each fault that its policies find in a finished run."""
        for fault in [fault for policy in self._policies for fault in policy.faults(state)]:
            state = warned(state, fault)
        return state

    @property
    def _plain_settings(self) -> dict[str, Any]:
        free = "max_iter", "finish", "debias", "training"  # a run may go on under others
        plain = (item for item in vars(self).items() if isinstance(item[1], int | float | str))
        return {name: value for name, value in plain if name not in free and name[0] != "_"}

    def _resumed(self, state: Any, y: Tensor) -> S:
        """The state of a run on the same problem, or an error. A lower `tol` lets it go on."""
        cure = "pass x0=state.x for a warm start"
        if state.y.shape != y.shape or not torch.equal(state.y, y.to(state.y)):
            raise ValueError(f"x0 is the state of a run on other data: {cure}")
        now = self._plain_settings
        before = state.settings or now
        if type(state) is not type(self.init(y)) or before | {"tol": self.tol} != now:
            raise ValueError(f"x0 is the state of another solver, or of other settings: {cure}")
        miss = batch.norm(self._residual_of(state) - state.residual, self._data_ndim)
        if (miss > _SAME_OPERATOR * (state.misfit + batch.norm(state.y, self._data_ndim))).any():
            raise ValueError(f"x0 is the state of a run with another operator: {cure}")
        goes_on = (state.code == Status.CONVERGED) & (self.tol < before["tol"])
        return replace(state, settings=now, code=state.code.masked_fill(goes_on, Status.RUNNING))

    def _residual_of(self, state: S) -> Tensor:
        return self.operator(state.x) - state.y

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

    def _first_state(self, y: Tensor, like: Tensor, x0: Tensor | None) -> State:
        """`first_state`, for an unknown such as `like`."""
        size = batch.norm(y, self._data_ndim)
        if like.shape[: like.ndim - self._ndim] != size.shape:
            raise ValueError(
                f"the operator holds a batch of problems, {tuple(like.shape[: -self._ndim])}, "
                f"that y of shape {tuple(y.shape)} lacks"
            )
        if x0 is None:
            x = torch.zeros_like(like)
            residual = -y
            misfit = size
        else:
            x = _like_unknown(x0, like, "x0")
            residual = self.operator(x) - y
            misfit = batch.norm(residual, self._data_ndim)
        return State(
            x=x,
            y=y,
            residual=residual,
            misfit=misfit,
            gap=torch.full_like(size, torch.inf),
            scale=size.detach(),
            floor=torch.zeros_like(size),
            ceiling=defaults.DIVERGENCE * (size + misfit).detach(),
            code=torch.full_like(size, int(Status.RUNNING), dtype=torch.int64),
            steps=torch.zeros_like(size, dtype=torch.int64),
        )

    # `_first_fields`, `_moved_to` and `_learnable` were the first release's names for outside
    # solvers, so they stay.

    def _first_fields(self, y: Tensor, like: Tensor, x0: Tensor | None) -> dict[str, Any]:
        fields = vars(self._first_state(y, like, x0)).items()
        return {name: value for name, value in fields if isinstance(value, Tensor)}

    def _moved_to(self, state: S, x: Tensor) -> S:
        return self.moved_to(state, x)

    def _learnable(self) -> tuple[str, ...]:
        return ()

    # Where the layers of `Unrolled` start, and how they step.

    def _finite_data(self, y: Tensor) -> Tensor:
        y = as_float_tensor(y, "y")
        if can_ask(y):
            require_finite(y, "y")
        return y

    def _first_layer(self, y: Tensor, x0: Tensor | None) -> S:
        return self.init(self._finite_data(y), x0)

    def _next_layer(self, state: Any) -> S:
        return self.step(state)

    def _fused_block(self, state: S, stretch: loop.Stretch) -> loop.Block[S] | None:
        """A stretch of iterations by one op, or None where `step` must make them."""
        return None


def last_state(solver: Solver[S], y: Tensor, x0: Tensor | None = None) -> S:
    """That of a run which only starts another method, so that its faults are not reported."""
    state = solver._start(y, x0)
    return watch(solver, state, loop.blocks(solver, state, None, ()), None, ())[0]


def with_parts(module: M, **parts: nn.Module) -> M:
    """A light copy for one call, with these in place of its children."""
    other = object.__new__(type(module))
    kept = {name: value for name, value in vars(module).items() if name not in parts}
    vars(other).update(kept, _modules=module._modules | parts)
    return other


def with_settings(module: M, **settings: Any) -> M:
    """A copy that shares its tensors and its parts with the module, but for these."""
    shared = (*module.children(), *module.parameters(), *module.buffers())
    copy = deepcopy(module, {id(each): each for each in shared})
    for name, value in settings.items():
        delattr(copy, name)
        setattr(copy, name, value)
    return copy


def _like_unknown(values: Tensor, like: Tensor, name: str) -> Tensor:
    values = as_float_tensor(values, name)
    if values.ndim == 0 or values.shape != like.shape[-values.ndim :]:
        raise ValueError(
            f"{name} must have the unknown's shape {tuple(like.shape)}, not {tuple(values.shape)}"
        )
    if values.is_complex() and not like.is_complex():
        raise ValueError(f"{name} is complex but the problem is real: make y complex too")
    return values.to(like).expand_as(like)
