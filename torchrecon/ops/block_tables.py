"""What a fused block reads and writes, in the orders that its caller and its kernel share."""

from typing import NamedTuple

from torch import Tensor


class Fields(NamedTuple):
    """The arrays that an iteration changes."""

    x: Tensor
    previous: Tensor
    residual: Tensor
    previous_residual: Tensor
    excess: Tensor | None


class Inputs(NamedTuple):
    """Those that it only reads."""

    y: Tensor
    mask: Tensor | None  # the weights on Ax, which broadcast against y
    truth: Tensor | None


class Numbers(NamedTuple):
    """One of each a problem."""

    step: Tensor
    threshold: Tensor
    dt: Tensor | None
    momentum: Tensor | None
    age: Tensor | None
    goal: Tensor | None  # the misfit at which it halts
    ceiling: Tensor  # and that above which it halts too
    misfit: Tensor
