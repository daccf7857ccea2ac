"""Following the point masses of the PDE paper (Mao, Dong and Osher, section 3.1) off the grid."""

from dataclasses import dataclass
from typing import Any, NoReturn, Self

import torch
from torch import Tensor

from torchrecon._module import tensors_of
from torchrecon._records import replace
from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.dispatch import is_traced
from torchrecon.ops.interpolation import on_grid
from torchrecon.solvers import noise as noises
from torchrecon.solvers.base import Solver, last_state
from torchrecon.solvers.bregman import PDEFPCBregman
from torchrecon.solvers.particles import start
from torchrecon.solvers.particles.model import (
    Fit,
    Model,
    at_optimum,
    with_best_background,
    with_gradients,
)
from torchrecon.solvers.particles.spikes import Spikes, padded, strongest_first
from torchrecon.solvers.particles.sweep import Part, swept
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.problem import Noise, Problem
from torchrecon.solvers.state import State, Status, of_problems

# The iterations on the grid that give the first spikes.
_GRID_STEPS = 200
# The fit follows the data no closer than this share of the model's error.
_LEAST_NOISE = 0.1
# An estimate of the noise has settled once it changes by less than this share.
_SETTLED = 0.05
# A fit may leave this much more than the noise that was given.
_NOISE_MARGIN = 1.2
# A fit with more unknowns than this share of the measurements is not sparse.
_CROWDED = 0.5
# Nor are more than a few spikes whose areas cover the frame so many times.
_FEW = 8
_MOST_COVER = 1.5


@dataclass(frozen=True, kw_only=True)
class ParticleState(State):
    """Its x has the spikes drawn on the grid, and its residual is that of the spikes themselves."""

    problem: Problem
    positions: Tensor
    amplitudes: Tensor
    background: Tensor
    model: Model
    parts: list[Part]
    is_settled: Tensor  # whether the last step changed neither the count nor the noise

    @property
    def fit(self) -> Fit:
        return Fit(Spikes(self.positions, self.amplitudes), self.background)

    @property
    def model_error(self) -> Tensor:
        """The norm by which the model may miss y."""
        shares = start.of_each_problem(self.parts, [[p.error] for p in self.parts], self.misfit)
        level = self.model.flat * batch.per_problem(self.background, self.y)
        return shares[..., 0] * batch.norm(self.model.y - level, self.model.ndim)

    def where(self, condition: Tensor, other: Self) -> Self:
        length = max(self.amplitudes.shape[-1], other.amplitudes.shape[-1])
        mine, theirs = (replace(s, **padded(s.fit.spikes, length)._asdict()) for s in (self, other))
        return State.where(mine, condition, theirs)  # type: ignore[return-value]


def _at(state: ParticleState, fit: Fit, model: Model) -> ParticleState:
    residual = model.residual(fit)
    shape = state.x.shape[-model.ndim :]
    positions, amplitudes = fit.spikes
    if not state.problem.structure.is_circular:
        is_inside = (positions > -1) & (positions < positions.new_tensor(shape))
        amplitudes = amplitudes * is_inside.all(-1)
    return replace(
        state,
        x=on_grid(positions, amplitudes, shape),
        residual=residual,
        misfit=batch.norm(residual.detach(), model.ndim),
        positions=fit.spikes.positions,
        amplitudes=fit.spikes.amplitudes,
        background=fit.background,
    )


def _unknowns(state: ParticleState) -> Tensor:
    return (state.model.ndim + 1) * (state.amplitudes != 0).sum(-1)


def _is_crowded(state: ParticleState) -> Tensor:
    return _unknowns(state) > _CROWDED * state.problem.measurements


def _is_a_carpet(state: ParticleState) -> Tensor:
    """Whether the spikes lie so densely that they could stand for any smooth background."""
    count = (state.amplitudes != 0).sum(-1)
    area = (2 * torch.pi**0.5 * state.model.widths).prod(-1)
    return (count > _FEW) & (count * area > _MOST_COVER * state.problem.unknowns)


def _assumed_noise(state: ParticleState) -> Tensor:
    least = _LEAST_NOISE * state.model_error / state.problem.measurements**0.5
    noise = state.problem.noise.maximum(least.nan_to_num(0))
    return noise.where(noise > 0, 1)


