"""Running jobs in forked copies of this process: threads would wait for the interpreter's lock."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import numpy as np
import torch

from torchrecon.pipeline.catalog import Findings
from torchrecon.pipeline.run.frames import Frames
from torchrecon.pipeline.run.work import Work

# Jobs in flight for each process, and the fewest in all that are worth a fork.
_QUEUED = 3
_FEWEST = 4
_KEPT_BYTES = 30 << 20

Keep = Callable[[int, Findings], object]


_own: list[Any] = []


def is_worth(jobs: int) -> bool:
    """Only Linux can fork a process with these libraries safely."""
    return sys.platform == "linux" and torch.get_num_threads() > 1 and jobs >= _FEWEST


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _start(work: Work, frames: Frames, keep: Keep) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    torch.set_num_threads(1)
    # Once it has freed a block this large, glibc keeps smaller ones, and they cost no page faults.
    np.empty(_KEPT_BYTES, np.uint8)
    # An open file's position is shared with the parent, so the input is opened afresh.
    _own[:] = work, pickle.loads(pickle.dumps(frames)), keep


def _run(number: int) -> None:
    work, frames, keep = _own
    keep(number, work.run(number, frames)[0])


def run_each(work: Work, numbers: Sequence[int], frames: Frames, keep: Keep) -> Iterator[object]:
    """Yield after each job. The first runs here, so that the copies inherit its kernels."""
    yield keep(numbers[0], work.run(numbers[0], frames)[0])
    count = min(torch.get_num_threads(), len(numbers) - 1)
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(count, context, _start, (work, frames, keep))
    running: deque[Future[None]] = deque()
    try:
        for number in numbers[1:]:
            running.append(pool.submit(_run, number))
            if len(running) > _QUEUED * count:
                yield running.popleft().result()
        yield from (future.result() for future in running)
    except BrokenProcessPool as error:
        raise ChildProcessError(
            "a process died, perhaps for lack of memory: run again with --resume, and with "
            "fewer threads (OMP_NUM_THREADS)"
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)
