"""Run the named sections, or all of them, and write their tables into docs/benchmarks.md."""

from common import ROOT, write_pages

from bench import command, deconvolution, gpu, images, jobs, lasso, scaling, small, steps

SECTIONS = {
    "jobs": jobs.run,
    "traces": jobs.traces,
    "small": small.run,
    "steps": steps.run,
    "images": images.run,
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

write_pages({ROOT / "docs" / "benchmarks.md": SECTIONS})