def _status(state: ParticleState) -> Tensor:
    """Of a problem that has ended."""
    problem = state.problem
    is_noise = noises.is_white(problem, state.residual)
    if problem.is_noise_given:
        is_noise = state.misfit <= torch.hypot(
            _NOISE_MARGIN * problem.noise_norm, state.model_error
        )
    code = torch.where(is_noise, Status.NOISE_LEVEL, Status.STALLED)
    code = code.masked_fill(state.misfit <= state.model_error, Status.CONVERGED)
    return code.masked_fill(_is_crowded(state) | _is_a_carpet(state), Status.STALLED)


class _Stopping(Policy[ParticleState]):
    """Ends a problem once a step has left it as it was."""

    def next_review(self, state: ParticleState, iteration: int) -> int:
        return iteration + 1

    def review(self, state: ParticleState) -> ParticleState:
        has_ended = state.is_settled | _is_crowded(state)
        return replace(state, code=_status(state).where(has_ended, state.code))

    def faults(self, state: ParticleState) -> list[str]:
        is_stalled = state.code == Status.STALLED
        if not is_stalled.any():
            return []
        return [
            f"few spikes do not explain the data{of_problems(is_stalled)} down to white noise: "
            "check the kernel, pass background=True if y has an offset, or raise tol to the "
            "share by which the kernel may be wrong"
        ]


