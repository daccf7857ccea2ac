import os
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchrecon as tr
from torchrecon.ops.descent import descend
from torchrecon.solvers.loop import Stretch, take_steps

needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
KINDS = [
    tr.ISTA,
    tr.FISTA,
    tr.Lasso,
    tr.FPCBregman,
    tr.PDEFPCBregman,
    tr.LinearizedBregman,
    tr.MotionFlow,
    tr.NonlinearCG,
    partial(tr.NumericalGradISTA, loss="huber"),
]
OPERATORS = [
    lambda: tr.Convolution(torch.rand(3, 5), "reflect"),
    lambda: tr.Mask(torch.rand(8, 8) < 0.7) @ tr.Convolution(tr.gaussian_kernel((1, 1))),
    lambda: tr.RudinShapiro((8, 8), 0.5),
    lambda: tr.Matrix(torch.randn(5, 8)),
]


@needs_triton
@pytest.mark.parametrize("mode", ["cpu", "compile", pytest.param("cuda", marks=needs_gpu)])
def test_kernels_equal_their_definitions_and_compile(mode, tmp_path):
    settings = {"TRITON_INTERPRET": str(int(mode == "cpu")), "TRITON_CACHE_DIR": str(tmp_path)}
    script = Path(__file__).with_name("triton_checks.py")
    run = subprocess.run(
        [sys.executable, script, mode], env=os.environ | settings, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("make", OPERATORS)
def test_a_block_stays_on_its_device_and_never_reads_from_it(kind, make):
    """A meta tensor has no value to read, and does not mix with tensors of another device."""
    solver = kind(make()).to("meta")
    truth = torch.empty(3, 8, 8, device="meta")
    state = solver.init(solver.operator(truth))
    state, _, traces = take_steps(
        solver.step, state, Stretch(state.code == 2, state.scale, 2, truth)
    )
    assert traces.is_meta
    assert all(value.is_meta for value in vars(state).values() if isinstance(value, torch.Tensor))


@pytest.mark.parametrize("has_triton", [False, True])
def test_cuda_tensors_take_the_kernels_only_with_triton(has_triton, monkeypatch):
    seen = set()

    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, arguments=(), options=None):
            seen.add(op.name())
            return op(*arguments, **(options or {}))

    monkeypatch.setattr("torchrecon.ops.dispatch._try_triton", lambda _: has_triton)
    with FakeTensorMode(), Spy():
        x, number = torch.empty(8, 8, device="cuda"), torch.empty((), device="cuda")
        assert tr.ops.dispatch.backend(x) == ("cuda" if has_triton else "plain")
        if has_triton:
            results = (
                descend(x, x, number, number, number),
                tr.ops.rudin_shapiro(x),
                tr.ops.central_difference(x, x, number, number),
            )
            assert all(result.is_cuda and result.shape == x.shape for result in results)
    assert sum(name.startswith("torchrecon::") for name in seen) == 3 * has_triton


@needs_triton
def test_an_old_gpu_or_a_broken_triton_falls_back(monkeypatch):
    attempt = tr.ops.dispatch._try_triton.__wrapped__
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (6, 1))
    assert not attempt(0)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (9, 0))
    with pytest.warns(UserWarning, match="plain torch"):
        assert not attempt(99)


@needs_gpu
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("make", OPERATORS[:3])
def test_a_gpu_solves_as_the_cpu_does(kind, make):
    solver = kind(make(), max_iter=15, tol=0)
    y = solver.operator(torch.rand(3, 8, 8).double())
    assert_close(solver(y), solver.cuda()(y.cuda()).cpu())
