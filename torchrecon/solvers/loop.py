"""The one loop: it owns stopping, traces and the check for divergence.

A run goes in blocks. Within a block, a problem halts once its gap is down to its goal or its
misfit is above its ceiling; between blocks, the loop says why and lets the solver review the run.
Reviews fall on fixed iterations, so the result does not depend on how the run is cut into blocks.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.ops.dispatch import full_precision
from torchrecon.solvers.state import State, Status

if TYPE_CHECKING:
    from torchrecon.solvers.base import Solver

S = TypeVar("S", bound=State)
TRACES = ("residual", "l1", "error")


def blocks(
    solver: "Solver[S]", state: S, truth: Tensor | None, pauses: Sequence[int]
) -> Iterator[tuple[S, dict[str, Tensor]]]:
    """Yield the state and the new traces after each block; one ends at each multiple of a pause."""
    goal = (
        torch.maximum(solver.tol * state.scale, state.floor)
        if solver.tol
        else torch.full_like(state.scale, -1)
    )
    ndim = state.x.ndim - state.code.ndim
    truth_norm = None if truth is None else batch.norm(truth, ndim)
    running = state.code == Status.RUNNING
    latest = _measure(state, truth) if running.ndim else None
    while state.iteration < solver.max_iter and running.any():
        review = solver._next_review(state)
        length = min(
            [
                min(solver.max_iter, review) - state.iteration,
                *(p - state.iteration % p for p in pauses),
            ]
        )
        with full_precision():
            fused = solver._fused_block(state, running, goal, length, truth)
            state, steps, traces = fused or _plain_block(
                solver, state, running, goal, length, truth
            )
        if latest is not None:
            traces = _hold_stopped(traces, steps, latest)
        state = _judge(solver, state, running, goal, steps)
        if state.iteration == review:
            with full_precision():
                before, state = state, solver._review(state)
            if state.x is not before.x:
                traces[:, -1] = torch.where(
                    state.code != before.code, _measure(state, truth), traces[:, -1]
                )
        latest = None if latest is None else traces[:, -1]
        running = state.code == Status.RUNNING
        yield state, _named(traces, truth_norm)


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
    x, misfit, ndim = state.x.detach(), state.misfit.detach(), state.x.ndim - state.code.ndim
    error = torch.zeros_like(misfit) if truth is None else batch.norm(x - truth, ndim)
    return torch.stack([misfit, batch.norm(x, ndim, 1), error])


def _plain_block(
    solver: "Solver[S]", state: S, running: Tensor, goal: Tensor, length: int, truth: Tensor | None
) -> tuple[S, Tensor, Tensor]:
    """A block by the solver's own `step`: the state, each problem's iterations, and the traces."""
    stepped, steps, traces = take_steps(solver, state, running, goal, length, truth)
    made = int(steps.max())
    return replace(stepped, iteration=state.iteration + made), steps, traces[:, :made]


def take_steps(
    solver: "Solver[S]", state: S, running: Tensor, goal: Tensor, length: int, truth: Tensor | None
) -> tuple[S, Tensor, Tensor]:
    """Step the running problems. Off the CPU, nothing here waits for the device."""
    steps, rows = torch.zeros_like(state.steps), []
    for _ in range(length):
        stepped = solver.step(state)
        state = stepped if running.is_cpu and running.all() else stepped.where(running, state)
        steps = steps + running
        rows.append(_measure(state, truth))
        running = running & ~(state.gap <= goal) & (state.misfit <= state.ceiling)
        if running.is_cpu and not running.any():
            break
    return state, steps, torch.stack(rows, 1)


def _hold_stopped(traces: Tensor, steps: Tensor, latest: Tensor) -> Tensor:
    """Repeat each problem's last values from where it stopped."""
    row = batch.per_problem(torch.arange(1, traces.shape[1] + 1, device=steps.device), traces[0])
    return torch.cat([latest[:, None], traces], 1).gather(
        1, torch.minimum(row, steps).expand_as(traces)
    )


def _judge(solver: "Solver[Any]", state: S, running: Tensor, goal: Tensor, steps: Tensor) -> S:
    code = state.code
    reached, diverged = running & (state.gap <= goal), running & ~(state.misfit <= state.ceiling)
    if reached.any():
        at_noise = state.gap > solver.tol * state.scale
        code = code.masked_fill(reached, Status.CONVERGED).masked_fill(
            reached & at_noise, Status.NOISE_LEVEL
        )
    if diverged.any():
        code = code.masked_fill(diverged, Status.DIVERGED)
        message = (
            f"{type(solver).__name__} diverged by iteration {state.iteration}: lower step or dt, "
            "or leave them out"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return replace(state, code=code, steps=state.steps + steps)