class ParticleFlow(Solver[ParticleState]):
    """Find spikes off the grid: minimise ‖y − Σ aₖ·kernel(· − pₖ) − b‖² + 3σ²·ln(4n)·K.

    Here K is the count of spikes, σ the noise and n the count of measurements. The first spikes are
    the peaks of up to 200 iterations of `PDEFPCBregman`. An iteration moves them all by
    Gauss–Newton steps, drops, adds and splits spikes while the objective falls, and estimates σ
    again. A problem stops when that changes nothing. y is (*batch, *data shape).

    `locate` returns the spikes, and a call draws them on the grid, each shared among its nearest
    cells. Both have the gradients of the exact optimum in y and in the kernel, for a fixed count.
    So have `positions`, `amplitudes`, `background` and `residual` in the state from `solve`.

    Args:
        operator: A real `Convolution`, alone or under a `Mask`.
        nonneg: Find only positive spikes.
        noise: The noise's standard deviation. By default it is found.
        background: Also fit a constant b.
        tol: The share by which the kernel may be wrong, 1e-3 by default. No spike is added to mend
            less than that share of the light around it. The error of interpolating the kernel
            counts too, which for one with a jump is 3%.

    Example:
        >>> A = tr.Convolution(tr.gaussian_kernel(2.0))
        >>> y = A.render(torch.tensor([[10.3], [14.6]]), torch.tensor([2.0, 1.0]), shape=30)
        >>> tr.ParticleFlow(A).locate(y).positions.flatten().round(decimals=2)
        tensor([10.3000, 14.6000])
    """

    noise: Noise
    _default_max_iter = 50
    _default_tol = 1e-3

    def __init__(
        self,
        operator: Operator,
        *,
        nonneg: bool = False,
        noise: Noise = None,
        background: bool = False,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> None:
        super().__init__(operator, max_iter=max_iter, tol=tol)
        start.blur_of(self.operator)
        self._keep("noise", noise, or_zero=True)
        self.nonneg = bool(nonneg)
        self.background = bool(background)

    @torch.no_grad()
    def init(self, y: Tensor, x0: Tensor | None = None) -> ParticleState:
        problem = self._problem(y)
        first = self._first_state(problem.y, problem.correlation, x0)
        parts = start.parts_of(problem, self.tol)
        model = start.model_of(problem, parts, self.background, is_final=False)
        signal = start.centred(model.y, model)
        of_signal = Problem.of(self.operator, signal).with_noise(self.noise)
        x = self._on_grid(of_signal, model) if x0 is None else first.x
        x = x.relu() if self.nonneg else x
        left = model.y - self.operator(x)
        rough = batch.norm(start.centred(left, model), model.ndim) / problem.measurements**0.5
        problem = replace(of_signal, y=problem.y)
        problem = problem.having_found(rough.nan_to_num(0), ~problem.is_noise_known)
        spikes = start.at_peaks(x, model, problem)
        state = first.extended(
            ParticleState,
            problem=problem,
            **spikes._asdict(),
            background=start.level_of(left, model),
            model=model,
            parts=parts,
            is_settled=first.steps > 0,
        )
        return _at(state, state.fit, model)

    @torch.no_grad()
    def step(self, state: ParticleState) -> ParticleState:
        model = state.model
        noise = _assumed_noise(state)
        running = state.code == Status.RUNNING
        fit = state.fit
        spikes, has_changed = swept(model, state.parts, fit, noise, running, self.nonneg)
        fit = fit._replace(spikes=strongest_first(spikes))
        if self.background:
            fit = with_best_background(model, fit)
            has_changed |= (fit.background - state.background).abs() > _SETTLED * noise
        state = _at(state, fit, model)
        freedom = (state.problem.measurements - _unknowns(state)).clamp(min=1).to(noise.dtype)
        problem = state.problem.having_found(state.misfit / freedom.sqrt(), running)
        state = replace(state, problem=problem, iteration=state.iteration + 1)
        has_changed |= (_assumed_noise(state) - noise).abs() > _SETTLED * noise
        return replace(state, is_settled=~has_changed)

    def locate(
        self, y: Tensor, x0: Tensor | State | None = None, *, operator: Any = None
    ) -> Spikes:
        """The spikes: positions of shape (*batch, spikes, axes), and their amplitudes."""
        state = self.solve(y, x0=x0, operator=operator).state
        assert isinstance(state, ParticleState)
        return state.fit.spikes

    def _on_grid(self, problem: Problem, model: Model) -> Tensor:
        operator = start.Centred(self.operator, model) if self.background else self.operator
        noise = None
        if problem.is_noise_known.all():  # it need fit no closer than the model is right
            size = batch.norm(problem.y, model.ndim) / problem.measurements**0.5
            noise = problem.noise.maximum(self.tol * size)
        solver = PDEFPCBregman(
            operator, noise=noise, nonneg=self.nonneg, max_iter=_GRID_STEPS, finish=False
        )
        return last_state(solver, problem.y).x

    def _completed(self, state: ParticleState, y: Tensor) -> ParticleState:
        """At the optimum of the exact model, and with its gradients."""
        with torch.no_grad():
            model = start.model_of(state.problem, state.parts, self.background, is_final=True)
            is_inside = ((state.positions >= model.low) & (state.positions <= model.high)).all(-1)
            spikes = strongest_first(Spikes(state.positions, state.amplitudes * is_inside))
            fit = at_optimum(model, Fit(spikes, state.background))
            if state.problem.structure.is_circular:
                lengths = fit.background.new_tensor(state.x.shape[-model.ndim :])
                wrapped = (fit.spikes.positions + 0.5) % lengths - 0.5
                fit = fit._replace(spikes=fit.spikes._replace(positions=wrapped))
            most = torch.hypot(_NOISE_MARGIN * state.misfit, state.model_error)
            state = _at(state, fit, model)
            code = _status(state).where(state.misfit <= most, Status.STALLED)
            state = replace(state, code=state.code.where(state.code == Status.RUNNING, code))
        y = self._data(y)
        if not is_traced(y, *tensors_of(self.operator)):
            return state
        problem = replace(state.problem, y=y, structure=self.operator.known_structure())
        model = start.model_of(problem, state.parts, self.background, is_final=True)
        return _at(state, with_gradients(model, fit), model)

    def _residual_of(self, state: ParticleState) -> Tensor:
        problem = self._problem(state.y)
        fits = (start.model_of(problem, state.parts, self.background, end) for end in (False, True))
        residuals = [model.residual(state.fit) for model in fits]
        return min(residuals, key=lambda own: float((own - state.residual).detach().abs().max()))

    def _problem(self, y: Tensor) -> Problem:
        y = self._data(y).detach()
        if y.is_complex():
            raise ValueError("ParticleFlow needs real data: for complex data, use Lasso")
        return Problem.of(self.operator, y, nonneg=self.nonneg)

    @property
    def _policies(self) -> list[Policy[Any]]:
        return [_Stopping()] if self.tol else []

    def _first_layer(self, y: Tensor, x0: Tensor | None) -> NoReturn:
        raise ValueError(
            "ParticleFlow is a layer as it is, with exact gradients: leave out Unrolled"
        )
