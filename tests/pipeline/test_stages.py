"""Each stage alone, against SciPy or a closed form."""

import json

import numpy as np
import pytest
from scipy import ndimage, optimize

from torchrecon.pipeline.common import background
from torchrecon.pipeline.images import detection, local_variance, psf_fit
from torchrecon.pipeline.images import driver as image_driver
from torchrecon.pipeline.images.calibrate.gain import estimate_gain
from torchrecon.pipeline.images.calibrate.survey import survey
from torchrecon.pipeline.images.vetoes import extended_objects
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Instrument, as_plain, from_plain
from torchrecon.pipeline.model.noise_model import Noise
from torchrecon.pipeline.options import Options
from torchrecon.pipeline.run.frames import Frames
from torchrecon.pipeline.run.work import read_probes

SIGMA = 1.3
SETTINGS = Options().settings(Family("gaussian", 2, (SIGMA, SIGMA)))
INSTRUMENT = SETTINGS.instrument


def spot(amplitude, y, x, size=40):
    rows, columns = np.indices((size, size))
    squares = (rows - y) ** 2 + (columns - x) ** 2
    return amplitude * np.exp(-squares / (2 * SIGMA**2)) / (2 * np.pi * SIGMA**2)


def begun(frame, settings=SETTINGS):
    return image_driver.begin(frame, np.zeros(2), settings)


def noisy(frame, seed=0):
    return np.random.default_rng(seed).normal(frame, 1)


def fitted(frame, *guesses, settings=SETTINGS):
    """The scene after some sweeps from rows of amplitude, y and x."""
    scene, guesses = begun(frame, settings), np.array(guesses, float)
    scene.add(guesses * [0, 1, 1], guesses[:, 0] / scene.unit, INSTRUMENT)
    for _ in range(3):
        background.fit_background(scene, settings)
        psf_fit.fit_sources(scene, settings)
    return scene


def test_the_background_follows_a_ramp_through_a_hole():
    ramp = 3.0 * np.arange(60) - 2 * np.arange(50)[:, None] + 500
    frame = ramp.copy()
    frame[10:25, 20:40] = np.nan
    scene = begun(frame)
    np.testing.assert_allclose(scene.as_read(scene.background[0]), ramp, atol=1.5)


@pytest.mark.parametrize("gain", [0.5, 4])
def test_the_gain_of_a_camera(gain):
    light = np.linspace(20, 400, 128) * np.ones((128, 1))
    scene = begun(100 + gain * np.random.default_rng(0).poisson(light))
    assert estimate_gain([scene], Noise()).gain == pytest.approx(gain, rel=0.15)


def test_the_noise_is_measured_beside_sources():
    scene = begun(noisy(spot(3000, 20, 20, 64) + spot(3000, 40, 45, 64)))
    assert scene.unit * scene.fine_variance**0.5 == pytest.approx(1, rel=0.08)


def test_a_hot_pixel_is_dropped_and_a_source_is_not():
    frame = noisy(spot(30_000, 20, 20))
    frame[8, 30] += 100
    scene = begun(frame, SETTINGS.with_instrument(sharpest=(0.6, 0.6)))
    assert np.argwhere(scene.valid[0] == 0).tolist() == [[8, 30]]


def test_a_ceiling_needs_a_pile_of_samples():
    frame = noisy(spot(30_000, 20, 20)).round()
    assert begun(frame).ceiling == np.inf
    scene = begun(frame.clip(max=1000))
    assert scene.as_read(np.array(scene.ceiling)) == pytest.approx(1000)


def test_the_excess_variance_rises_with_texture_and_only_there():
    texture = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(96, 192)), 2)
    scene = begun(noisy(30 * texture * (np.arange(192) > 96)))
    local_variance.measure_excess_variance(scene, SETTINGS)
    assert np.median(scene.excess_variance[..., :60]) == 1
    assert scene.excess_variance[..., 130:].min() > 20


def test_a_peak_becomes_a_source_of_about_its_amplitude():
    scene = begun(noisy(spot(200, 17.3, 22.6)))
    detection.add_peaks(scene, local_variance.measure_excess_variance(scene, SETTINGS), SETTINGS)
    np.testing.assert_allclose(scene.sources["position"], [[0, 17.3, 22.6]], atol=0.2)
    assert scene.unit * scene.sources["amplitude"][0] == pytest.approx(200, rel=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_the_fit_and_its_errors_are_those_of_least_squares(seed):
    frame = noisy(spot(150, 17.3, 22.6), seed)
    settings = Options(background=0).settings(Family("gaussian", 2, (SIGMA, SIGMA)))
    scene = fitted(frame, (100, 17, 23), settings=settings)
    best = optimize.least_squares(lambda p: (spot(*p) - frame).ravel(), [100, 17, 23])
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    (source,) = scene.sources
    ours = np.r_[scene.unit * source["amplitude"], source["position"][1:]]
    stated = np.r_[scene.unit * source["amplitude_error"], source["position_error"][1:]]
    assert (np.abs(ours - best.x) < 0.3 * errors).all()
    np.testing.assert_allclose(stated, errors, rtol=0.12)


def test_a_sweep_splits_a_pair_joins_halves_and_drops_nothing_real():
    frame = noisy(spot(900, 10, 10) + spot(900, 10, 12) + spot(900, 30, 28))
    scene = fitted(frame, (1800, 10, 11), (450, 30, 27.6), (450, 30, 28.4), (50, 30, 8))
    places = scene.sources["position"][np.argsort(scene.sources["position"][:, 2]), 1:]
    np.testing.assert_allclose(places, [[10, 10], [10, 12], [30, 28]], atol=0.15)


def test_the_solver_gives_a_first_guess_in_a_crowd():
    truth = np.array([[15, 15], [15, 18], [18, 16.5], [18.5, 20]])
    scene = begun(noisy(sum(spot(2000, *place) for place in truth)))
    image_driver.resolve_crowds([scene], SETTINGS)
    distances = np.linalg.norm(scene.sources["position"][:, None, 1:] - truth, axis=2)
    assert distances.min(0).max() < 0.3


@pytest.mark.parametrize(("step", "is_one_object"), [(0.5, True), (5, False)])
def test_a_fibre_is_told_from_a_row_of_sources(step, is_one_object):
    scene = begun(noisy(sum(spot(200 * step, 20, x) for x in np.arange(0, 41, step))))
    places = np.c_[np.zeros(5), np.full(5, 20), np.arange(10, 31, 5)]
    scene.add(places, np.full(5, 1000 / scene.unit), INSTRUMENT)
    assert (
        extended_objects.is_part_of_an_object(scene, scene.sources, SETTINGS.psf) == is_one_object
    ).all()


def test_the_sample_covers_the_frame_before_it_repeats_a_place():
    random = np.random.default_rng(0)
    frames = random.poisson(20 + sum(spot(3000, y, y, 256) for y in (30, 90, 200)), (50, 256, 256))
    frames[:, :128, 128:] = frames[:, 128:, :128] = frames[:, 128:, 128:]
    probes, _ = read_probes(Frames(frames, (1, 2)))
    corners = survey(probes, SETTINGS, None).sample.corners
    assert len(np.unique(corners, axis=0)) == 4


def test_an_instrument_survives_json():
    plain = json.loads(json.dumps(as_plain(INSTRUMENT)))
    np.testing.assert_array_equal(from_plain(Instrument, plain).image(), INSTRUMENT.image())
