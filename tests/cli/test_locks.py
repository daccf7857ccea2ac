"""Two runs never share an output."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchrecon as tr
from torchrecon.cli.run import locks

HOLD = """
import sys, pathlib
from torchrecon.cli.run.locks import locked
with locked([pathlib.Path(sys.argv[1])]):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def _input():
    os.mkdir("day2")
    np.save("day2/movie.npy", tr.problems.blurred_spikes((24, 24), 1, sigma=1.3, snr=30).y)


def holder(name):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = subprocess.Popen([sys.executable, "-c", HOLD, name], **pipes)
    assert process.stdout.readline() == "held\n"
    return process


@pytest.mark.parametrize(
    "words", [[], ["--spikes", "link.csv"], ["-o", "x.npy", "--spikes", "day2/../movie_spikes.csv"]]
)
def test_a_second_run_is_refused_and_touches_nothing_of_the_first(command, words):
    os.symlink("movie_spikes.csv", "link.csv")
    theirs = [Path(".movie_spikes.csv.resume/0.npz"), Path(".partial-0123abcd-movie_spikes.csv")]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("theirs")
    with holder("movie_spikes.csv"):
        before = sorted(os.listdir())
        code, _, errors = command("deconvolve", "day2/movie.npy", *words)
        assert code == 1
        assert "another run is writing" in errors
        assert sorted(os.listdir()) == before
    assert [path.read_text() for path in theirs] == ["theirs"] * 2


def test_the_lock_of_a_killed_run_blocks_nothing(command):
    with holder("movie_spikes.csv") as process:
        process.kill()
    assert Path(".movie_spikes.csv.lock").exists()
    assert command("deconvolve", "day2/movie.npy")[0] == 0
    assert not list(Path().glob(".*"))


def test_a_file_system_without_locks_gets_a_note(command, monkeypatch):
    def refuse(_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(locks, "_lock", refuse)
    code, output, _ = command("deconvolve", "day2/movie.npy")
    assert code == 0
    assert "cannot lock movie_spikes.csv" in output
    assert not list(Path().glob(".*"))
