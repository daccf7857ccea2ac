"""Run the named sections, or all of them, and write their tables into docs/benchmarks.md."""

import sys
import warnings

from common import PICTURES, machine

from bench import command, deconvolution, gpu, jobs, lasso, scaling, small, steps

SECTIONS = {
    "jobs": jobs.run,
    "small": small.run,
    "steps": steps.run,
    "lasso": lasso.run,
    "threads": scaling.threads,
    "command": command.threads,
    "limits": steps.limits,
    "others": deconvolution.run,
    "growth": scaling.growth,
    "compile": scaling.first_call,
    "start": command.start,
    "gpu": gpu.run,
}

if unknown := set(sys.argv[1:]) - set(SECTIONS):
    raise SystemExit(f"No section {', '.join(unknown)}: choose from {', '.join(SECTIONS)}.")
warnings.simplefilter("ignore")
page = PICTURES.parent / "benchmarks.md"
for name in ["machine", *(sys.argv[1:] or SECTIONS)]:
    text = machine() + ".\n" if name == "machine" else SECTIONS[name]()
    before, rest = page.read_text().split(f"<!-- {name} -->")
    page.write_text(
        f"{before}<!-- {name} -->\n{text}<!-- end -->{rest.split('<!-- end -->', 1)[1]}"
    )
