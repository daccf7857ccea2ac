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


def match(found, places=PLACES, radius=0.1):
    return tr.metrics.match_points(np.c_[found.spikes["y"], found.spikes["x"]], places, radius)


@pytest.mark.parametrize("upsample", [1, 2, 3, 4])
def test_one_coordinate_convention_and_kept_flux(upsample):
    found = tr.deconvolve(frame() + 50, sigma=1.3, upsample=upsample)
    assert match(found).jaccard == 1
    assert found.x.shape == (44 * upsample, 48 * upsample)
    np.testing.assert_allclose(found.spikes["amplitude"], 2000, rtol=0.03)
    np.testing.assert_allclose(found.x.sum(), 8000, rtol=0.03)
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


@pytest.mark.parametrize("seed", range(6))
def test_a_bright_source_in_a_small_sloping_frame_is_one_source(seed):
    random = np.random.default_rng(seed)
    size, sigma = random.integers(20, 33), random.uniform(1, 2)
    data = frame(
        seed, random.uniform(3, size - 4, (1, 2)), sigma, 10 ** random.uniform(3, 5), (size, size)
    )
    assert len(tr.deconvolve(data + 2 * np.arange(size), sigma=sigma).spikes) == 1


def test_a_blank_frame_has_no_sources():
    found = tr.deconvolve(np.full((2, 20, 20), 7.0), sigma=1)
    assert len(found.spikes) == 0
    np.testing.assert_allclose(found.background, 7)


def test_close_pairs_and_sources_past_the_border():
    places = np.array([[20, 20], [20.6, 21.1], [-0.9, 10], [30, 47.6]])
    assert (
        match(tr.deconvolve(frame(places=places, flux=6000), sigma=1.3), places, 0.35).jaccard == 1
    )


def test_stated_errors_are_true_under_shot_noise():
    random, clean = np.random.default_rng(0), frame() - frame(flux=0) + 30
    found = tr.deconvolve(3 * random.poisson(clean, (60, *clean.shape)) + 400, sigma=1.3)
    spikes = found.spikes
    assert 240 <= len(spikes) <= 244
    nearest = np.linalg.norm(np.c_[spikes["y"], spikes["x"]][:, None] - PLACES, axis=2).argmin(1)
    for name, true in (("x", PLACES[nearest, 1]), ("amplitude", 6000)):
        assert 0.75 < 1.48 * np.median(np.abs(spikes[name] - true) / spikes[f"{name}_error"]) < 1.3


def test_pure_noise_has_almost_no_sources():
    assert (
        len(tr.deconvolve(np.random.default_rng(0).normal(size=(20, 64, 64)), sigma=1.2).spikes)
        <= 2
    )


def test_frames_are_independent_and_free_of_units():
    alone = tr.deconvolve(frame(), sigma=1.3).spikes
    together = tr.deconvolve(np.stack([1e-6 * frame(), 1e6 * frame(1)]), sigma=1.3).spikes[:4]
    np.testing.assert_allclose(together["x"], alone["x"], atol=1e-3)
    np.testing.assert_allclose(together["amplitude"], 1e-6 * alone["amplitude"], rtol=1e-3)


@pytest.mark.parametrize("told", [{"sigma": 1.1}, {"sigma": 1.5}, {"kernel": "gaussian"}])
def test_a_wrong_width_is_corrected(told):
    found = tr.deconvolve(frame(), **told)
    assert match(found).jaccard == 1
    assert float(found.kernel.split(",")[1]) == pytest.approx(1.3, rel=0.04)


def test_a_wrong_kernel_that_is_kept_is_reported():
    assert "wrong" in tr.deconvolve(frame(), sigma=1.0, fit_kernel=False).warnings[0]
    assert not tr.deconvolve(frame(), sigma=1.3, fit_kernel=False).warnings


def test_an_oversampled_kernel_off_its_centre():
    kernel = np.pad(tr.gaussian_kernel((3.9, 3.9)).numpy(), ((0, 9), (4, 0)))
    found = tr.deconvolve(frame(), kernel, oversampling=3)
    assert match(found).jaccard == 1
    np.testing.assert_allclose(found.spikes["amplitude"], 2000, rtol=0.03)


