"""Matrix-free solvers for symmetric systems, on batches in which each problem stops on its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask

Map = Callable[[Tensor], Tensor]


def conjugate_gradient(
    apply: Map, target: Tensor, ndim: int, steps: int, tol: float, precondition: Map | None = None
) -> Tensor:
    """Solve apply(x) = target from x = 0, for a positive map, to a residual of tol · ‖target‖."""
    x, residual = torch.zeros_like(target), target
    direction = precondition(residual) if precondition else residual
    energy = batch.dot(residual, direction, ndim)
    least = tol**2 * energy
    for step in range(steps):
        running = energy > least
        if can_ask(running, step) and not running.any():
            break
        image = apply(direction)
        length = batch.per_problem(
            running * batch.ratio(energy, batch.dot(direction, image, ndim)), x
        )
        x, residual = x.addcmul(length, direction), residual.addcmul(length, image, value=-1)
        steepest = precondition(residual) if precondition else residual
        energy, before = batch.dot(residual, steepest, ndim), energy
        direction = steepest.addcmul(
            batch.per_problem(running * batch.ratio(energy, before), x), direction
        )
    return x
