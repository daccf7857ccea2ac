"""A fixed number of a solver's iterations, with learned settings."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchrecon._checks import as_float_tensor, require_count
from torchrecon._module import Module
from torchrecon._records import replace
from torchrecon.learn import adaptive as adapting
from torchrecon.learn.migration import VERSION, as_in_version_1
from torchrecon.learn.parts import ChangedAdjoint, InFrame, in_units, no_changes, proximal_steps
from torchrecon.ops.dispatch import can_ask, stretch_of_a_run, users_autocast
from torchrecon.solvers import (
    FISTA,
    ISTA,
    Callback,
    FPCBregman,
    Lasso,
    LinearizedBregman,
    NewtonFlowTracker,
    NonlinearCG,
    NumericalGradISTA,
    PDEFPCBregman,
    Result,
    Solver,
    State,
    loop,
)
from torchrecon.solvers.base import with_parts, with_settings
from torchrecon.solvers.callback import watch
from torchrecon.solvers.split_bregman import SplitBregman
from torchrecon.solvers.thresholding import ThresholdingSolver
from torchrecon.terms.data import DataTerm

# The settings to which a layer adds; it multiplies the others.
_OFFSETS = ("momentum", "feedback")
# The most that it adds, or the logarithm of its largest factor. Wider ranges of momentum and step
# let training wander into nets that diverge.
_BOUNDS, _WIDE = {"momentum": 1.0, "step": 2.5}, 8.0
# No slope shows that a support is about to go wrong. Given more room, layers that refit would give
# up the rare hard scenes for a little on all the others.
_IF_REFITTING = 0.7
_SCALE_FREE = ISTA, FISTA, Lasso, FPCBregman, PDEFPCBregman, LinearizedBregman


class Unrolled(Module):
    """`layers` iterations of a solver's own `step`, each with settings of its own to learn.

    A layer multiplies the step, threshold and dt that the solver chose for the data by exp(θ), and
    adds θ to its momentum and to the weight of its Bregman update, as far as it has them. Each θ
    starts at 0 and is bounded. So a net follows the data's scale and serves any size, and unless it
    is adaptive it starts as the plain solver.

    y is (*batch, *data shape). For a tracker, y is a sequence or a state, and the
    layers are the conjugate-gradient steps that predict the next frame.

    Args:
        tied: All layers share one set of values.
        shrink: A module or function f to stand in for the shrink, as threshold · f(v / threshold),
            or a list with one for each layer. It sees the shape (problems, 1, *shape).
        checkpointing: Recompute each layer in the backward pass, to save memory.
        adaptive: A layer takes the correction r = (AᴴA + d)⁻¹Aᴴ(Az − y) for its gradient, and a
            firm threshold from the size of r and the noise. d follows the noise too. With
            transport, a reweighted least-squares fit of the lit cells ends each layer. Of the
            solver's settings, only `nonneg`, transport, `penalty` and `noise` count.
        prox: As `shrink`, but a step that a solver takes as `penalty=`: it sees v as it is, so
            y needs the axis of channels that the step expects. Under a `Convolution` with no
            stated boundary, the layers also solve for the scene beyond the frame.
        matrices: For a `Matrix`, each layer also learns a change to Aᴴ, as in LISTA.

    Example:
        >>> problem = tr.problems.blurred_spikes()
        >>> net = tr.Unrolled(tr.PDEFPCBregman(problem.operator), layers=10)
        >>> (net(problem.y) - problem.x).square().sum().backward()
        >>> list(net.learned())
        ['step', 'threshold', 'dt', 'momentum', 'feedback']
    """

    _format = 1  # of a net that was pickled whole before there were versions
    _has_prox = False

    def __init__(
        self,
        solver: Solver[Any] | NewtonFlowTracker,
        layers: int = 10,
        *,
        tied: bool = False,
        shrink: Any = None,
        checkpointing: bool = False,
        adaptive: bool = False,
        prox: Any = None,
        matrices: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(solver, Solver | NewtonFlowTracker):
            raise TypeError(
                f"Unrolled needs a solver such as tr.FISTA(A), not {type(solver).__name__}"
            )
        if (adaptive or matrices) and not isinstance(solver, ThresholdingSolver):
            raise ValueError(
                "adaptive= and matrices= need a thresholding solver, such as tr.FISTA(A)"
            )
        if adaptive and isinstance(solver, NumericalGradISTA) and solver.loss != "l2":
            raise ValueError("adaptive layers know only the l2 loss: leave out adaptive or loss")
        self._format, self._has_prox = VERSION, prox is not None
        steps = proximal_steps(solver, shrink, prox, layers)
        self.proximal = nn.ModuleList(steps if len(steps) > 1 else [])
        if len(steps) == 1:
            solver = with_settings(solver, penalty=steps[0])
            if isinstance(solver, ThresholdingSolver):
                solver.finish = False
        self.adaptive, self.matrices = bool(adaptive), None
        if matrices:
            self.matrices = nn.Parameter(no_changes(solver.operator, 1 if tied else layers))
        self.solver, self.layers = solver, require_count(layers, "layers")
        self.tied, self.checkpointing = bool(tied), bool(checkpointing)
        names = (
            adapting.learnable(self._solver(None)) if adaptive else self._solver(None).learnable()
        )
        self._refits = self.adaptive and adapting.refits(self._solver(None))
        self.theta = nn.ParameterDict(
            [(name, torch.zeros(1 if tied else layers)) for name in names]
        )

    def extra_repr(self) -> str:
        settings = f"layers={self.layers}, tied={self.tied}" + ", adaptive=True" * self.adaptive
        return settings if self._format == VERSION else f"{settings}, version={self._format}"

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "version"] = torch.tensor(self._format)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        version = round(float(state_dict.pop(prefix + "version", 1)))  # a mean of dicts has floats
        if version > VERSION:
            raise ValueError("this net comes from a newer torchrecon: upgrade to load it")
        # A part of a state dict, such as the parameters alone, says nothing of its version.
        names = [name for name, _ in (*self.theta.named_parameters("theta"), *self.named_buffers())]
        if all(prefix + name in state_dict for name in names):
            self._format = version
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def learned(self) -> dict[str, Tensor]:
        """Each setting's factor, or what is added to it, of shape (layers,)."""
        return self._values(torch.float32)

    def forward(self, y: Any, x0: Tensor | None = None, *, operator: Any = None) -> Tensor:
        """The iterate after the last layer, in the precision of y. `operator` is for this call."""
        solver, unit = self._solver(operator, x0), self._unit(y)
        scaled = (
            (y, x0)
            if unit is None
            else (y / unit, None if x0 is None else as_float_tensor(x0, "x0") / unit)
        )
        with stretch_of_a_run():
            state, states = self._run(solver, *scaled)
            for state in states:  # noqa: B007
                pass
        if not state.x.requires_grad:  # these checks would slow every step of a training
            _checked(solver, state)
        x = state.x if unit is None else state.x * unit
        if x.requires_grad:  # DistributedDataParallel waits for every θ, even one with no effect
            x = x + 0 * sum(theta.sum().to(x.real) for theta in self.theta.values())
        is_half = isinstance(y, Tensor) and y.is_floating_point() and y.element_size() == 2
        return x.to(y.dtype) if is_half and not x.is_complex() else x

    def iterate(self, y: Any, *, x0: Tensor | None = None, operator: Any = None) -> Iterator[State]:
        """Yield the state after each layer."""
        return self._run(self._solver(operator, x0), y, x0)[1]

    def solve(
        self,
        y: Any,
        *,
        x0: Tensor | None = None,
        truth: Tensor | None = None,
        callbacks: Sequence[Callback | Callable[[State], object]] = (),
        operator: Any = None,
    ) -> Result:
        """As a solver's `solve`, with one entry of each trace a layer."""
        solver = self._solver(operator, x0)
        state, states = self._run(solver, y, x0)
        truth = None if truth is None else as_float_tensor(truth, "truth").detach().to(state.x)
        blocks = ((each, loop.traces_of(each, truth)) for each in states)
        state, history = watch(self, state, blocks, truth, callbacks)
        state = _checked(solver, replace(state, steps=state.steps + self.layers))
        return Result(state.x, state, history, warnings=state._all_warnings())

    def _solver(self, operator: Any, x0: Tensor | None = None) -> Any:
        solver = self.solver
        if isinstance(solver, Solver):
            solver = solver._for_call(x0, operator)
        elif operator is not None:
            raise ValueError("a tracker's state belongs to its operator: leave out operator")
        if self._format == 1:
            solver = as_in_version_1(solver)
        return with_parts(solver, penalty=self.proximal[0]) if self.proximal else solver

    def _run(self, solver: Any, y: Any, x0: Tensor | None) -> tuple[State, Iterator[State]]:
        """The first state, and those after each layer."""
        steps: list[Any] = list(self.proximal)
        if self._has_prox and isinstance(solver, ThresholdingSolver):
            first = solver.first_state(y, x0)
            term = DataTerm.of(solver.operator, first.y, first.x)
            frame = term.frame
            if not frame.is_whole:
                own: list[Any] = steps or [solver.penalty]
                steps = [InFrame(step, term) for step in own]
                solver = with_parts(solver, operator=term.operator, penalty=steps[0])
                state = self._start(solver, y, None if x0 is None else term.scene_around(first.x))
                states = self._layers(solver, steps, state)
                return first, (replace(each, x=frame(each.x).contiguous()) for each in states)
        state = self._start(solver, y, x0)
        return state, self._layers(solver, steps, state)

    def _unit(self, y: Any) -> Tensor | None:
        """A power of two near the size of y, if the layers follow any scale.

        In those units no gradient overflows, and the result is the same to the last bit.
        """
        solver = self.solver
        if not (isinstance(solver, ThresholdingSolver) and isinstance(y, Tensor) and y.numel()):
            return None
        settings = [getattr(solver, name, None) for name in ("lam", "threshold", "dt", "noise")]
        is_scaled = False
        for own in settings:
            is_scaled |= not (own is None or (isinstance(own, int | float) and own == 0))
        if is_scaled or solver.penalty or self.proximal or type(solver) not in _SCALE_FREE:
            return None
        size = as_float_tensor(y.detach(), "y").abs().amax()
        size = size.to(torch.promote_types(size.dtype, torch.float32))
        return torch.where((size > 0) & size.isfinite(), size, 1).log2().floor().exp2()

    def _values(self, least_dtype: torch.dtype) -> dict[str, Tensor]:
        values = {}
        for name, theta in self.theta.items():
            bound = _IF_REFITTING if self._refits else _BOUNDS.get(name, _WIDE)
            bounded = bound * torch.tanh(
                theta.to(torch.promote_types(theta.dtype, least_dtype)) / bound
            )
            values[name] = (bounded if name in _OFFSETS else bounded.exp()).expand(self.layers)
        return values

    def _start(self, solver: Any, y: Any, x0: Tensor | None) -> State:
        with stretch_of_a_run():
            if self.adaptive:
                return adapting.first_layer(solver, y, x0)
            state = solver._first_layer(y, x0)
        # A denoiser's level reaches the noise in the last layer.
        return replace(state, length=self.layers) if isinstance(solver, SplitBregman) else state

    def _layers(self, solver: Any, steps: list[nn.Module], state: State) -> Iterator[State]:
        values = {
            name: value.to(state.misfit).unbind()
            for name, value in self._values(state.misfit.dtype).items()
        }
        for layer in range(self.layers):
            own = {name: value[layer] for name, value in values.items()}
            if steps:
                solver = with_parts(solver, penalty=steps[layer % len(steps)])
            if self.checkpointing and torch.is_grad_enabled():
                state = checkpoint(
                    self._layer,
                    solver,
                    layer,
                    state,
                    own,
                    use_reentrant=False,
                    context_fn=_contexts,
                )
            else:
                state = self._layer(solver, layer, state, own)
            yield state

    def _step(self, solver: Any, layer: int, state: Any) -> State:
        change = None
        if self.matrices is not None:
            change = in_units(
                self.matrices[layer % len(self.matrices)], state.problem, self.adaptive
            )
        if self.adaptive:
            return adapting.next_layer(solver, state, change, layer / self.layers)
        if change is not None:
            solver = with_parts(solver, operator=ChangedAdjoint(solver.operator, change))
        return solver._next_layer(state)

    def _layer(self, solver: Any, layer: int, state: State, values: dict[str, Tensor]) -> State:
        changed: dict[str, Any] = {}
        for name, value in values.items():
            plain = getattr(state, name)
            if name in _OFFSETS:
                changed[name] = value.expand_as(state.misfit) if plain is None else plain + value
            else:
                changed[name] = plain * value
        with stretch_of_a_run():
            stepped = self._step(solver, layer, replace(state, **changed))
        # Take this layer's values out again, and keep what the step itself has done to a setting.
        for name, value in values.items():
            after = getattr(stepped, name)
            if after is changed[name]:
                changed[name] = getattr(state, name)
            else:
                changed[name] = after if name in _OFFSETS else after / value
        return replace(stepped, **changed)


def _checked(solver: Any, state: State) -> State:
    """After a warning of each fault in the data of a net for images."""
    if not (isinstance(solver, SplitBregman | NonlinearCG) and can_ask(state.x, None)):
        return state
    checking: Solver[Any] = solver
    with stretch_of_a_run():
        return checking._with_faults(checking._with_faults_of_data(state, state.y))


def _contexts() -> tuple[AbstractContextManager[object], AbstractContextManager[object]]:
    """For a layer and for its recomputation, which must see the same autocast."""
    return nullcontext(), users_autocast()