@pytest.mark.parametrize(
    ("taps", "origin", "name"),
    [(tr.rise_decay_kernel(2, 14), 0, "calcium"), (tr.ricker_kernel(0.08), None, "ricker")],
)
def test_traces_with_a_given_and_a_fitted_kernel(taps, origin, name):
    x = tr.problems.spikes((1500,), 14, separation=40, margin=30, signed=name == "ricker")
    y = (
        tr.Convolution(taps, origin=origin)(x).numpy()
        + np.random.default_rng(0).normal(5, 0.02, 1500)
        + np.linspace(0, 1, 1500)
    )
    for found in (tr.deconvolve(y, taps, origin=origin), tr.deconvolve(y, name)):
        assert tr.metrics.match_points(found.spikes["t"][:, None], x.nonzero(), 0.6).jaccard > 0.9


def test_an_anisotropic_volume():
    x = tr.problems.spikes((14, 30, 30), 4, separation=8, margin=3)
    y = tr.Convolution(tr.gaussian_kernel((0.9, 1.6, 1.2)))(x).numpy() + np.random.default_rng(
        0
    ).normal(0, 5e-4, x.shape)
    spikes = tr.deconvolve(y, sigma=(0.9, 1.6, 1.2)).spikes
    assert (
        tr.metrics.match_points(
            np.c_[spikes["z"], spikes["y"], spikes["x"]], x.nonzero(), 0.2
        ).jaccard
        == 1
    )


def test_tiles_lose_and_double_nothing_at_a_seam():
    along = np.arange(6, 128, 9.0)
    places = np.r_[
        np.c_[along, np.full(14, 63.5)], np.c_[np.full(5, 63.5), along[:5]], [[63.5, 100], [20, 20]]
    ]
    places[6] = 63.5
    places = np.delete(places, 7, 0)
    data = frame(places=places, shape=(128, 128)) + np.arange(128)
    whole, tiled = (tr.deconvolve(data, sigma=1.3, upsample=2, tile=tile) for tile in (None, 64))
    assert match(tiled, places).jaccard == 1
    pairs = match(tiled, np.c_[whole.spikes["y"], whole.spikes["x"]])
    for name in ("x", "y", "amplitude"):
        assert (
            np.abs(tiled.spikes[name][pairs.found] - whole.spikes[name][pairs.true])
            < whole.spikes[f"{name}_error"][pairs.true]
        ).all()
    assert abs(tiled.x.sum() / whole.x.sum() - 1) < 1e-3


@pytest.mark.parametrize("tile", [None, 24])
def test_a_lazy_array_gives_the_same(tile):
    import dask.array
    import zarr

    data, reads = np.stack([frame(0), frame(1)])[:, None], []
    watched = dask.array.from_array(data, (1, 1, 20, 48)).map_blocks(
        lambda block: reads.append(block.size) or block, meta=data[:0]
    )
    expected = tr.deconvolve(data, sigma=1.3, upsample=2, tile=tile)
    for array in (watched, zarr.array(data)):
        lazy = tr.deconvolve(array, sigma=1.3, upsample=2, tile=tile)
        assert not any(reads)
        assert lazy.x.shape == expected.x.shape
    found = lazy.compute()
    np.testing.assert_array_equal(found.spikes, expected.spikes)
    for name in ("x", "background", "noise"):
        np.testing.assert_array_equal(getattr(found, name).numpy(), getattr(expected, name).numpy())


def test_the_deep_storm_frames(data):
    true = np.genfromtxt(data / "microscopy/positions_demo1.csv", delimiter=",", names=True)
    true = true[true["frame"] <= 6]
    found = tr.deconvolve(
        tr.io.read(data / "microscopy/ArtificialDataset_demo1.tif").data[:6], sigma=1.1, upsample=4
    ).spikes
    truth = np.c_[10 * (true["frame"] - 1), true["y_nm"] / 100 - 0.5, true["x_nm"] / 100 - 0.5]
    assert (
        tr.metrics.match_points(np.c_[10 * found["frame"], found["y"], found["x"]], truth).jaccard
        > 0.9
    )
