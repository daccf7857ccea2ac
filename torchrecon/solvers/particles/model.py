"""The exact model of the data, Newton's method on it, and the gradients of its optimum.

The fit of a tile reads the kernel from a table and ends within the noise. A gradient needs the
optimum itself, of a model that is smooth in the kernel. Each product with the Hessian costs two
convolutions, so the time is linear in the size.
"""

import itertools
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon.operators.rendering import Renderer
from torchrecon.ops import batch
from torchrecon.ops.interpolation import outer
from torchrecon.ops.krylov import conjugate_gradient
from torchrecon.ops.linear import implicit_change
from torchrecon.solvers.particles.spikes import Spikes

_NEWTON_STEPS = 12
# The most steps of conjugate gradients: for a Newton step, and for a gradient.
_CG_STEPS = 60
_GRADIENT_STEPS = 2000
# A fit ends within this many standard errors of the optimum.
_ACCURACY = {torch.float32: 0.1, torch.float64: 1e-7}
# The share of the gradient that a Newton step may leave.
_FORCING = 0.03
# One step moves a spike by at most so many widths, and an amplitude by this share of itself.
_LONGEST_MOVE = 0.25
_LARGEST_CHANGE = 0.5


class Fit(NamedTuple):
    spikes: Spikes
    background: Tensor  # (*batch)


class Model(NamedTuple):
    """y ≈ weights · render(spikes) + flat · background."""

    render: Renderer
    y: Tensor
    weights: Tensor
    flat: Tensor  # the image of a background of 1, which is 0 if none is fitted
    low: Tensor  # the bounds of a position, one an axis
    high: Tensor
    norms: Tensor  # (*batch): of the image of a unit spike
    widths: Tensor  # (*batch, axes)

    @property
    def ndim(self) -> int:
        return len(self.low)

    def residual(self, fit: Fit) -> Tensor:
        level = batch.per_problem(fit.background, self.y)
        return self.weights * self.render(*fit.spikes) + self.flat * level - self.y

    def misfit(self, fit: Fit) -> Tensor:
        return batch.norm(self.residual(fit), self.ndim)


class Linearized:
    """The model near a fit.

    The unknowns of a problem are one vector: each spike's amplitude and position, and then the
    background. Each is in units that change the image by a norm of about 1.
    """

    def __init__(self, model: Model, fit: Fit, may_move: bool = True) -> None:
        self.model = model
        self.fit = fit
        positions, amplitudes = fit.spikes
        ndim = model.ndim
        self.cells = model.render.cells(positions)
        self.lines = [
            [model.render.line(positions, axis, order) for order in range(3)]
            for axis in range(ndim)
        ]
        is_free = (positions > model.low) & (positions < model.high) & may_move
        per_amplitude = (amplitudes != 0) / model.norms.unsqueeze(-1)
        # For a position these are the units of amplitude × position.
        per_move = is_free * 2**0.5 * model.widths.unsqueeze(-2) * per_amplitude[..., None]
        self.units = torch.cat([per_amplitude[..., None], per_move], -1)
        flat_norm = batch.norm(model.flat.detach().expand_as(model.y), ndim)
        self.background_unit = batch.ratio(torch.ones_like(flat_norm), flat_norm)
        slopes = [self._derivative()] + [self._derivative(axis) for axis in range(ndim)]
        self.slopes = torch.stack(slopes, -2) * self.units[..., None]

    def _derivative(self, *axes: int) -> Tensor:
        """Of the weights of the cells near each spike, by its position along these axes."""
        return outer([line[axes.count(axis)] for axis, line in enumerate(self.lines)])

    def _split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        return vector[..., :-1].reshape(self.units.shape), vector[..., -1]

    def image(self, vector: Tensor) -> Tensor:
        """J times the vector."""
        model = self.model
        of_spikes, of_background = self._split(vector)
        values = (of_spikes[..., None] * self.slopes).sum(-2)
        level = batch.per_problem(of_background * self.background_unit, model.y)
        return model.weights * model.render.image(self.cells, values) + model.flat * level

    def _near(self, image: Tensor) -> Tensor:
        return self.model.render.correlation(self.cells, self.model.weights * image)

    def gradient(self, image: Tensor) -> Tensor:
        """Jᵀ times the image."""
        of_spikes = (self.slopes * self._near(image)[..., None, :]).sum(-1)
        of_background = batch.dot(self.model.flat.expand_as(image), image, self.model.ndim)
        return torch.cat(
            [of_spikes.flatten(-2), (of_background * self.background_unit)[..., None]], -1
        )

    def curvature(self, residual: Tensor) -> Tensor:
        """What the residual adds to the Hessian: a small matrix for each spike."""
        near = self._near(residual)
        size = self.model.ndim + 1
        blocks = near.new_zeros(*near.shape[:-1], size, size)
        for i, j in itertools.product(range(size), repeat=2):
            if axes := [k - 1 for k in (i, j) if k > 0]:
                blocks[..., i, j] = (self._derivative(*axes) * near).sum(-1)
        per_amplitude = batch.ratio(
            torch.ones_like(blocks), self.fit.spikes.amplitudes[..., None, None]
        )
        return blocks * per_amplitude * self.units[..., :, None] * self.units[..., None, :]

    def solve(self, curvature: Tensor, target: Tensor, steps: int, tol: float) -> Tensor:
        """(JᵀJ + curvature)⁻¹ times the target."""

        def apply(vector: Tensor) -> Tensor:
            curved = (curvature * self._split(vector)[0][..., None, :]).sum(-1).flatten(-2)
            return self.gradient(self.image(vector)) + torch.nn.functional.pad(curved, (0, 1))

        size = batch.norm(target, 1, torch.inf)[..., None]  # so that no square overflows
        return size * conjugate_gradient(apply, batch.ratio(target, size), 1, steps, tol)

    def change(self, vector: Tensor) -> Fit:
        """What the vector adds to the fit."""
        of_spikes, of_background = self._split(vector)
        of_amplitudes, moments = (of_spikes * self.units).split([1, self.model.ndim], -1)
        moves = batch.ratio(moments, self.fit.spikes.amplitudes[..., None])
        return Fit(Spikes(moves, of_amplitudes[..., 0]), of_background * self.background_unit)


