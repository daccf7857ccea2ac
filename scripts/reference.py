"""Write docs/reference.md from the docstrings and the command's help."""

import inspect
import re
from pathlib import Path

import typer

import torchrecon as tr
from torchrecon.cli import app

PAGE = Path(__file__).resolve().parent.parent / "docs" / "reference.md"
TITLES = {
    "pipeline": "Raw data",
    "io": "Files",
    "solvers": "Solvers",
    "operators": "Operators and kernels",
    "noise": "Noise",
    "terms": "Penalties and priors",
    "learn": "Learning",
    "monitor": "Watching a run",
    "ops": "Ops",
    "problems": "Test scenes",
    "metrics": "Scores",
}
# Made by the library, so their constructors are not public.
RESULTS = {"Deconvolution", "Matching", "Problem", "Recording", "Result", "State", "TrackerState"}


def public():
    """Every public name, with its object."""
    for name in tr.__all__:
        value = getattr(tr, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{own}", getattr(value, own)) for own in value.__all__)
        else:
            yield name, value


def signature(value):
    whole = inspect.signature(value)
    kept = [p.replace(annotation=p.empty) for p in whole.parameters.values() if p.name != "self"]
    return str(whole.replace(parameters=kept, return_annotation=whole.empty))


def call(name, value):
    return name if value.__name__ in RESULTS else name + signature(value)


def members(value):
    """The methods and properties that a class has from this package."""
    for owner in getattr(value, "__mro__", ()):
        if owner.__module__.startswith("torchrecon"):
            for name, member in vars(owner).items():
                if (
                    not name.startswith("_")
                    and name != "extra_repr"
                    and (inspect.isroutine(member) or isinstance(member, property))
                ):
                    yield (
                        name
                        if isinstance(member, property)
                        else name + signature(getattr(value, name))
                    )


def flags():
    """(command, flag, help) of every option."""
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            if option.name == "source":
                yield name, "INPUT", "A data file, a Zarr store or a folder of frames."
            else:
                yield name, " / ".join(option.opts + option.secondary_opts), option.help


def page():
    lines = [
        "# Reference\n",
        "These names and flags are public, and later releases keep them. Anything else, the "
        "modules",
        "inside the package included, may change. `help(tr.NAME)` gives the formula, the shapes, "
        "each",
        "argument and an example. `python scripts/reference.py` writes this page.",
    ]
    for home, title in TITLES.items():
        lines += [f"\n## {title}\n", "| Name | What it is |", "|---|---|"]
        for name, value in public():
            if value.__module__.split(".")[1] == home and name not in (
                "ops.shrink",
                "ops.transport",
            ):
                summary = re.split(
                    r"(?<=\.) ", " ".join(inspect.getdoc(value).split("\n\n")[0].split())
                )[0]
                lines.append(f"| `{call(name, value)}` | " + summary.replace("|", r"\|") + " |")
    lines += ["\n## The command\n", "| Command | Option | Meaning |", "|---|---|---|"]
    return "\n".join(
        [*lines, *(f"| `{name}` | `{flag}` | {text} |" for name, flag, text in flags()), ""]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
