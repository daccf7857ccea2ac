"""One algorithm makes every result, whatever the frames beside it and whoever watches."""

import numpy as np
import pytest
import torch
from simulator import movie, points
from trace_simulator import transient

import torchrecon as tr
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.options import Options
from torchrecon.pipeline.run.estimation import estimate
from torchrecon.pipeline.run.frames import Frames
from torchrecon.pipeline.run.work import Work


def sparse_frames():
    return movie("Airy", 1, frames=3, size=64, count=10, sigma=1.2).frames


def crowded_frames():
    return movie("exact", 1, frames=3, size=48, count=60, sigma=1.2).frames


def traces():
    random = np.random.default_rng(0)
    events = random.random((2, 1500)) < 0.01
    clean = [np.convolve(own, transient(np.arange(200.0)))[:1500] for own in events]
    return random.normal(clean, 0.1)


@pytest.mark.parametrize("make", [sparse_frames, crowded_frames])
def test_a_frame_does_not_depend_on_the_others_of_its_batch(make):
    frames = make()
    settings = Work.of(Frames(frames, (1, 2)), Family("gaussian", 2, ()), Options()).settings
    assert settings.instrument.is_crowded == (make is crowded_frames)
    others = frames[1:] * np.float32([[[40]], [[1]]])
    others[1, 10:14, 10:14] = np.nan
    (alone,) = estimate(frames[:1], np.zeros(2), settings)
    among = estimate(np.concatenate([others, frames[:1]]), np.zeros(2), settings)[-1]
    assert len(alone.sources) > 8
    np.testing.assert_array_equal(alone.sources, among.sources)


def test_a_long_movie_gives_the_table_of_a_short_one():
    frames = movie("exact", 2, frames=4, size=64, count=12, sigma=1.2).frames
    short = tr.deconvolve(frames).spikes
    long = tr.deconvolve(np.tile(frames, (20, 1, 1))).spikes
    assert len(long) == 20 * len(short)
    assert tr.metrics.match_points(points(long[: len(short)]), points(short), 0.05).jaccard == 1


class Recorder(tr.Callback):
    def start(self, solver, state, truth):
        self.states, self.traces = [state], []

    def update(self, state, traces):
        self.states.append(state)
        self.traces.append(traces)


@pytest.mark.parametrize(
    ("make", "kernel"), [(sparse_frames, None), (crowded_frames, None), (traces, "calcium:1.5,16")]
)
def test_callbacks_see_the_rounds_that_made_the_result(make, kernel):
    data, seen = make(), Recorder()
    found = tr.deconvolve(data, kernel, upsample=2, callbacks=[seen])
    np.testing.assert_array_equal(found.spikes, tr.deconvolve(data, kernel).spikes)
    first, last = seen.states[0], seen.states[-1]
    assert [state.iteration for state in seen.states] == list(range(len(seen.states)))
    assert len(seen.states) > 2
    torch.testing.assert_close(last.x, found.x)
    is_data = torch.isclose(last.y, torch.tensor(data).float(), rtol=1e-4, atol=1e-3)
    assert (is_data | (last.residual == 0)).all()  # a missing sample takes its fitted value
    assert is_data.float().mean() > 0.999
    totals = np.bincount(found.spikes["frame"], found.spikes["amplitude"])
    np.testing.assert_allclose(seen.traces[-1]["l1"][0], totals, rtol=1e-4)
    assert (seen.traces[-1]["residual"][0] == last.misfit).all()
    assert (last.misfit < first.misfit).all()
    ratio = last.misfit / (found.noise * data[0].size ** 0.5)
    assert 0.8 < ratio.min() < ratio.max() < 2  # sources bring shot noise


@pytest.mark.parametrize("sigma", [None, 1.0, 1.3])
def test_dense_filaments_do_not_widen_the_kernel(data, sigma):
    frame = tr.io.read(data / "microscopy" / "ArtificialDataset_demo1.tif").data[15]
    found = tr.deconvolve(frame, sigma=sigma)
    assert len(found.spikes) > 200
    assert np.median(found.spikes["x_width"]) == pytest.approx(1.1, rel=0.03)


@pytest.mark.parametrize("seed", range(2))
def test_a_very_dense_crowd_does_not_widen_the_kernel(seed):
    random = np.random.default_rng(seed)
    truth = random.uniform(0, 63, (210, 2))
    rows, columns = np.exp(-((np.arange(64) - truth.T[..., None]) ** 2) / (2 * 1.5**2))
    spikes = tr.deconvolve(random.normal(30 * rows.T @ columns, 1), sigma=1.5).spikes
    assert tr.metrics.match_points(points(spikes)[:, 1:], truth).recall > 0.8
    assert np.median(spikes["x_width"]) == pytest.approx(1.5, rel=0.07)


def test_a_frame_that_is_mostly_saturated_keeps_its_other_sources():
    made = movie("exact", 0, frames=6, size=64, count=10, sigma=1.3, photons=(4000, 9000))
    frames = made.frames.round().clip(max=700)
    frames[3, :40] = 700
    found = points(tr.deconvolve(frames).spikes)
    clear = made.truth[(made.truth[:, 0] == 30) & (made.truth[:, 1] > 44)]
    assert tr.metrics.match_points(found, clear).recall == 1
