"""The `torchrecon` command. Heavy imports wait until a subcommand runs."""

import errno
import gc
import os
import sys
from typing import Annotated, NoReturn

import typer

from torchrecon import __version__
from torchrecon.cli.deconvolve import deconvolve
from torchrecon.cli.demo import demo

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(demo)
app.command()(deconvolve)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Recover point sources from blurred traces, images and volumes."""
    if version or context.invoked_subcommand is None:
        print(f"torchrecon {__version__}" if version else context.get_help())
        raise typer.Exit


def _fail(message: str, code: int) -> NoReturn:
    print("error:", " ".join(message.split()), file=sys.stderr)
    sys.exit(code)


def start() -> None:
    """`main` in its own process, whose imports and exit the collector would slow by a second."""
    gc.set_threshold(200_000)
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and report any failure in one line."""
    try:
        code = app(
            args=arguments, prog_name="torchrecon", standalone_mode=False, obj=arguments is None
        )
    except (KeyboardInterrupt, typer.Abort):
        code = 130
    except Exception as error:
        if os.environ.get("TORCHRECON_DEBUG"):
            raise
        if hasattr(error, "format_message"):  # a usage error, whose class Typer keeps private
            _fail(f"{error.format_message()} See --help.", 2)
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            _fail(f"{error.strerror}: make room, and run again with --resume", 1)
        if isinstance(error, ValueError | OSError | ImportError | MemoryError):
            _fail(str(error) or "out of memory", 1)
        _fail(f"{type(error).__name__}: {error} (set TORCHRECON_DEBUG=1 for a traceback)", 1)
    if code == 130:
        _fail("interrupted; add --resume to go on from here", 130)
    sys.exit(code or 0)
