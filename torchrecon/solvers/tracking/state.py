"""What a tracker remembers."""

import os
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor

from torchrecon import _stored
from torchrecon.solvers.state import State

_KIND = "tracker state"
_VERSION = 2
PREDICTORS = ("hold", "newton", "transport")


@dataclass(frozen=True, kw_only=True)
class FrameState(State):
    """The solve of one frame."""

    lam: Tensor
    smoothing: Tensor
    noise: Tensor  # as `Result.noise` has it

    def _noise(self) -> Tensor:
        return self.noise


@dataclass(frozen=True, kw_only=True)
class TrackerState(FrameState):
    """A tracker after some frames: `x` is the latest, and `iteration` counts them.

    Example:
        >>> A = tr.RudinShapiro((64, 64))
        >>> tr.NewtonFlowTracker(A).init(A(tr.problems.moving_disc(1)[0])).save("state.pt")
        >>> tr.TrackerState.load("state.pt").iteration
        1
    """

    previous: Tensor  # the frame before x
    past: Tensor  # the last four measurements, newest first: (*batch, 4, *data shape)
    depth: Tensor  # how many of them belong to this scene
    velocity: Tensor  # (*batch, axes, *shape)
    misses: Tensor  # the recent squared errors of the `PREDICTORS`: (*batch, 3)
    change: Tensor  # how far the last measurement was from the one before

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that every later release opens."""
        contents = {field.name: getattr(self, field.name) for field in fields(self)}
        del contents["settings"], contents["warnings"]
        _stored.save(path, _KIND, _VERSION, contents)

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: Any = "cpu") -> Self:
        """Read what `save` wrote. Build the tracker as before, and go on with `step`."""
        contents = _stored.load(path, _KIND, _VERSION, device)
        contents.setdefault("noise", torch.full_like(contents["misfit"], torch.nan))  # version 1
        return cls(**contents)
