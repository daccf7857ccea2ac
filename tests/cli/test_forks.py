"""The command in a process of its own, where it may fork."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import tifffile
from simulator import movie

import torchrecon as tr
from torchrecon.ops.cpu import block, runtime
from torchrecon.pipeline.run import warming


def test_two_processes_give_the_table_of_one(command):
    frames = np.tile(movie("exact", frames=3, size=192, count=40).frames, (5, 1, 1))
    tifffile.imwrite("in.tif", frames, photometric="minisblack")
    assert command("deconvolve", "in.tif", "--spikes", "one.csv")[0] == 0
    words = [sys.executable, "-m", "torchrecon", "deconvolve", "in.tif", "--spikes", "two.csv"]
    subprocess.run(words, env=os.environ | {"OMP_NUM_THREADS": "2"}, check=True, timeout=200)
    one, two = (np.loadtxt(f"{name}.csv", delimiter=",", skiprows=1) for name in ("one", "two"))
    assert len(one) > 550
    assert np.allclose(one, two, rtol=1e-3, atol=1e-3)
    assert not list(Path().glob(".*"))


def test_only_our_own_compiling_is_announced_and_only_once():
    said = []

    def compile_in(module):
        scope = {"__name__": module}
        exec("def one(): return 1", scope)
        runtime.numba.njit(scope["one"])()

    with runtime.on_compiling(lambda: said.append(1)):
        compile_in(None)
        assert not said
        compile_in("torchrecon.ops")
        compile_in("torchrecon.ops")
    assert said == [1]


def test_the_second_process_compiles_what_a_crowded_movie_calls(monkeypatch):
    called = set()

    def watch(module, name):
        kernel = getattr(module, name)

        def spy(*arguments):
            called.add((name, *map(runtime.numba.typeof, arguments)))
            return kernel(*arguments)

        monkeypatch.setattr(module, name, spy)

    watch(block, "run_block")
    warming.compile_later_kernels()
    compiled = called.copy()
    called.clear()
    tr.deconvolve(movie("exact", frames=4, size=48, count=55).frames.astype(np.uint16))
    assert len(called) == 1
    assert called == compiled
