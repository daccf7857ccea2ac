"""On a first run, a second process compiles the kernels that images need only later."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from torchrecon.pipeline.common import masking
from torchrecon.pipeline.images import driver, psf_fit, sparse_start
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.options import Options


@contextmanager
def beside(ndim: int) -> Iterator[None]:
    """It fills Numba's cache, for as long as the block lasts. Nothing depends on its success."""
    if ndim == 1 or torch.get_num_threads() == 1:
        yield
        return
    words = [sys.executable, "-P", "-m", __name__]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet) as process:
        try:
            yield
        finally:
            process.kill()


def compile_later_kernels() -> None:
    frames = np.random.default_rng(0).normal(size=(1, 32, 32))
    settings = Options().settings(Family("gaussian", 2, (1.0, 1.0)))
    scene = masking.open_scene(frames[0], np.zeros(3), settings)
    scene.add(np.array([[0.0, 16, 16]]), np.ones(1), settings.instrument)
    psf_fit.fit_sources(scene, settings)
    driver.reported(scene, settings)
    scene.fine_variance = 0.0  # or the solver would stop before its first step
    sparse_start.solve_on_grid([scene], settings, sparse_start.ITERATIONS)


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    torch.set_num_threads(1)
    compile_later_kernels()
