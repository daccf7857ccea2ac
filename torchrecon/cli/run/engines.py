"""Running jobs here, or on a Dask cluster."""

import itertools
import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrecon._checks import require_extra
from torchrecon.cli.run.source import Source
from torchrecon.pipeline import jobs
from torchrecon.pipeline.instrument import Settings
from torchrecon.pipeline.tiles import Tiling
from torchrecon.solvers import Callback

# Jobs in flight for each worker thread: enough that none waits, and few enough to bound memory.
_QUEUED = 3


@dataclass(frozen=True)
class Work:
    """All that a worker needs. It reads its own part of the input, and returns only a table."""

    source: Source
    tiling: Tiling
    settings: Settings

    def __len__(self) -> int:
        return self.tiling.groups * len(self.tiling.cores)

    def run(
        self, number: int, callbacks: Sequence[Callback] = ()
    ) -> tuple[jobs.Findings, np.ndarray]:
        group, tile = divmod(number, len(self.tiling.cores))
        job = self.tiling.job(group, tile)
        block = self.source.frames(self.settings.psf.ndim).read(job.frames, job.window)
        return jobs.run_job(block, job, self.tiling.shape, self.settings, callbacks)


def run_here(
    work: Work, numbers: Iterable[int], callbacks: Sequence[Callback]
) -> Iterator[tuple[int, jobs.Findings]]:
    """Each job's findings, in order. The callbacks watch the first job."""
    for number in numbers:
        yield number, work.run(number, callbacks)[0]
        callbacks = ()


# What this worker was last given, so that it opens the input once.
_current: dict[str, Work] = {}


def _run_on_worker(token: str, work: Work, number: int) -> tuple[int, jobs.Findings]:
    if (known := _current.get(token)) is None:
        _current.clear()
        known = _current[token] = work
    return number, known.run(number)[0]


@contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """A client of the given scheduler, or of new worker processes on loopback."""
    distributed = require_extra("distributed", "dask")
    with ExitStack() as stack:
        if workers:
            # Dask's own setting hands memory back so eagerly that each array costs page faults.
            trimming = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
            stack.enter_context(require_extra("dask", "dask").config.set(trimming))
            local = {
                "host": "127.0.0.1",
                "dashboard_address": None,
                "silence_logs": logging.CRITICAL,
            }
            scheduler = stack.enter_context(
                distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **local)
            )
        try:
            client = distributed.Client(scheduler, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OSError(
                f"no Dask scheduler answers at {scheduler}: start one with `dask scheduler`, or "
                "use --workers"
            ) from error
        yield stack.enter_context(client)


def run_on_cluster(
    work: Work, numbers: Iterable[int], client: Any
) -> Iterator[tuple[int, jobs.Findings]]:
    """Each job's findings, as they come. Dask runs the jobs of a lost worker again."""
    waiting, token = iter(numbers), os.urandom(8).hex()
    running = require_extra("distributed", "dask").as_completed(loop=client.loop)

    def top_up() -> None:
        room = _QUEUED * max(1, sum(client.nthreads().values())) - running.count()
        for number in itertools.islice(waiting, max(room, 0)):
            running.add(
                client.submit(
                    _run_on_worker, token, work, number, key=f"torchrecon-{token}-{number}"
                )
            )

    top_up()
    for future in running:
        yield future.result()
        top_up()
