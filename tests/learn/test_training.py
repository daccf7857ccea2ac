import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torchrecon as tr

SCRIPT = str(Path(__file__).parents[2] / "scripts" / "train.py")
OPTIONS = ["--steps", "4", "--batch", "4", "--layers", "3"]


def theta(logdir):
    parts = torch.load(f"{logdir}/checkpoint.pt", weights_only=True)["parts"]
    return {name: value for name, value in parts["net"].items() if "theta" in name}


def test_resume_is_exact_and_two_processes_equal_one(monkeypatch):
    def train(*words):
        monkeypatch.setattr(sys, "argv", [SCRIPT, *OPTIONS, *words])
        runpy.run_path(SCRIPT, run_name="__main__")

    train("--logdir", "whole")
    train("--logdir", "paused", "--stop-after", "2")
    with pytest.raises(SystemExit, match="started with"):
        train("--logdir", "paused", "--rate", "1")
    train("--logdir", "paused")
    assert_close(theta("paused"), theta("whole"), atol=0, rtol=0)
    tags = EventAccumulator("whole").Reload().Tags()
    assert {"loss/training", "error/layer_03", "dt/layer_01"} <= set(tags["scalars"])
    assert tags["images"]

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(
        [sys.executable, *launcher.split(), SCRIPT, *OPTIONS, "--logdir", "two"],
        check=True,
        timeout=150,
        env=loopback,
    )
    assert_close(theta("two"), theta("whole"), atol=2e-3, rtol=0)


def test_a_checkpoint_survives_a_failed_save_and_names_what_it_lacks():
    class Broken:
        def state_dict(self):
            return {"value": lambda: None}

    net = tr.Unrolled(tr.ISTA(torch.eye(2)))
    tr.save_checkpoint("last.pt", 1, net=net)
    with pytest.raises(Exception, match="local object"):
        tr.save_checkpoint("last.pt", 2, net=net, broken=Broken())
    assert os.listdir() == ["last.pt"]
    assert tr.load_checkpoint("last.pt", net=net) == 1
    with pytest.raises(ValueError, match="no optimizer"):
        tr.load_checkpoint("last.pt", optimizer=net)
