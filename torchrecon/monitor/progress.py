"""A progress bar for a run."""

from collections.abc import Mapping

from torch import Tensor, nn

from torchrecon.solvers import Callback, State


class ProgressBar(Callback):
    """Shows the iteration and the largest residual on the standard error stream.

    Example:
        >>> problem = tr.problems.blurred_spikes()
        >>> result = tr.FISTA(problem.operator).solve(problem.y, callbacks=[tr.ProgressBar()])
    """

    def start(self, solver: nn.Module, state: State, truth: Tensor | None) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress

        columns = (
            "{task.description}",
            BarColumn(),
            MofNCompleteColumn(),
            "{task.fields[residual]}",
        )
        self._bar = Progress(*columns, console=Console(stderr=True))
        self._task = self._bar.add_task(
            type(solver).__name__, total=getattr(solver, "max_iter", None), residual=""
        )
        self._bar.start()

    def update(self, state: State, traces: Mapping[str, Tensor]) -> None:
        self._bar.update(
            self._task,
            completed=state.iteration,
            residual=f"residual {traces['residual'][-1].max():.3g}",
        )

    def finish(self, state: State) -> None:
        self._bar.stop()
        del self._bar
