"""Run the named sections, or all of them, and write their tables into docs/benchmarks.md."""

import sys

from common import ROOT, write_sections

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

write_sections(ROOT / "docs" / "benchmarks.md", SECTIONS, sys.argv[1:])
