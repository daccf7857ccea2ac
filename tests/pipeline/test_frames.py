"""`deconvolve` on frames as instruments make them. The simulator shares no code with it."""

import numpy as np
import pytest
from scipy import ndimage, spatial
from simulator import KINDS, airy, error_ratio, movie, points

import torchrecon as tr


def jaccard(found, made):
    return tr.metrics.match_points(points(found.spikes), made.truth).jaccard


def width_of(found):
    return float(found.kernel.rpartition(",")[2])


def sparse(seed=0, **options):
    return movie("exact", seed, **{"frames": 2, "size": 80, "count": 10, "sigma": 1.3} | options)


def lattice(shape, sigmas, step, random):
    """Unit-height spots on a shaken grid, and their places."""
    axes = [np.arange(step / 2, n - step / 4, step) for n in shape]
    places = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))
    places += random.uniform(-1, 1, places.shape)
    offsets = (np.stack(np.indices(shape), -1)[..., None, :] - places) / sigmas
    return np.exp(-(offsets**2).sum(-1) / 2).sum(-1), np.c_[np.zeros(len(places)), places]


@pytest.mark.parametrize("kind", KINDS)
def test_an_imperfect_instrument_with_a_rough_width(kind):
    made = movie(kind, seed=50, frames=6)
    found = tr.deconvolve(made.frames, sigma=made.sigma * (0.8, 1.2)[len(kind) % 2])
    assert jaccard(found, made) >= 0.94
    assert 0.7 < error_ratio(found.spikes, made.truth) < 1.6
    assert ["saturated" in warning for warning in found.warnings] == [True] * (kind == "saturation")


def test_the_wings_are_learned_with_no_first_guess():
    made = movie("bright Airy", 51)
    psf = tr.deconvolve(made.frames).psf
    offsets = (np.arange(3 * 11) + 0.5) / 3 - 5.5
    true = airy(offsets[:, None], offsets, made.sigma).reshape(11, 3, 11, 3).sum((1, 3))
    y, x = np.array(psf.shape) // 2
    core = psf[y - 5 : y + 6, x - 5 : x + 6]
    np.testing.assert_allclose(core / core.max(), true / true.max(), atol=0.006)
    assert psf.sum() == pytest.approx(1, abs=0.01)


def test_a_kernel_that_is_kept_stays_as_given():
    found = tr.deconvolve(movie("bright Airy", 51, 1).frames, sigma=1.3, fit_kernel=False)
    given = tr.gaussian_kernel((1.3, 1.3), found.psf.shape).numpy()
    assert found.kernel == "gaussian:1.3,1.3"
    np.testing.assert_allclose(found.psf, given, atol=2e-4)


def test_each_source_has_its_width_background_and_significance():
    made = movie("varying width", 52, sigma=1.4)
    spikes = tr.deconvolve(made.frames).spikes
    true = np.hypot(1.4 * (0.8 + 0.4 * spikes["x"] / 112), 12**-0.5)
    assert np.median(np.abs(spikes["x_width"] / true - 1)) < 0.03
    assert np.median(spikes["background"]) == pytest.approx(np.percentile(made.frames, 40), abs=4)
    assert np.corrcoef(spikes["significance"], spikes["amplitude"])[0, 1] > 0.9
    released = "frame y x amplitude y_error x_error amplitude_error"
    assert spikes.dtype.names[:7] == tuple(released.split())


def test_a_bead_with_an_offset_and_noise_serves_as_the_kernel():
    made = sparse()
    bead = 3e4 * tr.gaussian_kernel((1.33, 1.33), 25).numpy()
    bead = np.random.default_rng(0).poisson(bead + 20) + 100
    assert jaccard(tr.deconvolve(made.frames, bead, fit_kernel=False), made) == 1


@pytest.mark.parametrize("seed", range(2))
def test_a_crowd_of_airy_spots(seed):
    made = movie("Airy", seed, 6, size=64, count=90, sigma=1.25, photons=(1000, 4000), margin=0)
    found = tr.deconvolve(made.frames, sigma=1.1)
    assert jaccard(found, made) >= 0.92
    assert 0.7 < error_ratio(found.spikes, made.truth) < 1.3


@pytest.mark.parametrize("kind", ["haze", "textured cell"])
def test_a_background_under_many_sources_is_no_carpet(kind):
    made = movie(kind, 1, size=64, count=60, sigma=1.2, photons=(1000, 4000))
    matching = tr.metrics.match_points(points(tr.deconvolve(made.frames).spikes), made.truth)
    assert matching.precision > 0.93
    assert matching.recall > 0.8


