"""The command as a whole: its threads, its start, and its first run."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import tifffile
from common import seconds, table
from simulator import movie


def timed(*words, **settings):
    """The seconds in all, and those of work that the command reports."""
    said = []

    def run():
        command, env = [sys.executable, *map(str, words)], os.environ | settings
        said.append(
            subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout
        )

    took, work = seconds(run), re.search(r"in ([\d.]+) s", said[0])
    return took, float(work[1]) if work else 0


def on_movie(folder, name, frames):
    tifffile.imwrite(path := Path(folder, f"{name}.tif"), frames.astype(np.uint16))
    words = "-m", "torchrecon", "deconvolve", path, "--spikes", Path(folder, f"{name}.csv")
    return lambda **settings: timed(*words, **settings)


def side_by_side(*runs):
    """The mean seconds of runs on one thread each, at the same time: what the machine allows."""
    with ThreadPoolExecutor(len(runs)) as pool:
        return np.mean(list(pool.map(lambda run: run(OMP_NUM_THREADS="1")[1], runs)))


def threads():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, kind, repeats in ("Airy", "Airy", 70), ("defocused", "defocus", 70):
            frames = np.tile(movie(kind, frames=43, size=256, count=100).frames, (repeats, 1, 1))
            run, twin = (on_movie(folder, name + copy, frames) for copy in "12")
            turns = [
                (run(OMP_NUM_THREADS="1")[1], run(OMP_NUM_THREADS="2")[1], side_by_side(run, twin))
                for _ in range(3)
            ]
            one, two, both = np.min(turns, 0)
            gains = f"{one / two:.2f}×", f"{2 * one / both:.2f}×"
            rows.append([f"{len(frames):,} {name} frames of 256²", one, two, *gains])
    header = ["The command, from file to table", "One thread, s", "Two, s", "Gain"]
    return table("", [*header, "Gain of two separate runs"], rows)


def start():
    with tempfile.TemporaryDirectory() as folder:
        cache, rows = {"NUMBA_CACHE_DIR": str(Path(folder, "cache"))}, []
        for frames, name, count in (20, "crowded", 100), (20, "sparse", 10):
            shutil.rmtree(cache["NUMBA_CACHE_DIR"], ignore_errors=True)
            run = on_movie(folder, name, movie("exact", frames=frames, size=64, count=count).frames)
            rows.append(
                [f"The first run ever, on {frames} {name} frames", f"{run(**cache)[0]:.0f}"]
            )
        turns = [(*run(**cache), timed("-c", "import torch")[0]) for _ in range(5)]
    took, work, bare = np.min(turns, 0)
    rows.append(["A later run on the last of these, and the work in it", f"{took:.1f}, {work:.1f}"])
    rows.append(['`python -c "import torch"`', f"{bare:.1f}"])
    return table("", ["The command", "Seconds"], rows)
