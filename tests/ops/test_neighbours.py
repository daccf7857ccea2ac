"""The kernels leave the process as they found it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchrecon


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
print(torch.get_num_threads(), numba.get_num_threads())
"""
    assert run(code, NUMBA_NUM_THREADS="4") == ["2", "4"]


LARGE_SOLVE = """
torch.set_num_threads(2)
p = tr.problems.blurred_spikes((160, 160), 9, sigma=1.5, size=13)
print(float(tr.metrics.relative_error(tr.PDEFPCBregman(p.operator)(p.y), p.x)) < 1e-3)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_worker_runs_its_own_parallel_code_and_ours_after_a_solve():
    code = """
import multiprocessing, numba

@numba.njit(parallel=True)
def count(n):
    total = 0
    for _ in numba.prange(n):
        total += 1
    return total

def work():
    assert count(1000) == 1000
    assert torch.ones(10**6).sum() == 10**6
    assert tr.PDEFPCBregman(p.operator).solve(p.y).converged

worker = multiprocessing.get_context("fork").Process(target=work, daemon=True)
worker.start()
worker.join(60)
print(worker.exitcode)
"""
    assert run(LARGE_SOLVE + code, NUMBA_NUM_THREADS="2") == ["True", "0"]


def test_numbas_threads_serve_where_torch_has_none_to_lend():
    code = "import _ctypes; tr.ops.internals.TORCH_LIBRARY = _ctypes.__file__"
    code += LARGE_SOLVE + "import numba; print(bool(numba.threading_layer()))"
    assert run(code) == ["True", "True"]


def test_a_cache_with_no_room_stops_nothing(tmp_path):
    code = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
print(float(tr.ops.central_difference(torch.ones(3, 1), torch.ones(3), 0.5)))
"""
    pytest.importorskip("resource")
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1") == ["3.0"]
    assert list(tmp_path.iterdir())


def test_without_the_compiler_the_plain_path_solves():
    code = """
p, q = tr.problems.blurred_spikes((20, 20), 2, sigma=1.5), tr.problems.compressed(20, 30, 3)
print(tr.ops.dispatch.backend(p.y))
print(float(tr.metrics.relative_error(tr.PDEFPCBregman(p.operator)(p.y), p.x)) < 1e-3)
print(tr.Lasso(q.operator, 1e-3).solve(q.y).converged)
print(len(tr.deconvolve(p.y + 1e-3 * torch.randn(20, 20), sigma=1.5).spikes))
"""
    assert run(code, NUMBA_DISABLE_JIT="1") == ["plain", "True", "True", "2"]


def test_a_cached_kernel_notices_a_change_to_its_helper(tmp_path):
    """As after an upgrade."""
    package = tmp_path / "torchrecon"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(torchrecon.__file__).parent, package, ignore=skipped)
    start = "from torchrecon.ops.cpu.runtime import inner, kernel\n"
    caller = "from torchrecon.part import part\n@kernel\ndef whole():\n    return part()"
    (package / "whole.py").write_text(start + caller)
    code = "from torchrecon.whole import whole; print(whole(), len(whole.stats.cache_hits))"

    def said(value, first=""):
        (package / "part.py").write_text(f"{start}@inner\ndef part():\n    return {value}")
        command = [sys.executable, "-B", "-c", first + code]
        return subprocess.check_output(command, cwd=tmp_path).split()

    assert [said(1), said(1)] == [[b"1", b"0"], [b"1", b"1"]]
    # This run writes its index but not its code, like one that is killed in between.
    lost = "from numba.core.caching import IndexDataCacheFile as F; F._save_data = slice; "
    assert said(2, lost) == said(2) == [b"2", b"0"]
