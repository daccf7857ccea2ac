"""Running jobs on a Dask cluster."""

import itertools
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from torchrecon._checks import require_extra
from torchrecon.pipeline.catalog import Findings
from torchrecon.pipeline.run.frames import Frames
from torchrecon.pipeline.run.work import Work, wrong_version

# Jobs in flight for each worker thread: enough that none waits, and few enough to bound memory.
_QUEUED = 3
# Seconds between looks at the workers while no job ends.
_PATIENCE = 2
_NO_WORKERS = (
    "no worker is connected to the scheduler, so the jobs are waiting: start some with "
    "`dask worker ADDRESS`"
)


# What this worker was last given, so that it opens the input once.
_current: dict[str, tuple[Work, Frames]] = {}


def _run_on_worker(token: str, work: Work, frames: Frames, number: int) -> tuple[int, Findings]:
    """A worker reads its own part of the input, and returns only a table."""
    if (known := _current.get(token)) is None:
        _current.clear()
        known = _current[token] = work, frames
    return number, known[0].run(number, known[1])[0]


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


def _require_version(client: Any, addresses: Iterable[str], ours: str) -> None:
    def version() -> str | None:  # a local function travels whole, so any worker can run it
        try:
            return str(__import__("torchrecon").__version__)
        except ImportError:
            return None

    for theirs in client.run(version, workers=list(addresses), on_error="ignore").values():
        if theirs != ours:
            raise wrong_version(theirs, ours)


def run_each(
    work: Work, numbers: Iterable[int], frames: Frames, client: Any, say: Callable[[str], Any]
) -> Iterator[tuple[int, Findings]]:
    """Each job's findings, as they come. Dask runs the jobs of a lost worker again.

    A cluster may start its workers only once there are jobs, so with none the jobs are sent anyway.
    """
    distributed = require_extra("distributed", "dask")
    token = os.urandom(8).hex()
    waiting = iter(numbers)
    running = set[Any]()
    checked = set[str]()
    had_workers = True
    while True:
        threads = client.nthreads()
        if had_workers and not threads:
            say(_NO_WORKERS)
        if had_workers := bool(threads):
            if threads.keys() - checked:
                _require_version(client, threads.keys() - checked, work.version)
            checked = set(threads)
        done = {future for future in running if future.done()}
        running -= done
        room = _QUEUED * max(1, sum(threads.values())) - len(running)
        for number in itertools.islice(waiting, max(room, 0)):
            key = f"torchrecon-{token}-{number}"
            running.add(client.submit(_run_on_worker, token, work, frames, number, key=key))
        yield from (future.result() for future in done)
        if not running:
            return
        with suppress(TimeoutError), client.as_current():
            distributed.wait(running, _PATIENCE, "FIRST_COMPLETED")
