"""Tracking the solution of a time-varying inverse problem (Kleinsteuber and Hawe)."""

from collections.abc import Callable, Iterator, Sequence, Sized
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchrecon._checks import (
    as_float_tensor,
    require_choice,
    require_count,
    require_finite,
    require_positive,
)
from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.dispatch import stretch_of_a_run
from torchrecon.ops.krylov import conjugate_gradient, minimal_residual
from torchrecon.solvers import loop
from torchrecon.solvers.base import with_parts, with_settings
from torchrecon.solvers.callback import Callback, watch
from torchrecon.solvers.nonlinear_cg import DescentState, NonlinearCG
from torchrecon.solvers.problem import Noise, Setting
from torchrecon.solvers.state import Result, State, Status, plain_state
from torchrecon.solvers.tracking import newton
from torchrecon.solvers.tracking.advection import carry, velocity_between
from torchrecon.solvers.tracking.state import PREDICTORS, FrameState, TrackerState
from torchrecon.terms.data import DataTerm

# "auto" leaves holding only for a predictor whose squared error is below this share of holding's.
_CLEAR_GAIN = 0.7
# A measurement this many times further off than the last, and by this share of itself, is a cut.
_CUT = 4
_LARGE = 0.1
# A correction's tolerance over that of a solve from nothing: its start already has the edges.
_LOOSER = 20
# The weight of the temporal penalty over the prior's slope at a step of the smoothing's root.
_TEMPORAL = 0.25
# The most steps of a prediction's linear solve, and the residual at which it may end sooner.
_LINEAR_STEPS = 30
_LINEAR_TOL = 0.003


