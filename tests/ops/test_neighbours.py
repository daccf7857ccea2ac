"""The kernels leave the process as they found it."""

import os
import subprocess
import sys


def run(code, **settings):
    words = [sys.executable, "-c", f"import torch, torchrecon as tr\n{code}"]
    done = subprocess.run(words, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_the_start_method_and_the_thread_counts_stay():
    code = """
torch.set_num_threads(2)
tr.ops.central_difference(torch.ones(512, 512), torch.ones(512), 1.0)
import multiprocessing, numba
multiprocessing.set_start_method("spawn")
print(numba.get_num_threads(), torch.get_num_threads())
"""
    assert run(code, NUMBA_NUM_THREADS="4") == ["4", "2"]


def test_without_the_compiler_the_plain_path_solves():
    code = """
p, q = tr.problems.blurred_spikes((20, 20), 2, sigma=1.5), tr.problems.compressed(20, 30, 3)
print(tr.ops.dispatch.backend(p.y))
print(float(tr.metrics.relative_error(tr.PDEFPCBregman(p.operator)(p.y), p.x)) < 1e-3)
print(tr.Lasso(q.operator, 1e-3).solve(q.y).converged)
print(len(tr.deconvolve(p.y + 1e-3 * torch.randn(20, 20), sigma=1.5).spikes))
"""
    assert run(code, NUMBA_DISABLE_JIT="1") == ["plain", "True", "True", "2"]
