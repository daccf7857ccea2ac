"""Masks, channels and flags."""

import dask.array as da
import numpy as np
import pytest
import torch
from simulator import movie, points

import torchrecon as tr
from torchrecon.pipeline.model.sources import Flag


def colours():
    """Of shape (frames, channels, y, x), with another width and brightness in each channel."""
    kinds = (2.0, (4e3, 9e3)), (1.1, (500, 900))
    own = [movie("exact", 1, 3, 64, 6, sigma, photons).frames for sigma, photons in kinds]
    return np.stack(own, 1)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_each_channel_is_as_it_would_be_alone(axis):
    data = colours()
    found = tr.deconvolve(np.moveaxis(data, 1, axis), channel_axis=axis, upsample=2)
    assert found.spikes.dtype.names[-2:] == ("flags", "channel")
    alone = [tr.deconvolve(data[:, channel], upsample=2) for channel in range(2)]
    assert found.kernel == f"{alone[0].kernel}; {alone[1].kernel}"
    np.testing.assert_allclose(found.psf.sum((1, 2)), 1, atol=0.01)
    for channel, own in enumerate(alone):
        rows = found.spikes[found.spikes["channel"] == channel]
        np.testing.assert_array_equal(rows["amplitude"], own.spikes["amplitude"])
        torch.testing.assert_close(found.x.select(axis, channel), own.x)
        torch.testing.assert_close(found.background.select(axis, channel), own.background)


def test_a_lazy_run_with_channels_and_a_mask_is_the_same():
    data = np.moveaxis(colours(), 1, -1)
    options = {"channel_axis": -1, "mask": np.eye(64, dtype=bool)}
    lazy = tr.deconvolve(da.from_array(data), **options).compute(scheduler="synchronous")
    found = tr.deconvolve(data, **options)
    np.testing.assert_array_equal(lazy.spikes, found.spikes)
    torch.testing.assert_close(lazy.x, found.x)
    torch.testing.assert_close(lazy.background, found.background)


@pytest.mark.parametrize("shape", [(64, 64), (3, 64, 64), (3, 1, 64)])
def test_a_mask_is_the_same_as_nan(shape):
    frames = colours()[:, 1].round().astype(np.uint16)
    mask = np.random.default_rng(0).random(shape) < 0.05
    spoiled = np.where(mask, 900, frames)
    expected = tr.deconvolve(np.where(mask, np.nan, frames)).spikes
    found = tr.deconvolve(spoiled, mask=torch.from_numpy(mask)).spikes
    np.testing.assert_allclose(points(found), points(expected), atol=0.01)


def test_a_mask_or_an_axis_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"mask of shape \(5, 5\)"):
        tr.deconvolve(np.zeros((2, 20, 20)), mask=np.zeros((5, 5)))
    with pytest.raises(ValueError, match="channel_axis 3"):
        tr.deconvolve(np.zeros((2, 20, 20)), channel_axis=3)


def spots(rows):
    y, x = np.indices((96, 96))
    return sum(h * np.exp(-((y - a) ** 2 + (x - b) ** 2) / (2 * s**2)) for a, b, h, s in rows)


def test_flags_say_what_is_odd_about_a_row():
    plain = [(y, x, 500, 1.3) for y in (20, 45, 70) for x in (12, 30, 48)]
    odd = {
        Flag.SATURATED: (20.5, 75.5, 30_000, 1.3),
        Flag.AT_EDGE: (50, 94.7, 500, 1.3),
        Flag.EXTENDED: (75, 75, 500, 2.8),
    }
    frame = np.random.default_rng(0).poisson(50 + spots([*plain, *odd.values()])).clip(max=4095)
    spikes = tr.deconvolve(frame).spikes
    assert spikes["flags"][spikes["x"] < 60].tolist() == [0] * 9
    places = Flag.SATURATED | Flag.AT_EDGE | Flag.EXTENDED
    assert (spikes["flags"][spikes["x"] > 60] & places).tolist() == list(odd)


def test_halves_of_a_source_are_flagged():
    spikes = tr.deconvolve(movie("exact", 0, 6, 64, 130, 1.25, (3000, 3600)).frames).spikes
    _, counts = np.unique(spikes["amplitude"], return_counts=True)
    assert np.count_nonzero(spikes["flags"] & Flag.SPLIT) == 2 * np.count_nonzero(counts == 2) > 0


def test_a_source_outside_the_frame_is_in_the_table_alone():
    rows = [(20, 20, 900, 1.4), (60, 50, 900, 1.4), (30, 70, 900, 1.4), (-1.3, 40, 900, 1.4)]
    found = tr.deconvolve(np.random.default_rng(0).poisson(50 + spots(rows)), upsample=4)
    assert found.spikes["y"][0] == pytest.approx(-1.3, abs=0.2)
    assert float(found.x.sum()) == pytest.approx(found.spikes["amplitude"][1:].sum(), rel=1e-5)