@pytest.mark.parametrize(("width", "seed"), [(2.5, 0), (4, 0), (4, 4), (4, 5), (8, 0)])
def test_an_extended_object_is_at_most_one_source(width, seed):
    random = np.random.default_rng(seed)
    spots, truth = lattice((96, 96), 1.2, 24, random)
    blob = 300 * np.exp(-((np.indices((96, 96)) - 48) ** 2).sum(0) / (2 * width**2))
    found = points(tr.deconvolve(random.poisson(400 * spots + blob + 50)).spikes)
    assert tr.metrics.match_points(found, truth).recall == 1
    assert len(found) <= len(truth) + 1


@pytest.mark.parametrize("smoothing", [0, 0.7, 1.2])
def test_smoothed_noise_has_no_sources(smoothing):
    noise = np.random.default_rng(1).normal(size=(8, 96, 96))
    noise = ndimage.gaussian_filter(noise, (0, smoothing, smoothing))
    assert len(tr.deconvolve(noise, sigma=1.2).spikes) <= 1


@pytest.mark.parametrize("excess", [200, 1000, 10_000])
def test_hot_pixels_are_missing_samples(excess):
    made = sparse()
    frames = made.frames.copy()
    frames[:, *np.random.default_rng(0).integers(3, 77, (2, 8))] += excess
    found = tr.deconvolve(frames, sigma=1.2)
    assert jaccard(found, made) == 1
    assert width_of(found) == pytest.approx(1.33, rel=0.03)


@pytest.mark.parametrize("mask", [np.s_[:, :2], np.s_[:, :, -6:], np.s_[:, :9, :9]])
def test_a_mask_of_zeros_is_the_same_as_one_of_nan(mask):
    made = sparse(margin=12)
    results = []
    for value in (0, np.nan):
        made.frames[mask] = value
        results.append(tr.deconvolve(made.frames, sigma=1.3))
    assert jaccard(results[0], made) == 1
    np.testing.assert_allclose(*(points(found.spikes) for found in results), atol=0.01)


def test_a_saturated_source_keeps_its_flux():
    random = np.random.default_rng(0)
    spots, truth = lattice((96, 96), 1.3, 24, random)
    heights = np.where(np.arange(96) < 24, 20_000, 1000)[:, None]
    found = tr.deconvolve(random.poisson(heights * spots + 100).clip(max=4095).astype("u2"))
    assert tr.metrics.match_points(points(found.spikes), truth, 0.1).jaccard == 1
    np.testing.assert_allclose(found.spikes["amplitude"][:4], 2e4 * 2 * np.pi * 1.3**2, rtol=0.1)
    assert "saturated" in found.warnings[0]


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("fit_kernel", [None, False])
def test_frames_with_next_to_no_noise(noise, fit_kernel):
    random = np.random.default_rng(0)
    spots, truth = lattice((72, 72), 2.0, 24, random)
    found = tr.deconvolve(random.normal(spots, noise), sigma=2, fit_kernel=fit_kernel)
    assert tr.metrics.match_points(points(found.spikes), truth, 0.02).jaccard == 1
    assert width_of(found) == pytest.approx(2, rel=0.01)


def test_almost_dark_frames():
    random = np.random.default_rng(0)
    spots, truth = lattice((96, 96), 1.3, 24, random)
    found = tr.deconvolve(random.poisson(10 * spots + 0.02), sigma=1.3)
    assert tr.metrics.match_points(points(found.spikes), truth).jaccard == 1


def test_dark_spots_name_the_option_that_finds_them():
    random = np.random.default_rng(0)
    spots, truth = lattice((96, 96), 1.5, 24, random)
    frame = random.normal(200 - 70 * spots, 3).astype(np.uint8)
    assert "--signed" in tr.deconvolve(frame, sigma=1.5).warnings[0]
    found = tr.deconvolve(frame, sigma=1.5, nonneg=False)
    assert tr.metrics.match_points(points(found.spikes), truth).jaccard == 1
    assert (found.spikes["amplitude"] < 0).all()


def test_a_volume_with_haze_hot_voxels_and_a_rough_width():
    random, shape = np.random.default_rng(0), (32, 48, 48)
    spots, truth = lattice(shape, (1.6, 1.2, 1.2), 16, random)
    haze = ndimage.gaussian_filter(random.normal(size=shape), 6)
    volume = random.poisson(150 * spots + 20 + 15 * (haze / haze.std()).clip(0))
    volume[tuple(random.integers(1, 31, (3, 10)))] += 3000
    found = tr.deconvolve(volume, sigma=(2, 1, 1))
    assert tr.metrics.match_points(points(found.spikes), truth, 0.5).jaccard == 1
    assert np.median(found.spikes["z_width"]) == pytest.approx(1.6, rel=0.05)


