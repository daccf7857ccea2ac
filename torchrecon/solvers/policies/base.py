"""What every policy can do, and how a solver's policies take turns."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, Generic

from torch import Tensor

from torchrecon.solvers.state import S, Status

NEVER = sys.maxsize
# From a state and an iteration to that of the first review after it.
Schedule = Callable[[Any, int], int]


def next_multiple(iteration: int, period: int) -> int:
    return iteration - iteration % period + period


class Policy(Generic[S]):
    """It keeps nothing of a run: what it must remember is in the state."""

    def next_review(self, state: S, iteration: int) -> int:
        """The iteration of its first review after this one."""
        return NEVER

    def review(self, state: S) -> S:
        """The state after its test or adjustment. Only the running problems will keep that."""
        return state

    def conclude(self, state: S, stopped: Tensor) -> S:
        """The state after whatever it does once for the problems that have just stopped."""
        return state

    def salvage(self, before: S) -> S | None:
        """What is left of a run that ran away after this state, if it knows a remedy."""
        return None

    def faults(self, state: S) -> list[str]:
        """What the user should be told of a finished run."""
        return []


def reviewed(policies: Sequence[Policy[Any]], state: S) -> S:
    """The state after each policy that is due, in their order."""
    now = state.iteration
    for policy in policies:
        if policy.next_review(state, now - 1) != now:
            continue
        before = state
        running = state.code == Status.RUNNING
        count = int(running.sum())
        if count == 0:
            break
        state = policy.review(state)
        if count < running.numel():
            state = state.where(running, before)
        if state.code is not before.code:
            stopped = running & (state.code != Status.RUNNING)
            others = [other for other in policies if other is not policy]
            state = concluded(others, state, stopped) if stopped.any() else state
    return state


def concluded(policies: Sequence[Policy[Any]], state: S, stopped: Tensor) -> S:
    """The state after each policy has dealt with the problems that have just stopped."""
    for policy in policies:
        state = policy.conclude(state, stopped)
    return state
