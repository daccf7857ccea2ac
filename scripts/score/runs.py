"""Timed runs of torchrecon and of the peers, and matching of what they find."""

import pickle
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import ROOT
from numba.core import event

import torchrecon as tr
from score.board import Result

# A distance beyond any radius, to keep the frames apart in a match.
FRAME_SPACING = 1000


@dataclass(frozen=True)
class Run:
    """A method's time, and its sources as rows of the frame and the coordinates."""

    seconds: float
    points: np.ndarray

    def scored(self, score):
        return Result(score, self.seconds, len(self.points))


def timed(function, *args, **options):
    """The seconds and the result of a call, less the time that Numba spent compiling or loading."""
    compiling = []
    with event.install_timer("numba:compiler_lock", compiling.append):
        start = time.perf_counter()
        result = function(*args, **options)
        seconds = time.perf_counter() - start
    return seconds - sum(compiling), result


def ours(data, *kernel, **options):
    seconds, found = timed(tr.deconvolve, data, *kernel, **options)
    columns = [name for name in ("frame", "t", "z", "y", "x") if name in found.spikes.dtype.names]
    return Run(seconds, np.column_stack([found.spikes[name] for name in columns]))


def baseline(function, *args):
    return Run(*timed(function, *args))


def peer(name, movies, **settings):
    """A run of "Picasso" or "sep" on each movie, in the peers' own environment."""
    movies = [np.asarray(movie, np.float32).reshape(-1, *movie.shape[-2:]) for movie in movies]
    python = ROOT / ".venv-peers" / "bin" / "python"
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job.pickle")
        job.write_bytes(pickle.dumps((name, movies, settings)))
        subprocess.run([python, ROOT / "scripts" / "peers.py", "score", job], check=True)
        results = pickle.loads(job.read_bytes())
    # A fit that failed has no position.
    return [Run(seconds, points[np.isfinite(points).all(1)]) for seconds, points in results]


def joined(runs):
    """Several runs as one, in which each is a frame."""
    points = [np.c_[np.full(len(run.points), n), run.points[:, 1:]] for n, run in enumerate(runs)]
    return Run(sum(run.seconds for run in runs), np.concatenate(points))


def match(found, true, radius=1.0):
    """One-to-one pairs within the same frame."""
    scale = np.ones(true.shape[1])
    scale[0] = FRAME_SPACING
    return tr.metrics.match_points(found * scale, true * scale, radius)
