"""`torchrecon deconvolve`."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from torchrecon.cli.options import check_outputs, numbers


def deconvolve(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="A TIFF or NPY file.")],
    sigma: Annotated[
        str | None,
        typer.Option(metavar="S", help="A Gaussian's width in samples: S, Y,X or Z,Y,X."),
    ] = None,
    kernel: Annotated[Path | None, typer.Option(help="A file that holds the kernel.")] = None,
    upsample: Annotated[
        int, typer.Option(min=1, help="Solve on a grid this many times finer.")
    ] = 1,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The sparse image.")] = None,
    spikes: Annotated[Path | None, typer.Option(help="The spike table, as CSV.")] = None,
    logdir: Annotated[Path | None, typer.Option(help="Log the solve for TensorBoard.")] = None,
) -> None:
    """Find the point sources in a file."""
    if (sigma is None) == (kernel is None):
        raise ValueError("give either --sigma or --kernel")
    if output is None and spikes is None:
        output, spikes = Path(f"{source.stem}_sparse.tif"), Path(f"{source.stem}_spikes.csv")
    check_outputs([output, spikes], [source, kernel])
    if output and output.suffix.lower() not in (".tif", ".tiff", ".npy"):
        raise ValueError(f"cannot write {output}: end its name in .tif or .npy")
    widths = numbers(sigma, "--sigma")

    import numpy as np
    from rich.console import Console
    from rich.progress import Progress

    import torchrecon as tr
    from torchrecon._atomic import atomic
    from torchrecon.io.formats import write

    data, start = tr.io.read(source).data, time.perf_counter()
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Deconvolving", total=None)
        found = tr.deconvolve(
            data,
            tr.io.read(kernel).data if kernel else None,
            sigma=widths,
            upsample=upsample,
            callbacks=[tr.TensorBoardLogger(logdir)] if logdir else [],
            progress=lambda done, total: bar.update(task, completed=done, total=total),
        )
    with ExitStack() as drafts:
        if output:
            write(drafts.enter_context(atomic(output)), found.x.numpy())
        if spikes:
            header = ",".join(found.spikes.dtype.names or ())
            np.savetxt(
                drafts.enter_context(atomic(spikes)),
                found.spikes,
                "%.8g",
                ",",
                header=header,
                comments="",
            )
    print(
        f"{len(found.spikes)} sources in {found.noise.numel()} frames, in "
        f"{time.perf_counter() - start:.1f} s; noise {found.noise.median():.3g}"
    )
