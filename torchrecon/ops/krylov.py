"""Matrix-free solvers for symmetric systems, on batches in which each problem stops on its own."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask, to_host

Map = Callable[[Tensor], Tensor]

_LANCZOS_STEPS = 24
_LEAST_GAIN = 0.003


class Search(NamedTuple):
    """Conjugate gradients after some steps."""

    x: Tensor
    residual: Tensor
    direction: Tensor
    energy: Tensor  # ‖residual‖²

    @classmethod
    def start(cls, target: Tensor, ndim: int) -> "Search":
        return cls(torch.zeros_like(target), target, target, batch.dot(target, target, ndim))

    def advance(self, apply: Map, gain: Tensor, extra: Tensor | float = 0) -> "Search":
        """One step, with its length times `gain` and `extra` added to β."""
        image, ndim = apply(self.direction), self.x.ndim - self.energy.ndim
        length = batch.per_problem(
            gain * batch.ratio(self.energy, batch.dot(self.direction, image, ndim)), image
        )
        residual = self.residual.addcmul(length, image, value=-1)
        energy = batch.dot(residual, residual, ndim)
        beta = batch.per_problem(gain.sign() * batch.ratio(energy, self.energy) + extra, image)
        return Search(
            self.x.addcmul(length, self.direction),
            residual,
            residual.addcmul(beta, self.direction),
            energy,
        )


def conjugate_gradient(apply: Map, target: Tensor, ndim: int, steps: int, tol: float) -> Tensor:
    """Solve apply(x) = target from x = 0, for a positive map, to a residual of tol · ‖target‖."""
    search = Search.start(target, ndim)
    least = tol**2 * search.energy
    for step in range(steps):
        running = search.energy > least
        if can_ask(running, step) and not running.any():
            break
        search = search.advance(apply, running.to(least))
    return search.x


def preconditioned_conjugate_gradient(
    apply: Map, guess: Map, target: Tensor, start: Tensor | None, ndim: int, steps: int, tol: float
) -> Tensor:
    """The same from a start, where `guess` is a positive map that is about the inverse."""
    x = torch.zeros_like(target) if start is None else start
    residual = target if start is None else target - apply(start)
    # The second bound keeps an offset of x, which swells the target, from ending the solve at once.
    least = (tol * batch.norm(target, ndim)).minimum(_LEAST_GAIN * batch.norm(residual, ndim))
    direction = torch.zeros_like(target)
    energy = torch.zeros_like(least)
    for step in range(steps):
        running = batch.norm(residual, ndim) > least
        if can_ask(running, step) and not running.any():
            break
        better = guess(residual)
        before = energy
        energy = batch.dot(residual, better, ndim)
        direction = better + _times(batch.ratio(energy, before), direction, direction)
        image = apply(direction)
        length = running * batch.ratio(energy, batch.dot(direction, image, ndim))
        x = x + _times(length, direction, x)
        residual = residual - _times(length, image, image)
    return x


def largest_eigenvalue(apply: Map, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Of a positive map on problems of a shape, from below, by Lanczos iterations."""
    ndim = len(shape)
    # A chirp holds every frequency and needs no random state.
    count = torch.arange(1, math.prod(shape) + 1, dtype=torch.float64)
    chirp = (count * count * 0.6180339887498949 % 1 - 0.4).reshape(shape)
    vector = (chirp / chirp.norm()).to(like.dtype).to(like.device)
    last = torch.zeros_like(vector)
    coupling = like.real.new_zeros(())
    diagonal = []
    couplings = []
    for _ in range(min(_LANCZOS_STEPS, math.prod(shape))):
        image = apply(vector)
        diagonal.append(batch.dot(vector, image, ndim))
        image = image - _times(diagonal[-1], vector, image) - _times(coupling, last, image)
        # Measured in units of the first entry, so that squares stay within float32.
        unit = diagonal[0].detach()
        coupling = unit * batch.norm(batch.ratio(image, batch.per_problem(unit, image)), ndim)
        coupling = torch.where(coupling > 1e-4 * unit, coupling, 0)
        last = vector
        vector = batch.ratio(image, batch.per_problem(coupling, image))
        couplings.append(coupling)
    beside = torch.diag_embed(torch.stack(couplings, -1)[..., :-1], -1)
    matrix = torch.diag_embed(torch.stack(diagonal, -1)) + beside + beside.mT
    # MPS has no eigenvalues, and CUDA would wait for them anyway.
    return torch.linalg.eigvalsh(to_host(matrix))[..., -1].clamp(min=0).to(matrix.device)


def _times(number: Tensor, vector: Tensor, like: Tensor) -> Tensor:
    return batch.per_problem(number, like) * vector


def minimal_residual(apply: Map, target: Tensor, ndim: int, steps: int, tol: float) -> Tensor:
    """The same for a symmetric map that may be indefinite, by Paige and Saunders' MINRES."""

    def times(number: Tensor, vector: Tensor) -> Tensor:
        return batch.per_problem(number, vector) * vector

    left = batch.norm(target, ndim)
    least, zero, x = tol * left, torch.zeros_like(left), torch.zeros_like(target)
    vector, last, coupling = times(batch.ratio(zero + 1, left), target), x, zero
    # The last two Givens rotations, as (cosine, sine), and the last two directions.
    near, far, way, older = (zero + 1, zero), (zero + 1, zero), x, x
    for step in range(steps):
        running = left.abs() > least
        if can_ask(running, step) and not running.any():
            break
        image = apply(vector)
        diagonal = batch.dot(vector, image, ndim)
        image = image - times(diagonal, vector) - times(coupling, last)
        below, above = batch.norm(image, ndim), far[0] * coupling
        pivot = near[0] * diagonal - near[1] * above
        inverse = batch.ratio(zero + 1, torch.hypot(pivot, below))
        new = (
            vector
            - times(near[0] * above + near[1] * diagonal, way)
            - times(far[1] * coupling, older)
        )
        way, older, near, far = times(inverse, new), way, (pivot * inverse, below * inverse), near
        x = x + times(running * near[0] * left, way)
        left = torch.where(running, -near[1] * left, left)
        vector, last, coupling = times(batch.ratio(zero + 1, below), image), vector, below
    return x
