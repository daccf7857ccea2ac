"""`torchrecon demo`."""

import time
from pathlib import Path
from typing import Annotated

import typer


def demo(
    logdir: Annotated[
        Path, typer.Option(help="Where the picture and the TensorBoard runs go.")
    ] = Path("runs/demo"),
    seed: Annotated[int, typer.Option(min=0, help="Picks the scene.")] = 0,
) -> None:
    """Solve a noisy scene with FPC Bregman, with transport, and with the finish too."""
    from rich.console import Console
    from rich.table import Table

    import torchrecon as tr
    from torchrecon._atomic import atomic
    from torchrecon.monitor.figures import comparison

    console = Console(highlight=False, markup=False, soft_wrap=True)
    results = {}
    table = Table("Solver", "To 10% error", "Steps", "Error", "Time", "Status")
    console.print("8 spikes under a Gaussian blur of 4 pixels, on 50 x 50 pixels, with 0.1% noise.")
    with console.status("Solving. The first run compiles the kernels, in about half a minute."):
        problem = tr.problems.blurred_spikes(count=8, snr=60, seed=seed)
        solvers = {
            "FPC": tr.FPCBregman(problem.operator),
            "PDE-FPC": tr.PDEFPCBregman(problem.operator, finish=False),
            "PDE-FPC, finished": tr.PDEFPCBregman(problem.operator),
        }
        for name, solver in solvers.items():
            folder = logdir / name.lower().replace(", ", "-")
            for earlier in folder.glob("events.out.tfevents.*"):
                earlier.unlink()
            results[name] = result = solver.solve(
                problem.y, truth=problem.x, callbacks=[tr.TensorBoardLogger(folder)]
            )
            start = time.perf_counter()
            solver(problem.y)
            seconds = time.perf_counter() - start
            error = result.history["error"]
            reached = (error < 0.1).nonzero()
            steps = str(int(reached[0]) + 1) if len(reached) else "never"
            table.add_row(
                name,
                steps,
                str(result.iterations),
                f"{error[-1]:.0e}",
                f"{1e3 * seconds:.1f} ms",
                result.status,
            )
        with atomic(logdir / "demo.png") as draft:
            comparison(problem, results).savefig(draft, dpi=110)
    console.print(table)
    console.print(f"Picture: {logdir / 'demo.png'}\nCurves:  tensorboard --logdir {logdir}")
