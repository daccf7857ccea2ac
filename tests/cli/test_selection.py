"""`--channel`, `--frames`, `--region` and `--mask`, and what `--plot` says of them."""

from pathlib import Path

import matplotlib
import numpy as np
import pytest
import tifffile
from simulator import movie

import torchrecon as tr


@pytest.fixture
def stack():
    """Of shape (4, 2, 64, 64), in `in.tif`. Its first frame is empty."""
    data = np.stack([movie("exact", 1, 4, 64, 8, sigma).frames for sigma in (1.9, 1.1)], 1)
    data[0] = np.random.default_rng(0).normal(140, 8, data[0].shape)
    tifffile.imwrite("in.tif", data, imagej=True, metadata={"axes": "TCYX"})
    return data


def table():
    return np.genfromtxt("s.csv", delimiter=",", names=True)


def test_the_channels_of_a_file_each_have_a_kernel(command, stack):
    code, said, *_ = command("deconvolve", "in.tif", "--spikes", "s.csv")
    found = tr.deconvolve(stack, channel_axis=1)
    assert code == 0
    assert found.kernel in said
    for name in "frame", "x", "flags", "channel":
        np.testing.assert_allclose(table()[name], found.spikes[name])


@pytest.mark.parametrize("ending", ["tif", "h5", "npy", "zarr"])
def test_a_part_keeps_the_places_of_the_whole_file(command, stack, ending):
    part = "--channel", 1, "--frames", "2:", "--region", "10:60,20:"
    outputs = "--spikes", "s.csv", "-o", f"x.{ending}", "--upsample", 2
    assert command("deconvolve", "in.tif", *part, *outputs)[0] == 0
    found = tr.deconvolve(stack[2:, 1, 10:60, 20:], upsample=2)
    np.testing.assert_allclose(table()["y"], found.spikes["y"] + 10)
    np.testing.assert_allclose(table()["x"], found.spikes["x"] + 20)
    np.testing.assert_array_equal(table()["frame"], 2 * (found.spikes["frame"] + 2) + 1)
    assert set(table()["channel"]) == {1}
    expected = np.zeros((4, 2, 128, 128), np.float32)
    expected[2:, 1, 20:120, 40:] = found.x
    np.testing.assert_array_equal(tr.io.read(f"x.{ending}").data, expected)


@pytest.mark.parametrize("shape", [(64, 64), (4, 2, 64, 64)])
def test_a_mask_in_a_file(command, stack, shape):
    mask = np.zeros(shape, bool)
    mask[..., :30, :] = True
    np.save("mask.npy", mask)
    assert command("deconvolve", "in.tif", "--mask", "mask.npy", "--spikes", "s.csv")[0] == 0
    expected = tr.deconvolve(np.where(mask, np.float32(np.nan), stack), channel_axis=1).spikes
    np.testing.assert_allclose(table()["y"], expected["y"])


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("--channel", "2", "from 0 to 1"),
        ("--frames", "4:9", "selects nothing"),
        ("--frames", "3", "ranges such as"),
        ("--region", "0:9", "Y0:Y1,X0:X1"),
        ("--mask", "none.npy", "does not exist"),
    ],
)
def test_a_part_that_the_file_lacks_is_refused(command, stack, option, value, cause):
    code, *said = command("deconvolve", "in.tif", option, value, "--spikes", "s.csv")
    assert code != 0
    assert cause in "".join(said)
    assert not Path("s.csv").exists()


def test_the_plot_shows_a_frame_with_sources_and_says_which(command, stack):
    part = "--channel", 0, "--frames", ":2", "--region", ":,8:"
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert command("deconvolve", "in.tif", *part, "--plot", "p.svg")[0] == 0
    assert "This shows only frame 2 of 8, x from 8 to 63 of 64" in Path("p.svg").read_text()
