"""Logging a run for TensorBoard."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from torchrecon._checks import require_count
from torchrecon.monitor.pictures import picture, picture_of_spikes
from torchrecon.solvers import Callback, Solver, State
from torchrecon.solvers.particles.flow import ParticleState

if TYPE_CHECKING:
    from torchrecon.monitor.events import Borrowed, EventFile


class TensorBoardLogger(Callback):
    """Logs "residual", "l1" and "error" at every iteration, with the settings and pictures.

    It adds "objective" for a solver that minimises one with a λ, and "psnr" for a peak of 1 if
    the truth is given.

    For a batch, those tags hold the mean; "residual/max" and so on hold the worst problem, and
    "residual/0", "residual/1", … the first few. Pictures of the iterate are taken ever less often,
    and at the end. A second run on one logger goes to the subfolder "2", unless it resumes the
    first. `ParticleFlow` adds "spikes", their mean count, and "particles", a picture of them over
    the data, at every iteration.

    Args:
        logdir: The run's folder, or your own `SummaryWriter`, which stays open. A second run on
            that puts "2/" after the prefix.
        problems: How many problems of a batch get curves and pictures of their own.
        prefix: Goes before each tag, as in "validation/residual".
        step: Log only a solve's final figures and pictures, at this step of a training run. The
            tags are the same each time, so that many solves make one curve.

    Example:
        >>> problem = tr.problems.blurred_spikes()
        >>> logger = tr.TensorBoardLogger("runs/example")
        >>> result = tr.PDEFPCBregman(problem.operator).solve(problem.y, callbacks=[logger])
    """

    def __init__(
        self, logdir: Any, *, problems: int = 4, prefix: str = "", step: int | None = None
    ) -> None:
        self.step = None if step is None else require_count(step, "step", 0)
        self.writer = logdir if hasattr(logdir, "add_scalar") else None
        self.logdir = Path(logdir) if self.writer is None else None
        self.problems, self.prefix = require_count(problems, "problems"), prefix
        self._runs, self._pictured = 0, 0
        self._file: EventFile | Borrowed | None = None

    def start(self, solver: nn.Module, state: State, truth: Tensor | None) -> None:
        from torchrecon.monitor.events import Borrowed, EventFile

        is_new = state.iteration == 0 and self.step is None
        self._runs += is_new or self._runs == 0
        prefix, run = f"{self.prefix.rstrip('/')}/".lstrip("/"), f"{self._runs}/" * (self._runs > 1)
        if self.logdir is None:
            self._file = Borrowed(self.writer, prefix + run)
        else:
            self._file = EventFile(self.logdir / run, prefix)
        self._pictured = 0
        self._solver = solver
        self._truth = truth
        self._last: Mapping[str, Tensor] = {}
        if self.step is None:
            self._file.text(state.iteration, "settings", _settings(solver, state))
        self._draw("data", state.y, state)
        if truth is not None:
            self._draw("truth", truth, state)

    def update(self, state: State, traces: Mapping[str, Tensor]) -> None:
        if self.step is not None:
            self._last = {name: trace[-1:] for name, trace in traces.items()}
            return
        self._write(state, traces)
        if state.iteration >= 2 * self._pictured:
            self._draw("x", state.x, state)
            self._pictured = state.iteration

    def finish(self, state: State) -> None:
        assert self._file is not None
        if self._last:
            self._write(state, self._last)
        if state.iteration != self._pictured:
            self._draw("x", state.x, state)
        self._file.close()
        self._file = self._truth = None
        del self._solver, self._last

    def _now(self, state: State) -> int:
        return state.iteration if self.step is None else self.step

    def _write(self, state: State, traces: Mapping[str, Tensor]) -> None:
        assert self._file is not None
        series = {}
        for name, trace in traces.items():
            trace = trace.reshape(len(trace), -1)
            series[name] = trace.mean(1).tolist()
            if trace.shape[1] > 1 and self.step is None:
                series[f"{name}/max"] = trace.amax(1).tolist()
                own = enumerate(trace.T[: self.problems].tolist())
                series.update({f"{name}/{i}": values for i, values in own})
        if self._truth is not None:
            series["psnr"] = _psnr(traces["error"], self._truth).tolist()
        self._file.scalars(self._now(state) - len(traces["residual"]) + 1, series)
        solver = getattr(self._solver, "solver", self._solver)
        if isinstance(solver, Solver) and (objective := solver._objective(state)) is not None:
            self._file.scalars(self._now(state), {"objective": [objective.mean().item()]})
        if isinstance(state, ParticleState):
            self._draw_spikes(state)

    def _draw_spikes(self, state: ParticleState) -> None:
        assert self._file is not None
        spikes = state.fit.spikes
        count = (spikes.amplitudes != 0).sum().item() / state.misfit.numel()
        self._file.scalars(self._now(state), {"spikes": [count]})
        shape = state.x.shape[state.misfit.ndim :]
        image = picture_of_spikes(state.y, spikes, shape, self.problems)
        self._file.image(self._now(state), "particles", image)

    def _draw(self, tag: str, signal: Tensor, state: State) -> None:
        assert self._file is not None
        self._file.image(
            self._now(state), tag, picture(signal, signal.ndim - state.misfit.ndim, self.problems)
        )


def _psnr(errors: Tensor, truth: Tensor) -> Tensor:
    """The batch's mean at each iteration, from relative errors of shape (iterations, *batch)."""
    powers = truth.abs().square().reshape(errors[0].numel(), -1).mean(1)
    return -10 * (errors.reshape(len(errors), -1) ** 2 * powers).log10().mean(1)


def _settings(solver: nn.Module, state: State) -> str:
    """The solver as it was built, and the numbers that it chose, in Markdown."""
    lines = [f"    {line}" for line in repr(solver).splitlines()] + [
        "",
        "| In use | Least | Largest |",
        "|---|---|---|",
    ]
    for name in ("step", "threshold", "dt", "lam", "h", "smoothing"):
        value = getattr(state, name, None)
        if isinstance(value, Tensor):
            lines.append(f"| {name} | {value.min().item():.4g} | {value.max().item():.4g} |")
    return "\n".join(lines)
