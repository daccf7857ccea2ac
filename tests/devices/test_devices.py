"""Every public solver, operator and net, forward and backward, on a device that is not the CPU."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchrecon as tr

pytestmark = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot define a device in Python",
)
SCRIPT = Path(__file__).with_name("device_runs.py")


def public_classes(*bases):
    values = {name: getattr(tr, name) for name in tr.__all__}
    return {n for n, v in values.items() if isinstance(v, type) and issubclass(v, bases)}


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_the_device_gives_what_the_cpu_does_and_is_seldom_waited_for(kind):
    run = subprocess.run([sys.executable, SCRIPT, kind], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    report = json.loads(run.stdout.splitlines()[-1])
    errors = {name: text for name, text in report.items() if isinstance(text, str)}
    assert not errors, "\n".join(f"{name}\n{text}" for name, text in errors.items())

    covered = {name.split(": ")[1] for name in report}
    assert public_classes(tr.Solver, tr.Operator) - covered == {"Solver"}
    for name, found in report.items():
        if not name.startswith("waits"):
            assert found < 5e-3, name
        elif name == "waits: Lasso":  # it reviews its λ every ten iterations
            assert found[1] <= 40
        else:
            assert found[0] == found[1] <= 10, name
