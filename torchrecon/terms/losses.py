"""Losses on the data, each with its gradient by central differences along an operator's columns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon._checks import broadcasts_to
from torchrecon.operators.columns import Columns
from torchrecon.ops import batch
from torchrecon.ops.central import central_difference, entrywise_difference, loss_difference

# Of (prediction, y), with one value a measurement.
LossFunction = Callable[[Tensor, Tensor], Tensor]


def widen(values: Tensor) -> Tensor:
    """In double precision, since a difference of two losses has no digits left in single."""
    return values if values.is_mps else values.to(torch.promote_types(values.dtype, torch.float64))


class Probe(NamedTuple):
    """Where a gradient is taken, and over what width. h and δ have one value a problem."""

    columns: Columns
    x: Tensor
    residual: Tensor
    y: Tensor
    h: Tensor
    delta: Tensor

    def rows(self, values: Tensor) -> Tensor:
        return batch.flatten(values, self.columns.out_ndim)

    def per_row(self, value: Tensor) -> Tensor:
        like = self.rows(self.residual)[..., 0]
        return batch.per_problem(value, like).expand_as(like)

    def gather(self, along: Callable[[Tensor], Tensor]) -> Tensor:
        """A gradient from its parts along each block of columns."""
        parts = [along(block) for _, block in self.columns.blocks()]
        return torch.cat(parts, -1).reshape(self.x.shape).to(self.x.dtype)


def huber(prediction: Tensor, y: Tensor, delta: Tensor) -> Tensor:
    """r²/2δ within ±δ and |r| − δ/2 beyond, for r = prediction − y. With δ = 0 it is |r|."""
    size = (prediction - y).abs()
    inside = torch.minimum(size, delta)
    return size - inside + batch.ratio(inside**2, 2 * delta)


def poisson(prediction: Tensor, y: Tensor, knee: float = 0.01) -> Tensor:
    """p − y − y·log(p/y), and a parabola below knee·y, so that it can be probed there."""
    ratio = prediction / torch.where(y > 0, y, 1)
    inside = ratio.clamp(min=knee)
    below = ratio / inside - 1
    return torch.where(y > 0, y * (ratio - 1 - inside.log() - below + below**2 / 2), prediction)


def _evaluate(loss: LossFunction, prediction: Tensor, y: Tensor) -> Tensor:
    """Call a loss on tensors of one shape, and check what it returns."""
    prediction, y = torch.broadcast_tensors(prediction, y)
    values = torch.as_tensor(loss(prediction, y))
    if values.shape != y.shape or values.is_complex():
        raise ValueError(
            f"loss must return one real value a measurement, of shape {tuple(y.shape)}, not "
            f"{values.dtype} of shape {tuple(values.shape)}: leave out the sum"
        )
    return values


def _gradient_of(loss: LossFunction, probe: Probe) -> Tensor:
    y, h = widen(probe.y), widen(probe.per_row(probe.h))
    prediction = probe.rows(widen(probe.columns(probe.x)))

    def shaped(trials: Tensor) -> Tensor:
        return _evaluate(loss, trials.reshape(-1, *y.shape), y).reshape(trials.shape)

    def along(block: Tensor) -> Tensor:
        slope = loss_difference(shaped, block, prediction, h)
        if not probe.x.is_complex():
            return slope
        return slope + 1j * loss_difference(shaped, 1j * block, prediction, h)

    return probe.gather(along)


class Loss:
    """F(x) = Σ loss(Ax, y)."""

    is_curved = False  # whether its curvature is unknown beforehand
    has_delta = False

    def gradient(self, probe: Probe) -> Tensor:
        """(F(x + h·eᵢ) − F(x − h·eᵢ)) / 2h for every i."""
        raise NotImplementedError

    def check(self, y: Tensor, has_negative_entry: Tensor) -> None:
        """Refuse data or an operator that it cannot take."""

    def typical_prediction(self, y: Tensor, ndim: int) -> Tensor:
        return batch.flatten(y.detach().abs(), ndim).mean(-1)

    def lam(self, mass: Tensor, energy: Tensor, peak: Tensor) -> Tensor:
        """A default λ, from a column's ℓ1 norm and squared norm, and the first gradient's peak."""
        raise NotImplementedError


class Squared(Loss):
    def gradient(self, probe: Probe) -> Tensor:
        return probe.columns.adjoint(probe.residual)  # every term with h in it cancels


class Absolute(Loss):
    def gradient(self, probe: Probe) -> Tensor:
        h, delta = probe.per_row(probe.h), probe.per_row(probe.delta)
        if probe.residual.is_complex():
            return _gradient_of(partial(huber, delta=batch.per_problem(delta, probe.y)), probe)
        residual = probe.rows(probe.residual)
        return probe.gather(lambda block: central_difference(block, residual, h, delta))

    def lam(self, mass: Tensor, energy: Tensor, peak: Tensor) -> Tensor:
        # Residual signs that are pure chance pull on a column with its norm.
        return torch.minimum(energy.sqrt(), mass / 2)


class Huber(Absolute):
    has_delta = True


@dataclass
class Poisson(Loss):
    background: Tensor | float = 0.0
    is_curved = True

    def gradient(self, probe: Probe) -> Tensor:
        rates = probe.rows(widen(probe.columns(probe.x)) + self.background)
        y, h = probe.rows(widen(probe.y)), widen(probe.per_row(probe.h))
        return probe.gather(lambda block: entrywise_difference(poisson, block, rates, y, h))

    def check(self, y: Tensor, has_negative_entry: Tensor) -> None:
        if y.is_complex() or (y < 0).any() or has_negative_entry:
            raise ValueError(
                "the Poisson loss needs counts y ≥ 0 and an operator with no negative entry: use "
                "another loss"
            )
        if isinstance(self.background, Tensor) and not broadcasts_to(self.background, y):
            raise ValueError(
                f"background must broadcast to y's shape {tuple(y.shape)}: for one value a "
                "problem, add an axis of 1 for each of a problem's axes"
            )

    def lam(self, mass: Tensor, energy: Tensor, peak: Tensor) -> Tensor:
        return 1e-3 * mass


@dataclass
class Function(Loss):
    function: LossFunction
    is_curved = True

    def gradient(self, probe: Probe) -> Tensor:
        return _gradient_of(self.function, probe)

    def typical_prediction(self, y: Tensor, ndim: int) -> Tensor:
        """The least constant ±s that gains most of what any such constant gains."""
        dtype, y = y.real.dtype, widen(y.detach())
        start = _evaluate(self.function, torch.zeros_like(y), y)
        if not start.isfinite().all():
            raise ValueError(
                "loss is not finite at a prediction of 0, where the solver starts: add a small "
                "offset inside it"
            )
        sizes, gains = torch.logspace(-50, 50, 101, 2, dtype=start.dtype, device=y.device), []
        for size in sizes:
            level = size * torch.ones_like(y)
            above, below = (_evaluate(self.function, each, y) for each in (level, -level))
            least = torch.minimum(above.nan_to_num(torch.inf), below.nan_to_num(torch.inf))
            gains.append(batch.flatten((start - least).relu(), ndim).sum(-1))
        gain = torch.stack(gains, -1)
        return sizes[(gain >= 0.8 * gain.amax(-1, keepdim=True)).byte().argmax(-1)].to(dtype)

    def lam(self, mass: Tensor, energy: Tensor, peak: Tensor) -> Tensor:
        return 1e-3 * peak


NAMED: dict[str, type[Loss]] = {"l2": Squared, "l1": Absolute, "huber": Huber, "poisson": Poisson}
