import numpy as np
import pytest

import torchrecon as tr

PLACES = np.array([[8.3, 10.6], [20.0, 30.5], [33.7, 12.2], [30.4, 39.9]])


def frame(seed=0, places=PLACES, sigma=1.3, flux=2000.0, shape=(44, 48)):
    grid = np.stack(np.indices(shape), -1)[..., None, :]
    spots = np.exp(-((grid - places) ** 2).sum(-1) / (2 * sigma**2)) / (2 * np.pi * sigma**2) ** (
        len(shape) / 2
    )
    return (flux * spots).sum(-1) + np.random.default_rng(seed).normal(0, 2, shape)


def match(found, places=PLACES, radius=0.3):
    return tr.metrics.match_points(np.c_[found.spikes["y"], found.spikes["x"]], places, radius)


@pytest.mark.parametrize("upsample", [1, 2, 3, 4])
def test_one_coordinate_convention_and_kept_flux(upsample):
    found = tr.deconvolve(frame() + 50, sigma=1.3, upsample=upsample)
    assert match(found).jaccard == 1
    assert found.x.shape == (44 * upsample, 48 * upsample)
    np.testing.assert_allclose(found.spikes["amplitude"], 2000, rtol=0.1)
    np.testing.assert_allclose(found.x.sum(), 8000, rtol=0.15)
    np.testing.assert_allclose(found.noise, 2, rtol=0.2)


def test_offsets_ramps_and_holes_add_no_spikes():
    data = frame() + 1000 + 3 * np.arange(48) - 2 * np.arange(44)[:, None]
    data[5:8, 30:34] = data[20, 30] = np.nan
    assert match(tr.deconvolve(data, sigma=1.3, upsample=2)).jaccard == 1


def test_unsigned_integers_do_not_wrap():
    data = (frame() + 100).round().astype(">u2")
    np.testing.assert_array_equal(
        tr.deconvolve(data, sigma=1.3).spikes,
        tr.deconvolve(data.astype(np.float32), sigma=1.3).spikes,
    )


def test_a_blank_frame_has_no_sources():
    found = tr.deconvolve(np.full((2, 20, 20), 7.0), sigma=1)
    assert len(found.spikes) == 0
    np.testing.assert_allclose(found.background, 7)
