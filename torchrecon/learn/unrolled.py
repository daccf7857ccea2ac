"""A fixed number of a solver's iterations, with learned settings."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchrecon._checks import as_float_tensor, require_count
from torchrecon.ops.dispatch import full_precision
from torchrecon.solvers import Callback, NewtonFlowTracker, Result, Solver, State, loop
from torchrecon.solvers.base import with_settings
from torchrecon.solvers.callback import watch
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.terms import Penalty

# The settings to which a layer adds; it multiplies the others.
_OFFSETS = ("momentum", "feedback")
# The most that it adds, or the logarithm of its largest factor. Wider ranges of momentum and step
# let training wander into nets that diverge.
_BOUNDS, _WIDE = {"momentum": 1.0, "step": 2.5}, 8.0


class Unrolled(nn.Module):
    """`layers` iterations of a solver's own `step`, each with settings of its own to learn.

    A layer multiplies the step, threshold and dt that the solver chose for the data by exp(θ), and
    adds θ to its momentum and to the weight of its Bregman update, as far as it has them. Each θ
    starts at 0 and is bounded. So a net starts as the plain solver, follows the data's scale, and
    serves any size. y is (*batch, *data shape). For a tracker, y is a sequence or a state, and the
    layers are the conjugate-gradient steps that predict the next frame.

    Args:
        tied: All layers share one set of values.
        shrink: A module f to stand in for the shrink, as threshold · f(v / threshold). It sees the
            shape (problems, 1, *shape).
        checkpointing: Recompute each layer in the backward pass, to save memory.

    Example:
        >>> problem = tr.problems.blurred_spikes()
        >>> net = tr.Unrolled(tr.PDEFPCBregman(problem.operator), layers=10)
        >>> (net(problem.y) - problem.x).square().sum().backward()
        >>> list(net.learned())
        ['step', 'threshold', 'dt', 'momentum', 'feedback']
    """

    def __init__(
        self,
        solver: Solver[Any] | NewtonFlowTracker,
        layers: int = 10,
        *,
        tied: bool = False,
        shrink: nn.Module | None = None,
        checkpointing: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(solver, Solver | NewtonFlowTracker):
            raise TypeError(
                f"Unrolled needs a solver such as tr.FISTA(A), not {type(solver).__name__}"
            )
        if shrink is not None:
            if not isinstance(solver, ThresholdingSolver) or solver.penalty is not None:
                raise ValueError(
                    "shrink= needs a thresholding solver that has no penalty of its own"
                )
            solver = with_settings(solver, penalty=_LearnedShrink(shrink), finish=False)
        self.solver, self.layers = solver, require_count(layers, "layers")
        self.tied, self.checkpointing = bool(tied), bool(checkpointing)
        self.theta = nn.ParameterDict(
            [(name, torch.zeros(1 if tied else layers)) for name in solver.learnable()]
        )

    def extra_repr(self) -> str:
        return f"layers={self.layers}, tied={self.tied}"

    def learned(self) -> dict[str, Tensor]:
        """Each setting's factor, or what is added to it, of shape (layers,)."""
        return self._values(torch.float32)

    def forward(self, y: Any, x0: Tensor | None = None) -> Tensor:
        """The iterate after the last layer."""
        state = self._start(y, x0)
        for state in self._layers(state):  # noqa: B007, B020
            pass
        return state.x

    def iterate(self, y: Any, *, x0: Tensor | None = None) -> Iterator[State]:
        """Yield the state after each layer."""
        return self._layers(self._start(y, x0))

    def solve(
        self,
        y: Any,
        *,
        x0: Tensor | None = None,
        truth: Tensor | None = None,
        callbacks: Sequence[Callback | Callable[[State], object]] = (),
    ) -> Result:
        """As a solver's `solve`, with one entry of each trace a layer."""
        state = self._start(y, x0)
        truth = None if truth is None else as_float_tensor(truth, "truth").detach().to(state.x)
        blocks = ((each, loop.traces_of(each, truth)) for each in self._layers(state))
        state, history = watch(self, state, blocks, truth, callbacks)
        return Result(state.x, replace(state, steps=state.steps + self.layers), history)

    def _values(self, least_dtype: torch.dtype) -> dict[str, Tensor]:
        values = {}
        for name, theta in self.theta.items():
            bound = _BOUNDS.get(name, _WIDE)
            bounded = bound * torch.tanh(
                theta.to(torch.promote_types(theta.dtype, least_dtype)) / bound
            )
            values[name] = (bounded if name in _OFFSETS else bounded.exp()).expand(self.layers)
        return values

    def _start(self, y: Any, x0: Tensor | None) -> State:
        with full_precision():
            return self.solver._first_layer(y, x0)

    def _layers(self, state: State) -> Iterator[State]:
        values = {
            name: value.to(state.misfit.dtype).unbind()
            for name, value in self._values(state.misfit.dtype).items()
        }
        for layer in range(self.layers):
            own = {name: value[layer] for name, value in values.items()}
            if self.checkpointing and torch.is_grad_enabled():
                state = checkpoint(self._layer, state, own, use_reentrant=False)
            else:
                state = self._layer(state, own)
            yield state

    def _layer(self, state: State, values: dict[str, Tensor]) -> State:
        changed: dict[str, Any] = {}
        for name, value in values.items():
            plain = getattr(state, name)
            if name in _OFFSETS:
                changed[name] = value.expand_as(state.misfit) if plain is None else plain + value
            else:
                changed[name] = plain * value
        with full_precision():
            stepped = self.solver._next_layer(replace(state, **changed))
        # Take this layer's values out again, and keep what the step itself has done to a setting.
        for name, value in values.items():
            after = getattr(stepped, name)
            if after is changed[name]:
                changed[name] = getattr(state, name)
            else:
                changed[name] = after if name in _OFFSETS else after / value
        return replace(stepped, **changed)


class _LearnedShrink(Penalty):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def prox(self, v: Tensor, threshold: Tensor, ndim: int) -> Tensor:
        scaled = v / torch.where(threshold > 0, threshold, 1)
        return threshold * self.module(scaled.reshape(-1, 1, *v.shape[-ndim:])).reshape(v.shape)
