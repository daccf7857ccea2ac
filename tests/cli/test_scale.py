import errno
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import zarr
from distributed import LocalCluster

import torchrecon as tr
from torchrecon._memory import memory_limit
from torchrecon.pipeline.catalog import draw_sparse
from torchrecon.pipeline.run.work import Work

RUN = [
    "deconvolve",
    "in.zarr",
    "--sigma",
    "1.3",
    "--tile",
    "32",
    "-o",
    "x.zarr",
    "--spikes",
    "s.csv",
]
JOBS = 24


@pytest.fixture
def expected():
    x = np.stack([tr.problems.spikes((64, 64), 9, separation=6, seed=seed) for seed in range(6)])
    frames = tr.Convolution(tr.gaussian_kernel((1.3, 1.3)))(x).numpy() + np.random.default_rng(
        0
    ).normal(0, 1e-3, x.shape)
    zarr.save_array("in.zarr", frames)
    return tr.deconvolve(frames, sigma=1.3, tile=32)


def assert_complete(expected):
    np.testing.assert_array_equal(tr.io.read("x.zarr").data, expected.x.numpy())
    np.testing.assert_allclose(
        np.genfromtxt("s.csv", delimiter=",", names=True)["x"], expected.spikes["x"]
    )
    assert sorted(os.listdir()) == ["in.zarr", "s.csv", "s.csv.json", "x.zarr"]


def finished():
    return len(list(Path().glob(".*.resume/[0-9]*.npz")))


def wait_for(count):
    deadline = time.monotonic() + 120
    while finished() < count:
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_leaves_the_earlier_result_and_resumes(command, expected, blow):
    Path("s.csv").write_text("earlier")
    with subprocess.Popen(
        [sys.executable, "-m", "torchrecon", *RUN],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_for(2)
        process.send_signal(blow)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode != 0
    assert Path("s.csv").read_text() == "earlier"
    assert not Path("x.zarr").exists()
    assert "threshold" in command(*RUN, "--resume", "--threshold", 6)[2]
    done = finished()
    assert f"Resumed with {done} of {JOBS}" in command(*RUN, "--resume")[1]
    assert_complete(expected)


def test_a_full_disk_loses_nothing_and_a_changed_input_is_refused(command, expected, monkeypatch):
    def full(spikes, frames, *rest):
        if frames.stop < 6:
            return draw_sparse(spikes, frames, *rest)
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("torchrecon.pipeline.catalog.draw_sparse", full)
        assert "--resume" in command(*RUN)[2]
    assert [name for name in os.listdir() if not name.endswith(".resume")] == ["in.zarr"]
    Path("in.zarr/extra").touch()
    assert "the input" in command(*RUN, "--resume")[2]
    Path("in.zarr/extra").unlink()
    monkeypatch.setattr(Work, "run", None)
    assert command(*RUN, "--resume")[0] == 0
    assert_complete(expected)


def test_a_cluster_that_loses_a_worker_gives_the_same(command, expected):
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        victim, seen = cluster.workers[0].pid, []

        def kill():
            wait_for(3)
            os.kill(victim, signal.SIGKILL)
            seen.append(finished())

        (killer := threading.Thread(target=kill)).start()
        assert command(*RUN, "--scheduler", cluster.scheduler_address)[0] == 0
        killer.join()
    assert seen[0] < JOBS
    assert_complete(expected)


@pytest.fixture
def idle():
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    with LocalCluster(n_workers=0, dashboard_address=None, **options) as cluster:
        yield cluster


def test_a_scheduler_with_no_workers_says_so_and_goes_on_when_one_comes(command, expected, idle):
    def start_late():
        while not idle.scheduler.tasks:
            time.sleep(0.05)
        idle.scale(1)

    threading.Thread(target=start_late, daemon=True).start()
    code, _, errors = command(*RUN, "--scheduler", idle.scheduler_address)
    assert (code, errors.count("no worker is connected")) == (0, 1)
    assert_complete(expected)


def test_workers_of_another_version_are_refused(command, expected, idle, monkeypatch):
    idle.scale(1)
    monkeypatch.setattr(tr, "__version__", "0.0.1")  # which is what the worker reports
    code, _, errors = command(*RUN, "--scheduler", idle.scheduler_address)
    assert code == 1
    assert "has torchrecon 0.0.1" in errors


def test_resuming_with_the_table_beside_the_frames(command, expected, monkeypatch):
    os.mkdir("frames")
    for number, frame in enumerate(tr.io.read("in.zarr").data):
        np.save(f"frames/{number}.npy", frame)
    words = ["deconvolve", "frames", "--sigma", 1.3, "--tile", 32, "--spikes", "frames/s.csv"]
    with monkeypatch.context() as patch:
        patch.setattr(Work, "join", None)
        assert command(*words)[0] == 1
    Path("frames/.partial-0123abcd-s.csv").write_text("left by a killed run")
    assert f"Resumed with 4 of {JOBS}" in command(*words, "--resume")[1]
    assert len(np.loadtxt("frames/s.csv", delimiter=",", skiprows=1)) == len(expected.spikes)
    assert not list(Path("frames").glob(".*"))


@pytest.mark.parametrize(
    ("listing", "file"),
    [("0::/job/step", "job/memory.max"), ("4:cpu,memory:/job", "memory/memory.limit_in_bytes")],
)
def test_the_memory_limit_is_a_containers(listing, file):
    for name, text in {"proc/self/cgroup": listing, f"sys/fs/cgroup/{file}": "5000\n"}.items():
        Path(name).parent.mkdir(parents=True)
        Path(name).write_text(text)
    assert memory_limit(Path()) == 5000
    Path(name).write_text("max")
    assert memory_limit(Path()) > 1e8
