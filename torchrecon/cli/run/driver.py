"""A run, from the options to the summary."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress

from torchrecon import __version__
from torchrecon.cli.run import engines
from torchrecon.cli.run.journal import Journal, fingerprint
from torchrecon.cli.run.outputs import Outputs
from torchrecon.cli.run.source import Source
from torchrecon.monitor import TensorBoardLogger
from torchrecon.pipeline import jobs, plan
from torchrecon.pipeline.families import NAMES, Family, choose_family
from torchrecon.pipeline.instrument import Instrument, as_plain, from_plain
from torchrecon.pipeline.learning import diagnosis
from torchrecon.pipeline.learning.calibration import Calibration
from torchrecon.pipeline.options import Options


@dataclass(frozen=True)
class KernelChoice:
    """The options that describe the kernel."""

    kernel: str | None
    sigma: Any
    origin: Any
    oversampling: Any

    @property
    def file(self) -> Path | None:
        if self.kernel is None or (
            self.kernel.partition(":")[0].lower() in NAMES and not Path(self.kernel).is_file()
        ):
            return None
        if not Path(self.kernel).exists():
            raise ValueError(f"--kernel {self.kernel} is no file, and none of {', '.join(NAMES)}")
        return Path(self.kernel)

    def family(self, data_ndim: int) -> Family:
        kernel: Any = self.kernel
        if self.file:
            stored = Source(self.file, None, None).recording.data
            kernel = np.squeeze(stored[tuple(slice(0, n) for n in stored.shape)])
        return choose_family(kernel, self.sigma, self.origin, self.oversampling, data_ndim)


@dataclass(frozen=True)
class Execution:
    """The options that change how a run goes, but not its result."""

    resume: bool
    scheduler: str | None
    workers: int | None
    logdir: Path | None


class _Tally:
    """Counts what passes, for the summary."""

    def __init__(self) -> None:
        self.sources = 0
        self.noise: list[float] = []
        self.symptoms = diagnosis.Symptoms()

    def of(self, work: engines.Work, journal: Journal) -> Iterator[jobs.Findings]:
        cores = work.tiling.cores
        for first in range(0, len(work), len(cores)):
            findings = jobs.join(
                [journal.get(first + tile) for tile in range(len(cores))],
                cores,
                work.tiling.shape,
                work.settings,
            )
            self.sources += len(findings.spikes)
            self.noise.append(float(np.median(findings.noise)))
            self.symptoms.add(findings)
            yield findings


def _storable(calibration: Calibration) -> dict[str, Any]:
    family, instrument, warnings = calibration
    return {"values": family.values, "instrument": as_plain(instrument), "warnings": warnings}


def _restored(stored: dict[str, Any], given: Family) -> Calibration:
    family = replace(given, values=tuple(stored["values"]))
    return Calibration(
        family, from_plain(Instrument, stored["instrument"]), tuple(stored["warnings"])
    )


def run(
    source: Source,
    choice: KernelChoice,
    options: Options,
    spacing: Any,
    unit: str | None,
    outputs: Outputs,
    how: Execution,
) -> None:
    """Check everything, do the jobs that are not yet done, and write the outputs."""
    start, family = time.perf_counter(), choice.family(source.signal_ndim)
    frames, like = source.frames(family.ndim), source.calibrated(family.ndim, spacing, unit)
    plan.check_data(frames, family, options)
    outputs.check(like, options.factors(family.ndim))
    settings = {"key": source.key, "axes": like.axes} | asdict(choice) | asdict(options)
    files = {
        "the input": fingerprint(source.path),
        "the kernel's file": choice.file and fingerprint(choice.file),
    }
    journal = Journal(
        outputs.paths[0], settings | files | {"the version of torchrecon": __version__}
    )
    stored, console = journal.resume() if how.resume else None, Console(stderr=True)
    with ExitStack() as stack:
        client = (
            stack.enter_context(engines.connect(how.scheduler, how.workers))
            if how.scheduler or how.workers
            else None
        )
        bar = stack.enter_context(
            Progress(console=console, transient=True, disable=not console.is_terminal)
        )
        task = bar.add_task("Learning the instrument (a first run also compiles)", total=None)
        if stored is None:
            calibration = plan.calibrate(*plan.read_probes(frames), family, options)
        else:
            calibration = _restored(stored, family)
        learned, instrument, warnings = calibration
        tiling = plan.tiling_for(frames, family, learned, options)
        work = engines.Work(source, tiling, options.settings(learned, instrument))
        if stored is None:
            journal.begin(_storable(calibration))
        left = [number for number in range(len(work)) if not journal.has(number)]
        bar.update(
            task, description="Deconvolving", total=len(work), completed=len(work) - len(left)
        )
        loggers = [TensorBoardLogger(how.logdir)] if how.logdir else []
        for number, findings in (
            engines.run_on_cluster(work, left, client)
            if client
            else engines.run_here(work, left, loggers)
        ):
            journal.add(number, findings)
            bar.advance(task)
        bar.update(task, description="Writing")
        record = {
            "version": __version__,
            "input": source.path.name,
            "settings": settings,
            "kernel": str(learned),
        }
        tally = _Tally()
        outputs.write(tally.of(work, journal), work, like, record)
    journal.discard()
    count = len(frames)
    print(
        f"{tally.sources} sources in {count} "
        f"{'trace' if family.ndim == 1 else 'frame'}{'s' * (count != 1)} of "
        f"{'×'.join(map(str, frames.shape))}, in {time.perf_counter() - start:.1f} s"
    )
    if stored is not None:
        print(f"Resumed with {len(work) - len(left)} of {len(work)} jobs done")
    fitted = "" if learned.values == family.values else ", fitted to the data"
    print(f"Kernel {learned}{fitted}; noise {np.median(tally.noise):.3g}")
    if choice.kernel is None and choice.sigma is None and "Z" in like.axes:
        print("Each plane was taken as an image; for a volume, give --sigma Z,Y,X")
    for warning in warnings + tally.symptoms.warnings():
        print(f"Warning: {warning}")
    print("Wrote", ", ".join(map(str, outputs.paths)))