@pytest.mark.parametrize("measured", [False, True])
def test_the_spitzer_field(data, measured):
    folder = data / "astronomy"
    image = tr.io.read(folder / "spitzer_example_image.fits").data
    psf = {"kernel": tr.io.read(folder / "irac_ch2_flight.fits").data, "oversampling": 3.957}
    spikes = tr.deconvolve(image, **(psf if measured else {"sigma": 1})).spikes
    known = np.genfromtxt(folder / "spitzer_catalog_pixels.csv", delimiter=",", names=True)
    places, stars = np.c_[spikes["y"], spikes["x"]], np.c_[known["y_row"], known["x_col"]]
    matching = tr.metrics.match_points(places, stars)
    ratios = spikes["amplitude"][matching.found] / known["flux_mJy"][matching.true]
    assert matching.recall == 1
    assert 1.4826 * np.median(np.abs(ratios / np.median(ratios) - 1)) < 0.05
    assert spatial.KDTree(places).query_ball_point(stars, 4, return_length=True).mean() < 1.5


def test_spots_in_haze_keep_their_spread_of_shapes(data):
    """With none, the longer spots were split, and how many depended on the image's orientation."""
    image = tr.io.read(data / "microscopy" / "img_hybiss_2d.tif").data
    tables = [tr.deconvolve(each).spikes for each in (image, image[::-1])]
    for spikes in tables:
        pairs = spatial.KDTree(np.c_[spikes["y"], spikes["x"]]).query_pairs(3.8)
        assert len(pairs) < 0.16 * len(spikes)
    one, other = (np.median(spikes["amplitude"]) for spikes in tables)
    assert one == pytest.approx(other, rel=0.12)


def copies(offsets, heights, sigmas, seed=0):
    """A frame in which every star is the same group of Gaussians, and the stars' places."""
    random = np.random.default_rng(seed)
    truth = lattice((96, 96), 1, 24, random)[1]
    places = np.stack(np.indices((96, 96)), -1)[..., None, :] - truth[:, 1:]
    parts = zip(offsets, heights, sigmas, strict=True)
    light = sum(h * np.exp(-((places - at) ** 2).sum(-1) / (2 * s**2)) for at, h, s in parts)
    return random.poisson(light @ np.geomspace(500, 20_000, len(truth)) + 30), truth


@pytest.mark.parametrize(
    "group",
    [
        ([(0, 0), (-1, 2)], [1, 0.3], [1.2, 2]),
        ([(t, -t) for t in np.linspace(-2.5, 2.5, 9)], [0.3] * 9, [1.1] * 9),
    ],
    ids=["coma", "trail"],
)
def test_a_lopsided_kernel_is_no_pair(group):
    frame, truth = copies(*group)
    assert tr.metrics.match_points(points(tr.deconvolve(frame).spikes), truth).jaccard == 1


def test_equal_pairs_of_points_are_kept_with_a_warning():
    frame, truth = copies([(0, -2), (0, 2)], [1, 1], [1.2, 1.2])
    found = tr.deconvolve(frame, sigma=1.2)
    assert len(found.spikes) == 2 * len(truth)
    assert "groups" in found.warnings[0]


def spoil(frame, how, random):
    if how == "tracks":
        for start, angle in zip(
            random.uniform(10, 70, (8, 2)), random.uniform(0, 3, 8), strict=True
        ):
            for step in np.arange(0, 8, 0.3):
                frame[*np.rint(start + step * np.r_[np.sin(angle), np.cos(angle)]).astype(int)] += (
                    200
                )
    elif how == "hot":
        frame[random.random(frame.shape) < 0.005] += 800
    elif how == "holes":
        frame[random.random(frame.shape) < 0.2] = np.nan
    elif how == "fill":
        frame[:, :3] = -9999
    else:
        frame[1, 1] = how


@pytest.mark.parametrize("how", ["tracks", "hot", "holes", "fill", 2**32 - 1, -1e30])
def test_bad_samples_teach_nothing_beside_few_sources(how):
    made = sparse(3, frames=1, count=4, margin=8)
    frames = made.frames.astype(float)
    spoil(frames[0], how, np.random.default_rng(0))
    found = tr.deconvolve(frames)
    assert jaccard(found, made) == 1
    assert width_of(found) == pytest.approx(1.33, rel=0.08)
    assert found.warnings == ()


def test_a_high_threshold_keeps_what_stands_out_by_more():
    frames = sparse().frames
    spikes = tr.deconvolve(frames).spikes
    least = np.mean(np.sort(spikes["significance"])[[9, 10]])
    assert len(tr.deconvolve(frames, threshold=least).spikes) == pytest.approx(10, abs=1)


def test_mistakes_are_named():
    frames = sparse(size=40, count=3).frames
    assert "--background 0" in tr.deconvolve(frames, background=0).warnings[0]
    assert "only missing" in tr.deconvolve(np.nan * frames, sigma=1.3).warnings[0]
    with pytest.raises(ValueError, match="colour"):
        tr.deconvolve(np.stack([frames[0]] * 3, -1))
