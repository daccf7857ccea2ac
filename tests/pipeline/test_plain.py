"""The short way for long, plain movies must say what the full stages say."""

import numpy as np
import pytest
from simulator import error_ratio, gaussian, movie, points

import torchrecon as tr
from torchrecon.pipeline.images.calibrate import camera
from torchrecon.pipeline.images.plain import PlainFit


@pytest.fixture
def verdicts(monkeypatch):
    """Any movie counts as long. Lists whether each frame was plain."""
    seen, fit = [], PlainFit.__call__

    def spy(self, frames):
        seen.extend((outcome := fit(self, frames)).is_plain)
        return outcome

    monkeypatch.setattr(camera, "LONG", 1)
    monkeypatch.setattr(PlainFit, "__call__", spy)
    return seen


@pytest.mark.parametrize(("count", "sigma", "least"), [(12, 1.1, 0.96), (90, 1.3, 0.92)])
def test_it_agrees_with_the_truth_and_the_full_stages(count, sigma, least, verdicts, monkeypatch):
    made = movie("exact", 3, 8, 64, count, sigma, margin=1)
    quick = tr.deconvolve(made.frames)
    assert np.mean(verdicts) > 0.7
    assert tr.metrics.match_points(points(quick.spikes), made.truth).jaccard > least
    monkeypatch.setattr(camera, "LONG", 100)
    full = tr.deconvolve(made.frames)
    assert error_ratio(quick.spikes, made.truth) < 1.15 * error_ratio(full.spikes, made.truth)
    same = tr.metrics.match_points(points(quick.spikes), points(full.spikes), 0.3)
    assert same.jaccard > least
    for name in full.spikes.dtype.names[3:]:
        ratios = quick.spikes[name][same.found] / full.spikes[name][same.true]
        assert np.median(ratios) == pytest.approx(1, abs=0.06 if "error" in name else 0.04), name
    assert np.allclose(quick.noise, full.noise, rtol=0.12)


def test_odd_frames_take_the_full_stages(verdicts):
    made = movie("exact", 1, 48, 64, 8, 1.2)
    frames, (y, x) = made.frames.copy(), np.indices((64, 64)) - 31.0
    frames[3, 20, 20] += 400
    frames[4, 5:9, 5:9] = np.nan
    frames[5] += 150 * gaussian(y, x, 2.2)
    frames[6, :, 32:] += 25
    spikes = tr.deconvolve(frames).spikes
    assert verdicts[3:7] == [False] * 4
    assert np.mean(verdicts) > 0.8
    assert (np.diff(spikes["frame"]) >= 0).all()
    assert len(spikes) == pytest.approx(len(made.truth) + 1, abs=4)


@pytest.mark.parametrize("kind", ["bright Airy", "defocus", "haze", "resampled"])
def test_other_instruments_are_not_plain(kind, verdicts):
    tr.deconvolve(movie(kind, frames=2).frames)
    assert not verdicts