class NewtonFlowTracker(nn.Module):
    """Follow the minimiser of ½‖As − y(t)‖² + λ Σ (|Ds|² + smoothing)^(p/2), and predict it.

    A measurement has the shape (*batch, *data shape), and a sequence has time before those axes. A
    frame that is `None` or all NaN is missing, and is predicted. For another operator in each
    frame, pass it to `step`. `solve` also takes the frames' operators as one with a leading axis of
    time, such as `MRI(masks)`. `lam`, `p`, `smoothing`, `transform`, `max_iter`, `tol` and `noise`
    are those of `NonlinearCG`, which solves each frame.

    Args:
        order: 1, 2 or 3: how many past differences extrapolate the measurements.
        hessian: "majorizer", which is positive, or the paper's "exact".
        predictor: "newton"; "transport", which moves the last frame along its velocity; "hold";
            or "auto", for whichever of them has lately predicted the measurements best.
        start: Where `step` starts its solve: at the "last" frame, at the "prediction", or, by
            default, at the "best" fit to the new measurement among some cheap guesses.
        prior_weight: γ, to add γ‖A‖²·‖s − prediction‖²/2 to each frame's cost.
        temporal: Add an ℓ1 penalty on the change from the last frame, or from a prediction that
            fits the new measurement better. It pays where each frame has another operator.

    Example:
        >>> frames, A = tr.problems.moving_disc(5), tr.RudinShapiro((64, 64))
        >>> tracker = tr.NewtonFlowTracker(A)
        >>> state = tracker.init(A(frames[0]))
        >>> for frame in frames[1:4]:
        ...     state = tracker.step(state, A(frame))
        >>> bool(tr.metrics.psnr(tracker.predict(state, steps=1)[0], frames[4]) > 55)
        True
    """

    def __init__(
        self,
        operator: Operator,
        lam: Setting = None,
        p: float = 0.7,
        smoothing: Setting = None,
        order: int = 2,
        hessian: str = "majorizer",
        predictor: str = "newton",
        *,
        transform: Operator | None = None,
        start: str = "best",
        prior_weight: float = 0.0,
        max_iter: int | None = None,
        tol: float | None = None,
        noise: Noise = None,
        temporal: bool = False,
    ) -> None:
        super().__init__()
        require_choice(order, "order", (1, 2, 3))
        require_choice(hessian, "hessian", ("majorizer", "exact"))
        require_choice(predictor, "predictor", (*PREDICTORS, "auto"))
        require_choice(start, "start", ("best", "last", "prediction"))
        require_positive(prior_weight, "prior_weight", or_zero=True)
        self.solver = NonlinearCG(
            operator,
            lam,
            p,
            smoothing,
            transform=transform,
            max_iter=max_iter,
            tol=tol,
            noise=noise,
        )
        if predictor == "transport" and self.operator.ndim > 3:
            raise ValueError("predictor='transport' needs an unknown of 1 to 3 axes: use another")
        self.order = order
        self.hessian = hessian
        self.predictor = predictor
        self.start = start
        self.prior_weight = prior_weight
        self.temporal = bool(temporal)

    @property
    def operator(self) -> Operator:
        """A."""
        return self.solver.operator

    def extra_repr(self) -> str:
        names = ("order", "hessian", "predictor", "start", "prior_weight", "temporal")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def init(self, y: Tensor, x0: Tensor | None = None, *, operator: Any = None) -> TrackerState:
        """Solve the first frame. `operator` measured it, if the tracker's own did not."""
        if y is None:
            raise ValueError("the first frame cannot be missing: start from one that was measured")
        solved: Any = self.solver.solve(y, x0=x0, operator=operator).state
        x = solved.x
        own = self._measured(solved, operator is None)
        zero = torch.zeros_like(solved.misfit)
        axis = solved.misfit.ndim
        return _as_frame(solved).extended(
            TrackerState,
            iteration=1,
            previous=x,
            past=torch.stack([own] * 4, axis),
            depth=torch.ones_like(solved.steps),
            velocity=torch.stack([torch.zeros_like(x.real)] * self.operator.ndim, axis),
            misses=torch.stack([zero] * 3, -1),
            change=zero + torch.inf,
        )

    def step(self, state: TrackerState, y: Tensor | None, *, operator: Any = None) -> TrackerState:
        """Take the next measurement, and correct. `operator` is for this frame alone."""
        with stretch_of_a_run():
            self._require_one_frame(state)
            solver = self.solver._for_call(None, None if y is None else operator)
            return self._step(solver, state, *self._measurement(solver, state, y))

    def _step(
        self, solver: NonlinearCG, state: TrackerState, y: Tensor, missing: Tensor
    ) -> TrackerState:
        wants_prediction = self.start == "prediction" or self.prior_weight > 0 or missing.any()
        prediction = self.predict(state)[0] if wants_prediction else state.x
        if not missing.any():
            return self._correct(solver, state, y, prediction)
        coasted = self._advanced(state, prediction)
        if missing.all():
            return coasted
        expected = solver.operator(prediction)
        coasted = replace(coasted, y=expected, residual=torch.zeros_like(expected))
        y = torch.where(batch.per_problem(missing, y), expected, y)
        return coasted.where(missing, self._correct(solver, state, y, prediction))

    def predict(self, state: TrackerState, steps: int = 1) -> Tensor:
        """The next frames, of shape (steps, *batch, *shape)."""
        with stretch_of_a_run():
            self._require_one_frame(state)
            return self._predict(state, require_count(steps, "steps"))

    def _require_one_frame(self, state: TrackerState) -> None:
        if self.operator(state.x).ndim > state.depth.ndim + self.operator.out_ndim:
            raise ValueError(
                "this tracker holds the operators of a whole sequence, which only solve takes: to "
                "step or predict, build it on one frame's operator, and pass the others to step"
            )

    def _predict(self, state: TrackerState, steps: int) -> Tensor:
        if self.predictor != "auto":
            return self._predict_by(self.predictor, state, steps)
        handicaps = [_CLEAR_GAIN if name == "hold" else 1 for name in PREDICTORS]
        choice = (state.misses * state.misses.new_tensor(handicaps)).argmin(-1)
        frames = self._predict_by("hold", state, steps)
        for index, name in enumerate(PREDICTORS):
            if name != "hold" and (choice == index).any():
                is_chosen = batch.per_problem(choice == index, state.x)
                frames = torch.where(is_chosen, self._predict_by(name, state, steps), frames)
        return frames

    def forward(self, ys: Tensor | Sequence[Tensor | None]) -> Tensor:
        """Every frame of a sequence, of shape (time, *batch, *shape)."""
        return self.solve(ys).x

    def iterate(
        self, ys: Tensor | Sequence[Tensor | None], *, x0: Tensor | TrackerState | None = None
    ) -> Iterator[TrackerState]:
        """Yield the state after each frame. `x0` guesses the first, or is a state to resume."""
        state = x0 if isinstance(x0, TrackerState) else None
        if getattr(ys, "ndim", torch.inf) <= self.operator.out_ndim:
            raise ValueError("a sequence needs time as its first axis: for one frame, use init")
        operators = self._operators_of_frames(ys)
        tracker = with_parts(self, solver=self.solver._for_call(None, operators.get(0)))
        for time, y in enumerate(ys):
            if state is None:
                state = tracker.init(y, x0)  # type: ignore[arg-type]
            else:
                state = tracker.step(state, y, operator=operators.get(time))
            yield state

    def _operators_of_frames(self, ys: Any) -> dict[int, Operator]:
        """If the operator holds a batch that the frames lack, then its axis is that of time."""
        if not isinstance(ys, Sized) or not len(ys):
            return {}
        if getattr(next(iter(ys)), "ndim", None) != self.operator.out_ndim:  # type: ignore[call-overload]
            return {}
        frames = range(len(ys))
        each = {time: self.operator.for_problem(time, (len(ys),)) for time in frames}
        return {time: own for time, own in each.items() if own is not self.operator}

    def solve(
        self,
        ys: Tensor | Sequence[Tensor | None],
        *,
        x0: Tensor | TrackerState | None = None,
        truth: Tensor | None = None,
        callbacks: Sequence[Callback | Callable[[State], object]] = (),
    ) -> Result:
        """Track a sequence. In the result, `x` has every frame, and an iteration is a frame."""
        states = self.iterate(ys, x0=x0)
        if (first := next(states, None)) is None:
            raise ValueError("the sequence has no frame")
        if truth is not None:
            truth = as_float_tensor(truth, "truth").to(first.x)
            if truth.shape != (len(ys), *first.x.shape):
                raise ValueError(
                    f"truth must have the shape {(len(ys), *first.x.shape)}, not "
                    f"{tuple(truth.shape)}"
                )
        frames = []
        codes = []
        messages: dict[str, None] = {}

        def blocks() -> Iterator[tuple[TrackerState, dict[str, Tensor]]]:
            for time, state in enumerate(chain([first], states)):
                frames.append(state.x)
                codes.append(state.code)
                messages.update(dict.fromkeys(state.warnings))
                yield state, loop.traces_of(state, None if truth is None else truth[time])

        before = replace(first, iteration=first.iteration - 1)
        state, history = watch(
            self, before, blocks(), None if truth is None else truth[-1], callbacks
        )
        state = replace(state, code=torch.stack(codes).amax(0))
        return Result(torch.stack(frames), state, history, warnings=tuple(messages))

    # What `Unrolled` needs; see `Solver`.

    def learnable(self) -> tuple[str, ...]:
        return ("step", "momentum")

    def _first_layer(self, ys: Any, x0: Tensor | None) -> newton.PredictionState:
        state = ys
        if not isinstance(ys, TrackerState):  # a net's values hold for noise that is given, or none
            noise = 0.0 if self.solver.noise is None else self.solver.noise
            told = with_settings(self, solver=with_settings(self.solver, noise=noise))
            state = [*told.iterate(ys, x0=x0)][-1]
        return newton.begin_prediction(self.solver, state, self.order, self.hessian == "majorizer")

    def _next_layer(self, state: Any) -> newton.PredictionState:
        search = state.search.advance(state.hessian, state.step, state.momentum)
        return replace(self.solver.moved_to(state, search.x), search=search)  # type: ignore[call-arg, return-value]

    def _measurement(
        self, solver: NonlinearCG, state: TrackerState, y: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The measurement, and which problems lack it."""
        if y is None:
            return state.y, torch.ones_like(state.depth, dtype=torch.bool)
        y = as_float_tensor(y, "y")
        is_own = solver is self.solver
        like = state.past.select(state.depth.ndim, 0) if is_own else solver.operator(state.x)
        if y.shape != like.shape or y.is_complex() > like.is_complex():
            raise ValueError(
                f"y must be like the first frame, or like what its operator gives: {like.dtype} of "
                f"shape {tuple(like.shape)}, not {y.dtype} of shape {tuple(y.shape)}"
            )
        missing = batch.flatten(y.isnan(), solver.operator.out_ndim).all(-1)
        y = torch.where(batch.per_problem(missing, y), like, y.to(like))
        require_finite(y, "y", "a missing frame must be NaN throughout")
        return y, missing

    def _predict_by(self, predictor: str, state: TrackerState, steps: int) -> Tensor:
        if predictor == "hold":
            return torch.stack([state.x] * steps)
        if predictor == "transport":
            return carry(state.x, state.velocity, self.operator.ndim, steps)
        is_positive = self.hessian == "majorizer"
        frames = []
        latest = state
        for ahead in range(1, steps + 1):
            system = newton.newton_system(self.solver, latest, self.order, is_positive)
            solve = conjugate_gradient if is_positive else minimal_residual
            x = latest.x + solve(*system, self.operator.ndim, _LINEAR_STEPS, _LINEAR_TOL)
            frames.append(newton.confine(x, state, ahead) if ahead > 1 else x)
            if ahead < steps:
                latest = self._advanced(latest, frames[-1])
        return torch.stack(frames)

    def _advanced(self, state: TrackerState, x: Tensor) -> TrackerState:
        """The state one frame on, with As standing in for the measurement."""
        y = self.operator(x)
        return replace(
            state,
            x=x,
            y=y,
            previous=state.x,
            past=newton.remember(state, y),
            depth=(state.depth + 1).clamp(max=4),
            iteration=state.iteration + 1,
            residual=torch.zeros_like(y),
            misfit=torch.zeros_like(state.misfit),
            code=torch.full_like(state.code, Status.CONVERGED),
        )

    def _measured(self, solved: DescentState, is_own: bool) -> Tensor:
        """For the history: the frame under the tracker's own operator, by which it predicts."""
        if not is_own:
            return self.operator(solved.x)
        # Without the light from beyond the frame.
        return solved.y if solved.term.frame.is_whole else self.operator(solved.x) - solved.residual

    def _correct(
        self, solver: NonlinearCG, state: TrackerState, y: Tensor, prediction: Tensor
    ) -> TrackerState:
        operator = solver.operator
        ndim = operator.ndim
        data_ndim = operator.out_ndim
        guesses = torch.stack(
            [state.x, 2 * state.x - state.previous, self._predict_by("transport", state, 1)[0]]
        )
        term = DataTerm.of(operator, y, state.x)
        misses = batch.norm(term.operator(term.scene_around(guesses)) - y, data_ndim).detach()
        change = misses[0]
        least, best = misses.min(0)
        cut = (least > _CUT * state.change) & (least > _LARGE * batch.norm(y, data_ndim))
        guess = guesses.take_along_dim(batch.per_problem(best[None], guesses), 0)[0]
        x0 = {"best": guess, "last": state.x, "prediction": prediction}[self.start]
        solving = solver.init(y, x0)
        if solver is self.solver and not self.temporal:  # otherwise the start lacks what is new
            solving = replace(solving, scale=solving.scale * torch.where(cut, 1, _LOOSER))
        if self.prior_weight:
            solving = replace(
                solving,
                anchor=term.scene_around(prediction),
                anchor_weight=self.prior_weight * operator.norm(x0) ** 2 * ~cut,
            )
        if self.temporal:
            p = solver.prior.p
            slope = solving.least_lam * p * solving.least_smoothing ** ((p - 1) / 2)
            solving = replace(
                solving, recent=term.scene_around(guess), temporal_weight=_TEMPORAL * slope * ~cut
            )
            if solver.lam is None:  # the two penalties share the work against the noise
                solving = replace(
                    solving, least_lam=solving.least_lam.where(cut, solving.least_lam / 2)
                )
        for solving, _ in loop.blocks(solver, solving, None, ()):  # noqa: B007, B020
            pass
        measured = self._measured(solving, solver is self.solver)
        if solver is self.solver and not term.frame.is_whole:  # so that all three are scored alike
            misses = batch.norm(operator(guesses) - measured, data_ndim).detach()
        # Newton's prediction fits the extrapolated measurement, so that is what it is scored by.
        newton_miss = newton.extrapolate(state, self.order) - measured
        newton_miss = batch.norm(newton_miss, self.operator.out_ndim).detach()
        own = {"hold": misses[0], "newton": newton_miss, "transport": misses[2]}
        scores = torch.stack([own[name] for name in PREDICTORS], -1) ** 2
        # A jump just before, with too little history to judge it then, was a cut too.
        was_jump = state.change > torch.maximum(_CUT * change, _LARGE * batch.norm(y, data_ndim))
        depth = torch.where((state.depth == 2) & was_jump, 1, state.depth)
        depth = torch.where(cut, 1, (depth + 1).clamp(max=4))
        previous = torch.where(batch.per_problem(cut, x0), solving.x, state.x)
        return _as_frame(solving).extended(
            TrackerState,
            iteration=state.iteration + 1,
            previous=previous,
            past=newton.remember(state, measured),
            depth=depth,
            velocity=velocity_between(previous, solving.x, ndim),
            misses=(depth > 2)[..., None] * (state.misses / 2 + scores),
            change=change,
        )


def _as_frame(solved: DescentState) -> FrameState:
    """What a tracker's state takes from the solve of its frame."""
    return plain_state(solved).extended(
        FrameState, problem=None, lam=solved.lam, smoothing=solved.smoothing, noise=solved._noise()
    )