def _stepped(model: Model, fit: Fit, change: Fit) -> Fit:
    """With a change that is kept short, so that no sign flips."""
    positions, amplitudes = fit.spikes
    longest = _LONGEST_MOVE * model.widths.unsqueeze(-2)
    largest = _LARGEST_CHANGE * amplitudes.abs()
    positions = positions + change.spikes.positions.clamp(-longest, longest)
    amplitudes = amplitudes + change.spikes.amplitudes.clamp(-largest, largest)
    spikes = Spikes(positions.clamp(model.low, model.high), amplitudes)
    return Fit(spikes, fit.background + change.background)


def _mixed(condition: Tensor, fit: Fit, other: Fit) -> Fit:
    def where(mine: Tensor, theirs: Tensor) -> Tensor:
        return torch.where(batch.per_problem(condition, mine), mine, theirs)

    spikes = Spikes(*map(where, fit.spikes, other.spikes))
    return Fit(spikes, where(fit.background, other.background))


def with_best_background(model: Model, fit: Fit) -> Fit:
    """By least squares jointly with the amplitudes. One that would change its sign becomes 0."""
    local = Linearized(model, fit, may_move=False)
    residual = model.residual(fit)
    step = local.solve(local.curvature(residual), -local.gradient(residual), _CG_STEPS, _FORCING**2)
    change = local.change(step)
    positions, before = fit.spikes
    amplitudes = before + change.spikes.amplitudes
    spikes = Spikes(positions, amplitudes * (amplitudes.sign() == before.sign()))
    return Fit(spikes, fit.background + change.background)


def at_optimum(model: Model, fit: Fit) -> Fit:
    """By Newton's method, as far as the precision allows."""
    size = batch.norm(model.y, model.ndim)
    rounding = torch.finfo(size.dtype).eps
    residual = model.residual(fit)
    count = (fit.spikes.amplitudes != 0).sum(-1) + 1
    noise = residual.square().flatten(-model.ndim).mean(-1).sqrt()
    goal = _ACCURACY[size.dtype] * noise * count**0.5 + 20 * rounding * size
    share = torch.ones_like(size)  # of a whole step, and 0 once a problem is done
    for _ in range(_NEWTON_STEPS):
        local = Linearized(model, fit)
        descent = -local.gradient(residual)
        share = share * (batch.norm(descent, 1) > goal)
        if not share.any():
            break
        step = local.solve(
            local.curvature(residual), share[..., None] * descent, _CG_STEPS, _FORCING
        )
        trial = _stepped(model, fit, local.change(step))
        left = model.residual(trial)
        limit = batch.norm(residual, model.ndim) + 4 * rounding * size
        is_better = batch.norm(left, model.ndim) <= limit
        fit = _mixed(is_better, trial, fit)
        residual = torch.where(batch.per_problem(is_better, left), left, residual)
        share = torch.where(is_better, share, share / 4 * (share > 0.1))
    return fit


def with_gradients(model: Model, fit: Fit) -> Fit:
    """The optimum, made differentiable in y, the kernel and the weights.

    There Jᵀr = 0, so it moves by −H⁻¹·d(Jᵀr). The graph holds one evaluation of that.
    """
    local = Linearized(model, fit)
    residual = model.residual(fit)
    with torch.no_grad():
        curvature = local.curvature(residual)
    tol = torch.finfo(residual.dtype).eps ** 0.6
    solve = partial(local.solve, curvature, steps=_GRADIENT_STEPS, tol=tol)
    vector = implicit_change(local.gradient(residual), solve)
    change = local.change(vector)
    spikes = Spikes(*map(torch.add, fit.spikes, change.spikes))
    return Fit(spikes, fit.background + change.background)
