"""`torchrecon demo`."""

import io
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer


def _milliseconds(solver: Callable[[Any], Any], y: Any) -> str:
    """Of a call after the first, which loads the compiled kernels."""
    solver(y)
    start = time.perf_counter()
    solver(y)
    return f"{1e3 * (time.perf_counter() - start):.1f} ms"


def _find_spikes(logdir: Path, seed: int) -> tuple[Any, Any]:
    """A table and a figure."""
    from rich.table import Table

    import torchrecon as tr
    from torchrecon.monitor.figures import comparison

    problem = tr.problems.blurred_spikes(count=8, snr=60, seed=seed)
    solvers = {
        "FPC": tr.FPCBregman(problem.operator),
        "PDE-FPC": tr.PDEFPCBregman(problem.operator, finish=False),
        "PDE-FPC, finished": tr.PDEFPCBregman(problem.operator),
    }
    results = {}
    table = Table("Solver", "To 10% error", "Steps", "Error", "Time", "Status")
    for name, solver in solvers.items():
        folder = logdir / name.lower().replace(", ", "-")
        for earlier in folder.glob("events.out.tfevents.*"):
            earlier.unlink()
        logger = tr.TensorBoardLogger(folder)
        results[name] = result = solver.solve(problem.y, truth=problem.x, callbacks=[logger])
        error = result.history["error"]
        reached = (error < 0.1).nonzero()
        steps = str(int(reached[0]) + 1) if len(reached) else "never"
        took = _milliseconds(solver, problem.y)
        table.add_row(name, steps, str(result.iterations), f"{error[-1]:.0e}", took, result.status)
    return table, comparison(problem, results)


def _restore_a_photograph(seed: int) -> tuple[Any, Any]:
    """A table and a figure. The photograph is in the public domain, and comes with Matplotlib."""
    import numpy as np
    import torch
    from matplotlib import cbook
    from PIL import Image
    from rich.table import Table

    import torchrecon as tr
    from torchrecon.monitor.figures import side_by_side

    colours = tr.io.read(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)).data
    scene = torch.from_numpy(colours[76:340, 124:388].mean(-1) / 255).float()
    x, kernel = scene[4:-4, 4:-4], torch.eye(9) / 9
    shaken = tr.Convolution(kernel, "valid")(scene)  # light comes in from beyond the frame
    shaken += 0.02 * torch.randn(x.shape, generator=torch.Generator().manual_seed(seed))
    file = io.BytesIO()
    Image.fromarray((255 * shaken.clamp(0, 1)).round().byte().numpy()).save(
        file, "JPEG", quality=90
    )
    y = torch.from_numpy(np.array(Image.open(file)) / 255).float()
    solver = tr.SplitBregman(tr.Convolution(kernel))
    net = tr.Unrolled(solver, layers=10, prox=tr.LearnedShrink(pretrained=True))
    table = Table("Method", "PSNR", "Time")
    images = {}
    methods: dict[str, Any] = {"Data": None, "Total variation": solver, "Ten learned layers": net}
    with torch.no_grad():
        for name, method in methods.items():
            image = method(y[None, None])[0, 0] if method else y
            psnr = f"{tr.metrics.psnr(image, x):.1f} dB"
            table.add_row(name, psnr, _milliseconds(method, y[None, None]) if method else "")
            images[f"{name}, {psnr}"] = image
    return table, side_by_side(images | {"Truth": x})


def demo(
    logdir: Annotated[
        Path, typer.Option(help="Where the pictures and the TensorBoard runs go.")
    ] = Path("runs/demo"),
    seed: Annotated[int, typer.Option(min=0, help="Picks the spikes and the noise.")] = 0,
) -> None:
    """Find blurred spikes with three solvers, and restore a shaken photograph."""
    from rich.console import Console

    from torchrecon._atomic import atomic

    console = Console(highlight=False, markup=False, soft_wrap=True)

    def show(picture: Path, work: Callable[[], tuple[Any, Any]]) -> None:
        with console.status("Solving. The first run compiles the kernels, in about half a minute."):
            # Plain FPC stops short of the truth and warns of it, which its error shows here.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                table, figure = work()
            with atomic(picture) as draft:
                figure.savefig(draft, dpi=110)
        console.print(table)
        console.print(f"Picture: {picture}")

    console.print("8 spikes under a Gaussian blur of 4 pixels, on 50 x 50 pixels, with 0.1% noise.")
    show(logdir / "demo.png", lambda: _find_spikes(logdir, seed))
    console.print(f"Curves:  tensorboard --logdir {logdir}\n")
    console.print("A crop of 256 x 256 pixels, shaken by 9, with 2% noise, and saved as a JPEG.")
    show(logdir / "photograph.png", lambda: _restore_a_photograph(seed))
