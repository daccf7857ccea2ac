"""The calibration follows the typical source, wherever and whenever it appears."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.io import loadmat
from simulator import APART, hills, movie, points

import torchrecon as tr
from torchrecon.pipeline.images.calibrate.census import _median_filtered


def light(size, places, heights, sigmas):
    """Gaussians, each with one σ or with one for y and one for x."""
    sigmas = np.broadcast_to(
        np.reshape(sigmas, (-1, 1)) if np.ndim(sigmas) < 2 else sigmas, places.shape
    )
    rows, columns = np.moveaxis(
        np.exp(-0.5 * ((np.arange(size) - places[..., None]) / sigmas[..., None]) ** 2), 1, 0
    )
    return (np.reshape(heights, (-1, 1)) * rows).T @ columns


def grid(size, step, random):
    axis = np.arange(step / 2, size - step / 4, step)
    places = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    return places + random.uniform(-step / 6, step / 6, places.shape)


def match(spikes, places, radius=1):
    return tr.metrics.match_points(points(spikes)[:, 1:], places, radius)


def width_of(found):
    return float(found.kernel.rpartition(",")[2])


def test_the_median_filter_is_scipys():
    planes = np.random.default_rng(0).normal(size=(2, 9, 12))
    expected = ndimage.median_filter(planes, (1, 3, 3), mode="nearest")
    np.testing.assert_array_equal(_median_filtered(planes), expected)


@pytest.mark.parametrize("sigma", [None, 1.3])
@pytest.mark.parametrize("seed", range(2))
def test_bright_granules_do_not_widen_the_psf(seed, sigma):
    random = np.random.default_rng(seed)
    spots = grid(110, 15, random)
    granules = grid(160, 27, random)
    granules = granules[granules.max(1) > 125]
    tissue = 2000 + 80 * hills(random, 160, 4) + light(160, spots, 700, 1.3)
    tissue += light(160, granules, 5000, random.uniform(3, 5, len(granules)))
    found = tr.deconvolve(random.poisson(tissue), sigma=sigma)
    assert width_of(found) == pytest.approx(1.3, rel=0.08)
    assert match(found.spikes, spots).recall > 0.9


def test_a_narrower_population_is_not_taken_for_hits():
    random = np.random.default_rng(0)
    spots = grid(160, 20, random)
    sigmas = np.where(np.arange(len(spots)) % 4, 2.4, 1.1)
    found = tr.deconvolve(random.normal(light(160, spots, 100, sigmas), 3), sigma=2.4)
    assert match(found.spikes, spots).jaccard == 1


def test_neither_a_mask_nor_saturation_votes_on_the_width():
    made = movie("saturation", 1, count=12, photons=(2e5, 1e6))
    found = tr.deconvolve(made.frames, mask=np.arange(112) < 30)
    assert width_of(found) == pytest.approx(np.hypot(made.sigma, 12**-0.5), rel=0.04)


def test_an_oblique_step_that_hides_sources_is_reported():
    random = np.random.default_rng(0)
    frame = light(96, grid(96, 16, random), 60, 1.3) + 100 * np.tri(96)
    assert "far more structure" in tr.deconvolve(random.normal(frame, 3), sigma=1.3).warnings[0]


def test_a_wrong_width_is_outvoted_and_reported():
    made = movie("exact", sigma=1.2, frames=2)
    found = tr.deconvolve(made.frames, sigma=3)
    assert width_of(found) == pytest.approx(1.23, rel=0.03)
    assert "gaussian:3,3" in found.warnings[0]


@pytest.mark.parametrize("odd", [slice(0, 6), slice(7, 9), slice(4, 20)])
@pytest.mark.parametrize(("usual", "other"), [(1.2, 2.6), (2.4, 1.0)])
def test_frames_of_another_focus_keep_their_sources(odd, usual, other):
    random = np.random.default_rng(0)
    sigmas = np.full(20, usual)
    sigmas[odd] = other
    truths = [grid(96, 30, random) for _ in sigmas]
    frames = [light(96, own, 700 / s**2, s) + 100 for own, s in zip(truths, sigmas, strict=True)]
    spikes = tr.deconvolve(random.poisson(frames)).spikes
    truth = np.c_[APART * np.repeat(range(20), 9), np.concatenate(truths)]
    assert tr.metrics.match_points(points(spikes), truth).jaccard > 0.98
    assert np.median(np.abs(spikes["x_width"] / sigmas[spikes["frame"]] - 1)) < 0.05


def test_a_few_crowded_frames_in_a_sparse_movie():
    crowd = movie("exact", frames=2, size=64, count=130, sigma=1.25)
    sparse = movie("exact", frames=60, size=64, count=6, sigma=1.25)
    found = points(tr.deconvolve(np.concatenate([crowd.frames, sparse.frames])).spikes)
    is_early = found[:, 0] < 2 * APART
    assert tr.metrics.match_points(found[is_early], crowd.truth).jaccard > 0.85
    later = found[~is_early] - [2 * APART, 0, 0]
    assert tr.metrics.match_points(later, sparse.truth).jaccard > 0.98


def test_depth_can_be_read_from_astigmatism():
    random = np.random.default_rng(0)
    beads = grid(100, 48, random)
    depths = np.linspace(-1.6, 1.6, 21)
    widths = 1.3 * np.hypot(1, np.c_[depths - 0.7, depths + 0.7])
    planes = [
        light(100, beads, 5000 / own.prod(), own[None])
        + light(100, beads, 250 * abs(depth) / own.prod(), 2.5 * own[None])
        for own, depth in zip(widths, depths, strict=True)
    ]
    spikes = tr.deconvolve(random.poisson(np.add(planes, 5))).spikes
    assert np.bincount(spikes["frame"]).tolist() == [4] * 21
    true = (widths[:, 0] / widths[:, 1])[spikes["frame"]]
    np.testing.assert_allclose(spikes["y_width"] / spikes["x_width"], true, rtol=0.06)


@pytest.mark.parametrize("sign", [-1, 1])
def test_many_outliers_hide_no_wide_star(sign):
    random = np.random.default_rng(0)
    stars = grid(240, 60, random)
    frame = random.normal(500 + light(240, stars, 60, 3.2), 20)
    frame += sign * (random.random(frame.shape) < 0.02) * random.uniform(60, 400, frame.shape)
    found = tr.deconvolve(frame)
    assert width_of(found) == pytest.approx(3.2, rel=0.12)
    assert match(found.spikes, stars, 2.5).recall == 1
    assert len(found.spikes) <= len(stars) + 1


@pytest.mark.parametrize("mark", [0, -32768, np.finfo("f4").min, 9.97e36])
@pytest.mark.parametrize("side", [2, 5, 70])
def test_a_no_data_mark_of_any_size_is_missing(mark, side):
    frames = movie("exact", frames=1, size=96, count=25, sigma=1.3).frames + 200
    tables = []
    for value in mark, np.nan:
        frames[0, 20 : 20 + side, 10 : 10 + side] = value
        tables.append(points(tr.deconvolve(frames).spikes))
    np.testing.assert_allclose(*tables, atol=0.01)


@pytest.mark.parametrize("seed", range(2))
def test_the_seams_of_a_mosaic_cost_no_source(seed):
    random = np.random.default_rng(seed)
    spots = grid(150, 14, random)
    levels = random.uniform(200, 1200, (2, 3)).repeat([61, 89], 0).repeat([40, 57, 53], 1)
    found = tr.deconvolve(random.poisson(levels + light(150, spots, 350, 1.3)))
    assert match(found.spikes, spots).jaccard > 0.97
    assert np.median(np.abs(found.background.numpy() - levels)) < 5


def test_stripes_are_measured_between_the_holes():
    random = np.random.default_rng(0)
    spots = grid(150, 14, random)
    frame = random.poisson(100 + light(150, spots, 45, 1.3)) + random.normal(0, 60, 150)
    frame[:56] = np.nan
    found = tr.deconvolve(frame)
    assert match(found.spikes, spots[spots[:, 0] > 56]).jaccard > 0.93
    assert found.warnings == ()


def test_a_single_row_has_no_stripes():
    spots = np.c_[np.zeros(6), np.arange(10.3, 150, 25)]
    row = np.random.default_rng(0).normal(light(150, spots, 30, 0.6)[:1])
    assert match(tr.deconvolve(row, sigma=(0.6, 0.6)).spikes, spots).jaccard == 1


@pytest.mark.parametrize("noise", ["read", "shot"])
def test_spots_that_all_outshine_the_background_by_far_are_found(noise):
    """Their light bent the first background, and then passed for coloured noise."""
    random = np.random.default_rng(0)
    spots = grid(128, 19, random)
    frame = light(128, spots, 1e5, 1.3) + 2
    frame = random.normal(frame) if noise == "read" else random.poisson(frame)
    assert match(tr.deconvolve(frame, sigma=1.3).spikes, spots).jaccard > 0.95


def test_a_dense_array_that_peaks_explain_is_not_given_up_for_a_worse_crowd():
    spots = 6.0 + 5 * np.argwhere(np.ones((24, 24)))
    frame = np.random.default_rng(1).normal(light(128, spots, 30, 0.8))
    assert match(tr.deconvolve(frame, sigma=0.8).spikes, spots).jaccard > 0.98


@pytest.mark.parametrize("shape", [(1, 150), (150, 1)])
def test_the_stripes_of_a_sensor_hide_no_faint_source(shape):
    random = np.random.default_rng(0)
    spots = grid(150, 14, random)
    stripes = random.normal(0, 15, shape)
    found = tr.deconvolve(random.poisson(100 + light(150, spots, 45, 1.3)) + stripes)
    assert match(found.spikes, spots).jaccard > 0.95
    assert np.std(found.background.numpy() - stripes) < 3


def test_bands_of_rows_hide_no_faint_source():
    random = np.random.default_rng(0)
    spots = grid(150, 14, random)
    bands = ndimage.gaussian_filter1d(random.normal(0, 40, 150), 2)[:, None]
    found = tr.deconvolve(random.poisson(100 + light(150, spots, 45, 1.3)) + bands)
    assert match(found.spikes, spots).jaccard > 0.95


@pytest.mark.parametrize("sign", [-1, 1])
def test_stripes_under_skewed_noise_leave_the_background_at_the_mean(sign):
    random = np.random.default_rng(0)
    spots = grid(150, 20, random)
    noise = sign * 10 * (random.gamma(4, 0.5, (150, 150)) - 2)
    stripes = random.normal(0, 15, 150)
    found = tr.deconvolve(light(150, spots, 30, 2.0) + noise + stripes, sigma=2.0)
    assert match(found.spikes, spots).jaccard > 0.95
    assert abs(np.mean(found.background.numpy() - stripes)) < 0.4


@pytest.mark.parametrize("sigma", [0.8, 1.5])
def test_an_array_of_spots_is_no_stripes(sigma):
    spots = 8.3 + 9 * np.argwhere(np.ones((16, 16)))
    found = tr.deconvolve(np.random.default_rng(0).poisson(50 + light(150, spots, 900, sigma)))
    assert match(found.spikes, spots).jaccard > 0.98
    assert np.abs(np.diff(found.background.numpy(), 2, axis=0)).mean() < 0.1


@pytest.mark.parametrize(("shift", "line"), [(2, "row"), (-5, "column")])
def test_scan_lines_that_do_not_meet_are_named(shift, line):
    frame = movie("exact", frames=1, sigma=1.4).frames[0]
    frame[1::2] = np.roll(frame[1::2], shift, 1)
    warnings = tr.deconvolve(frame if line == "row" else frame.T).warnings
    assert f"every other {line} is shifted by about {abs(shift)}" in warnings[0]


def test_stars_of_all_sizes_under_a_telescopes_psf(data):
    from score import stars

    frame, truth = stars.field(seed=9)
    found = tr.deconvolve(frame, sigma=0.8)
    assert tr.metrics.match_points(points(found.spikes), truth).jaccard > 0.9


def changed_tables(frames, random):
    """The places after flips, a transposition, and other units, each mapped back."""
    last = np.array(frames.shape[-2:]) - 1
    for axis in -2, -1:
        found = points(tr.deconvolve(np.flip(frames, axis)).spikes)
        found[:, axis] = last[axis] - found[:, axis]
        yield found
    yield points(tr.deconvolve(frames.swapaxes(-2, -1)).spikes)[:, [0, 2, 1]]
    gain = 10 ** random.uniform(-3, 3)
    yield points(tr.deconvolve(gain * (frames + random.uniform(-1e3, 1e3))).spikes)


def assert_symmetric(frames, random):
    table = points(tr.deconvolve(frames).spikes)
    for other in changed_tables(frames.astype(float), random):
        assert tr.metrics.match_points(table, other).jaccard >= 0.95


@pytest.mark.parametrize("seed", range(4))
def test_orientation_and_units_change_little(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(150, 200))
    spots = random.uniform(5, size - 5, (90, 2))
    tissue = 2000 + random.uniform(0, 200) * hills(random, size, random.uniform(3, 8))
    tissue += light(size, spots, random.uniform(200, 900, 90), random.uniform(1.2, 1.9, 90))
    tissue += light(size, random.uniform(0, size, (5, 2)), 3000, random.uniform(2, 4, 5))
    assert_symmetric(random.poisson(tissue)[: size - 13], random)


@pytest.mark.parametrize(
    "name",
    ["microscopy/pMHC_AF647.npz", "microscopy/img_hybiss_2d.tif", "microscopy/tubulins1_00020.tif"],
)
def test_orientation_and_units_change_little_in_measured_files(data, name):
    assert_symmetric(np.asarray(tr.io.read(data / name).data), np.random.default_rng(0))


def test_a_dense_movie_of_tiny_frames_is_a_crowd_whichever_way_it_lies(data):
    """Sources beyond the border counted against it, and two thirds of the rows were lost."""
    frames = np.moveaxis(loadmat(data / "microscopy/deconSTORM_microtubuledata.mat")["mov"], -1, 0)
    for each in frames, frames[:, ::-1]:
        assert len(tr.deconvolve(each).spikes) > 8 * len(frames)


def test_noise_below_the_rounding_of_a_sloping_frame_makes_no_sources():
    spots = grid(150, 20, np.random.default_rng(0))
    slope = 0.05 * np.arange(150)[:, None] + 0.02 * np.arange(150)
    found = tr.deconvolve(np.round(slope + light(150, spots, 20, 1.5)).astype(np.uint8))
    assert match(found.spikes, spots).jaccard == 1
    assert found.noise.item() == pytest.approx(12**-0.5, rel=0.2)
