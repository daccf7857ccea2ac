"""The one loop: it owns stopping, traces and the check for divergence.

A run goes in blocks. Within a block, a problem halts once its gap is down to its goal or its
misfit is above its ceiling; between blocks, the loop says why and lets the solver review the run.
Reviews fall on fixed iterations, so the result does not depend on how the run is cut into blocks.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, Protocol

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.ops import batch
from torchrecon.ops.dispatch import stretch_of_a_run
from torchrecon.solvers.policies.base import Policy, concluded, next_multiple
from torchrecon.solvers.state import S, State, Status, warned

TRACES = ("residual", "l1", "error")


class Stretch(NamedTuple):
    """The iterations that the loop asks for next."""

    running: Tensor  # the problems that take part
    goal: Tensor  # the gap at which each halts
    length: int
    truth: Tensor | None


class Block(NamedTuple, Generic[S]):
    """What came of them."""

    state: S
    steps: Tensor  # each problem's iterations
    traces: Tensor  # (3, iterations, *batch), in the order of `TRACES`


class Method(Protocol):
    """What the loop needs of a `Solver`."""

    max_iter: int
    tol: float

    @property
    def _policies(self) -> Sequence[Policy[Any]]: ...
    @property
    def _runs_on_defaults(self) -> bool: ...
    def step(self, state: Any) -> Any: ...
    def next_review(self, state: Any) -> int: ...
    def review(self, state: Any) -> Any: ...
    def _fused_block(self, state: Any, stretch: Stretch) -> Block[Any] | None: ...


def blocks(
    solver: Method, state: S, truth: Tensor | None, pauses: Sequence[int]
) -> Iterator[tuple[S, dict[str, Tensor]]]:
    """Yield the state and the new traces after each block; one ends at each multiple of a pause."""
    truth_norm = None if truth is None else batch.norm(truth, state.x.ndim - state.code.ndim)
    running = state.code == Status.RUNNING
    latest = _measure(state, truth) if running.ndim else None
    while state.iteration < solver.max_iter and running.any():
        before = state
        review = solver.next_review(state)
        goal = _goal(solver, state)
        ends = (next_multiple(state.iteration, pause) for pause in pauses)
        length = min(solver.max_iter, review, *ends) - state.iteration
        stretch = Stretch(running, goal, length, truth)
        with stretch_of_a_run():
            block = solver._fused_block(state, stretch) or by_steps(solver.step, state, stretch)
            stepped, steps, traces = block
            state = replace(stepped, steps=stepped.steps + steps)
            state = _stop_converged(solver, _stop_diverged(solver, state, before), goal)
            if state.iteration == review:
                state = solver.review(state)
                state = _stop_converged(solver, state, _goal(solver, state))
        if latest is not None:
            traces = _hold_stopped(traces, steps, latest)
        if state.x is not stepped.x:
            traces[:, -1] = torch.where(running, _measure(state, truth), traces[:, -1])
        latest = None if latest is None else traces[:, -1]
        running = state.code == Status.RUNNING
        yield state, _named(traces, truth_norm)


def _goal(solver: Method, state: State) -> Tensor:
    """The gap at which each problem stops."""
    if not solver.tol:
        return torch.full_like(state.scale, -torch.inf)
    return torch.maximum(solver.tol * state.scale, state.floor)


def traces_of(state: State, truth: Tensor | None) -> dict[str, Tensor]:
    """The traces of one iteration."""
    truth_norm = None if truth is None else batch.norm(truth, state.x.ndim - state.code.ndim)
    return _named(_measure(state, truth)[:, None], truth_norm)


def _named(traces: Tensor, truth_norm: Tensor | None) -> dict[str, Tensor]:
    named = {"residual": traces[0], "l1": traces[1]}
    if truth_norm is not None:
        named["error"] = traces[2] / torch.where(truth_norm > 0, truth_norm, 1)
    return named


def _measure(state: State, truth: Tensor | None) -> Tensor:
    """‖Ax − y‖₂, ‖x‖₁ and ‖x − truth‖₂, of shape (3, *batch)."""
    x = state.x.detach()
    misfit = state.misfit.detach()
    ndim = state.x.ndim - state.code.ndim
    error = torch.zeros_like(misfit) if truth is None else batch.norm(x - truth, ndim)
    return torch.stack([misfit, batch.norm(x, ndim, 1), error])


def by_steps(step: Callable[[S], S], state: S, stretch: Stretch) -> Block[S]:
    """A block of single steps."""
    stepped, steps, traces = take_steps(step, state, stretch)
    made = int(steps.max())
    return Block(replace(stepped, iteration=state.iteration + made), steps, traces[:, :made])


def take_steps(step: Callable[[S], S], state: S, stretch: Stretch) -> Block[S]:
    """Step the running problems. Off the CPU, nothing here waits for the device."""
    running, goal, length, truth = stretch
    steps = torch.zeros_like(state.steps)
    rows = []
    for _ in range(length):
        stepped = step(state)
        state = stepped if running.is_cpu and running.all() else stepped.where(running, state)
        steps = steps + running
        rows.append(_measure(state, truth))
        running = running & ~(state.gap <= goal) & (state.misfit <= state.ceiling)
        if running.is_cpu and not running.any():
            break
    return Block(state, steps, torch.stack(rows, 1))


def _hold_stopped(traces: Tensor, steps: Tensor, latest: Tensor) -> Tensor:
    """Repeat each problem's last values from where it stopped."""
    row = batch.per_problem(torch.arange(1, traces.shape[1] + 1, device=steps.device), traces[0])
    return torch.cat([latest[:, None], traces], 1).gather(
        1, torch.minimum(row, steps).expand_as(traces)
    )


def _stop_converged(solver: Method, state: S, goal: Tensor) -> S:
    reached = (state.code == Status.RUNNING) & (state.gap <= goal)
    if not reached.any():
        return state
    code = torch.where(state.gap > solver.tol * state.scale, Status.NOISE_LEVEL, Status.CONVERGED)
    state = replace(state, code=torch.where(reached, code, state.code))
    return concluded(solver._policies, state, reached)


def _stop_diverged(solver: Method, state: S, before: S) -> S:
    """A run on defaults has nothing for the user to lower, so it falls back and has stalled."""
    diverged = (state.code == Status.RUNNING) & ~(state.misfit <= state.ceiling)
    if not diverged.any():
        return state
    if solver._runs_on_defaults:
        remedies = (policy.salvage(before) for policy in solver._policies)
        stalled = replace(before, code=torch.full_like(before.code, Status.STALLED))
        salvaged = next(filter(None, remedies), stalled)
        salvaged = replace(salvaged, iteration=state.iteration, steps=state.steps)
        return salvaged.where(diverged, state)
    message = (
        f"{type(solver).__name__} diverged by iteration {state.iteration}: lower step or dt, "
        "or leave them out"
    )
    state = warned(state, message, RuntimeWarning)
    return replace(state, code=state.code.masked_fill(diverged, Status.DIVERGED))
