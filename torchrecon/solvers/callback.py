"""Watching a run."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack

import torch
from torch import Tensor, nn

from torchrecon.solvers.loop import TRACES
from torchrecon.solvers.state import S, State


class Callback:
    """Watches `solve`; override any of the three methods.

    A solver may make a block of iterations between two calls of `update`, and hands over the traces
    of all of them. A plain function of the state works as a callback too, and sees every iterate.

    Attributes:
        every: `update` sees the state at least at each multiple of this iteration.

    Example:
        >>> class Count(tr.Callback):
        ...     seen = 0
        ...     def update(self, state, traces): self.seen += len(traces["residual"])
        >>> count = Count()
        >>> solver = tr.ISTA(tr.Convolution([1.0, 2.0]), max_iter=70, tol=0)
        >>> result = solver.solve(torch.ones(8), callbacks=[count])
        >>> count.seen
        70
    """

    every: int | None = None

    def start(self, solver: nn.Module, state: State, truth: Tensor | None) -> None:
        """Called before the first iteration."""

    def update(self, state: State, traces: Mapping[str, Tensor]) -> None:
        """Called after each block, with traces of shape (iterations in the block, *batch)."""

    def finish(self, state: State) -> None:
        """Called at the end, also after an error or an interrupt."""


class EachIterate(Callback):
    """Calls a function with the state after every iteration."""

    every = 1

    def __init__(self, function: Callable[[State], object]) -> None:
        self.function = function

    def update(self, state: State, traces: Mapping[str, Tensor]) -> None:
        self.function(state)


def watch(
    solver: nn.Module,
    state: S,
    blocks: Iterable[tuple[S, dict[str, Tensor]]],
    truth: Tensor | None,
    callbacks: Sequence[Callback | Callable[[State], object]],
) -> tuple[S, dict[str, Tensor]]:
    """Run through the blocks with the callbacks; return the last state and all traces."""
    watchers = [each if isinstance(each, Callback) else EachIterate(each) for each in callbacks]
    empty = state.misfit.new_empty((0, *state.misfit.shape))
    pieces = {name: [empty] for name in TRACES[: 2 if truth is None else 3]}
    with ExitStack() as ending:
        for watcher in watchers:
            watcher.start(solver, state, truth)
            ending.callback(lambda watcher=watcher: watcher.finish(state))  # type: ignore[misc]
        for state, traces in blocks:
            for name, trace in traces.items():
                pieces[name].append(trace)
            for watcher in watchers:
                watcher.update(state, traces)
    return state, {name: torch.cat(parts) for name, parts in pieces.items()}
