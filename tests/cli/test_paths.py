"""No spelling of an output harms anything."""

import os
import random
import stat
from pathlib import Path

import numpy as np
import pytest
import zarr

import torchrecon as tr
from torchrecon._atomic import clear_drafts
from torchrecon.cli.paths import check_outputs


@pytest.fixture(autouse=True)
def _input():
    np.save("a.npy", tr.problems.blurred_spikes((24, 24), 1, sigma=1.3, snr=30).y)


def spelling_of(path, chance):
    """The same place, by detours through links and through folders that are there or not."""
    parts = []
    for part in Path(path).parts:
        detours = ["", ".", "missing/..", "no/such/../..", "here", "sub/..", "deep/../.."]
        parts += [*chance.choices(detours if not parts else detours[:4], k=2), part]
    start = chance.choice([".", os.getcwd(), f"../{Path.cwd().name}"])
    return Path(start, *parts)


@pytest.mark.parametrize("seed", range(5))
def test_any_spelling_of_an_input_or_of_another_output_is_refused(seed):
    os.makedirs("sub/inner")
    os.symlink(".", "here")
    os.symlink("sub/inner", "deep")
    os.symlink("a.npy", "soft.npy")
    os.symlink("../soft.npy", "sub/twice.npy")
    os.link("a.npy", "sub/hard.npy")
    os.symlink("new.npy", "dangling.npy")
    chance, aliases = random.Random(seed), ["a.npy", "soft.npy", "sub/twice.npy", "sub/hard.npy"]
    for _ in range(100):
        source = Path(chance.choice(aliases))
        with pytest.raises(ValueError, match="input"):
            check_outputs([spelling_of(chance.choice(aliases), chance)], [source])
        first, second = (spelling_of(name, chance) for name in ("new.npy", "dangling.npy"))
        with pytest.raises(ValueError, match="same name"):
            check_outputs([first, second], [source])
        check_outputs([first], [source])


def run(command, *words):
    return command("deconvolve", "a.npy", "--sigma", 1.3, *words)


def test_a_link_is_written_through_and_a_detour_makes_no_folder(command):
    os.symlink("far/away.csv", "s.csv")
    assert run(command, "--spikes", "missing/../s.csv")[0] == 0
    assert Path("s.csv").is_symlink()
    assert Path("far/away.csv").read_text().startswith("frame")
    assert not Path("missing").exists()


@pytest.mark.parametrize("name", ["s.csv", "s.csv.json"])
def test_a_pipe_stays_a_pipe(command, name):
    os.mkfifo(name)
    assert "pipe" in run(command, "--spikes", "s.csv")[2]
    assert stat.S_ISFIFO(os.stat(name).st_mode)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("is_group", [False, True])
def test_a_strangers_store_is_not_replaced(command, version, is_group):
    zarr.create_array("p.zarr", name="raw" * is_group, data=np.ones(5), zarr_format=version)
    assert "other than a result" in run(command, "-o", "p.zarr")[2]
    assert tr.io.read("p.zarr").data.sum() == 5


def test_our_own_store_is_replaced_until_something_is_put_in_it(command):
    assert run(command, "-o", "x.zarr")[0] == run(command, "-o", "x.zarr")[0] == 0
    assert "inside" in run(command, "-o", "x.zarr", "--spikes", "x.zarr/s.csv")[2]
    Path("x.zarr/notes.txt").touch()
    assert "other than a result" in run(command, "-o", "x.zarr")[2]


def test_a_frame_that_lies_elsewhere_is_an_input_too(command):
    os.mkdir("frames")
    os.symlink("../a.npy", "frames/0.npy")
    for name in ("a.npy", "frames/new.npy"):
        assert "input" in command("deconvolve", "frames", "-o", name)[2]
    assert command("deconvolve", "frames", "-o", "frames/results/x.npy")[0] == 0


def test_a_result_that_a_kill_left_aside_comes_back():
    Path(".replaced-.partial-0123abcd-x[1].zarr").mkdir()
    Path(".partial-0123abcd-x[1].zarr").mkdir()
    clear_drafts(Path("x[1].zarr"))
    assert sorted(os.listdir()) == ["a.npy", "x[1].zarr"]


@pytest.mark.parametrize(
    "words",
    [
        ["-o", "new/" + "x" * 245 + ".tif"],
        ["-o", "x.csv"],
        ["--table", "picasso", "--spikes", "s.csv"],
        ["--save-kernel", "k.sgy"],
        ["--sum"],
    ],
)
def test_what_cannot_be_written_is_refused_before_the_work(command, monkeypatch, words):
    monkeypatch.setattr("torchrecon.cli.run.driver._at_work", pytest.fail)
    assert run(command, *words)[0] == 1
    assert os.listdir() == ["a.npy"]
