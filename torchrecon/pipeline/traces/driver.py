"""The driver for traces, whose pulses overlap and whose noise is rarely white."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from torchrecon.pipeline.common import background, masking
from torchrecon.pipeline.common.background import lower_background
from torchrecon.pipeline.common.filters import largest
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.traces import (
    artefacts,
    calcium,
    gap_filling,
    horizons,
    skewness,
    spike_fit,
    whitening,
)
from torchrecon.pipeline.traces.kernel_search import Search
from torchrecon.pipeline.traces.mute import is_muted, without_mute
from torchrecon.pipeline.traces.trace import Trace

ROUNDS, _RESTORING = 4, 4
# Where reflectors are dense, what one leaves is mostly the others. So many traces measure it.
_SECTION_DOUBT, _PROBES = 0.25, 16
# The share of its price that a source pays where a horizon goes on.
_FOLLOWING = 0.4
# The shares of the price at which faint events are sought, and their least gain over chance.
_CHEAPER, _BEYOND_CHANCE = (0.6, 0.4), 4.0
# The first fit takes the noise to be this many times its guess, so that none of it is fitted.
_CAUTION = 2.0
# From this many samples, a trace of events tells its own noise's spectrum.
_LONG = 1500
# In logarithms: how much cells differ in their constants, and the steps of the search for them.
_CELL_SPREAD, _STEPS = 0.25, (0.3, 0.12)


def _floor(trace: Trace, settings: Settings) -> np.ndarray:
    """What a trace stays above for longer than any event lasts, as while it bleaches."""
    width = settings.psf.widths[0]
    values = np.where(trace.valid > 0, trace.data, trace.background)[0, 0]
    values = ndimage.uniform_filter1d(values, int(width) | 1)
    half = int(min(max(settings.instrument.smoothing[0], 10 * width) / 2, len(trace)))
    lowest = -largest(-np.pad(values, half, "edge"), half, half)
    return largest(lowest, half, half)[half : half + len(trace)]


def begin(frame: np.ndarray, corner: np.ndarray, settings: Settings) -> Trace:
    """A trace's usable samples, a first background and a first noise."""
    known = settings.instrument.traces
    scene = masking.open_scene(without_mute(frame, settings), corner, settings)
    trace = Trace.of(scene, settings.pulse)
    if known.rails:
        trace.clip_at(np.flatnonzero(np.isin(frame, known.rails)))
    artefacts.drop_glitches(trace)
    if settings.psf.is_positive and settings.nonneg:
        if settings.has_background:
            artefacts.level_baseline(trace)
        values = np.where(trace.usable, trace.data[0, 0].astype(np.float64), np.nan)
        lopsidedness = skewness.lopsidedness(values)
        trace.is_active = lopsidedness > skewness.PLAIN
        trace.is_inverted = lopsidedness < -skewness.PLAIN and skewness.point_down(values[None], 1)
    background.fit_background(trace, settings)
    whitening.guess_noise(trace)
    if trace.is_active and settings.has_background:
        lower_background(trace, settings)
        trace.background = np.maximum(trace.background, _floor(trace, settings))
    trace.deviation *= _CAUTION
    return trace


def measure_noise(trace: Trace, settings: Settings) -> None:
    has_own_colour = settings.psf.is_positive and len(trace) >= _LONG
    whitening.measure_noise(trace, settings.nonneg, has_own_colour)


def fit(trace: Trace, settings: Settings, sweeps: int = 1) -> bool:
    """The sources, and then the background. Returns whether the sources are still changing."""
    prices = spike_fit.prices_of(trace, settings)
    for turn in range(sweeps):
        if not (is_changing := spike_fit.fit_train(trace, prices, least_peaks=min(turn, 1))):
            break
    for _ in range(_RESTORING * (len(trace.clipped) > 0)):
        trace.restore_clipped()
        spike_fit.fit_train(trace, prices, may_change=False)
    background.fit_background(trace, settings)
    return is_changing


def settle(trace: Trace, settings: Settings, rounds: int = ROUNDS) -> None:
    """Fit and measure the noise in turn, until neither changes."""
    for sweeps in [3, *[1] * (rounds - 1)]:
        before, is_changing = trace.deviation, fit(trace, settings, sweeps)
        measure_noise(trace, settings)
        if not is_changing and abs(math.log(trace.deviation / before)) < 0.05:
            return
    fit(trace, settings)


def fit_own_constants(trace: Trace, settings: Settings) -> Trace:
    """With the cell's own rise and decay, as far as its events outweigh those of the run."""
    rise, decay, smoothing = settings.instrument.traces.constants
    usual = Family("calcium", 1, (rise, decay), smoothing=smoothing)

    def prior(family: Family) -> float:
        return (math.log(family.values[1] / usual.values[1]) / _CELL_SPREAD) ** 2

    search = Search([trace], usual, settings)
    for step in _STEPS:
        search.descend(step, True, prior)
    if search.family is usual:
        return trace
    settle(search.traces[0], settings, 2)
    return search.traces[0]


def seek_faint_events(trace: Trace, settings: Settings) -> Trace:
    """Lower the prices for as long as that adds far more events than chance would."""
    before = spike_fit.chance_count(trace, settings.threshold)
    for share in _CHEAPER:
        chance = spike_fit.chance_count(trace, settings.threshold * share**0.5)
        trial = replace(trace, discount=share)
        needed = _BEYOND_CHANCE * (chance - before + 1)
        spike_fit.fit_train(trial, spike_fit.prices_of(trial, settings), least_peaks=needed / 2)
        if len(trial.train) - len(trace.train) < needed:
            break
        fit(trial, settings)
        trace, before = trial, chance
    return trace


def follow_horizons(traces: Sequence[Trace], settings: Settings) -> list[Trace]:
    """Fit what each trace shares with its neighbours, along the section and back."""
    known, pooled = settings.instrument.traces, horizons.pooled(traces)
    probes = pooled[:: len(pooled) // _PROBES + 1]
    for trace in probes:
        fit(trace, settings.doubting(_SECTION_DOUBT), 3)
    doubt = max(spike_fit.doubt_of(probes, _SECTION_DOUBT), min(known.doubt, _SECTION_DOUBT))
    settings = settings.doubting(doubt)
    for before, trace in itertools.pairwise([*pooled, *pooled[-2::-1]]):
        trace.discount = horizons.discount_near(trace, before.times, before.train[:, 1], _FOLLOWING)
        prices, heir = spike_fit.prices_of(trace, settings), replace(trace)
        heir.adopt(before.train * [1, before.unit / trace.unit])
        for each in (trace, heir):
            for _ in range(2):
                spike_fit.fit_train(each, prices)
        trace.adopt(min(trace, heir, key=lambda each: spike_fit.cost_of(each, prices)).train)
    for _ in range(3):
        close_gaps(pooled, settings)
    return pooled


def close_gaps(section: Sequence[Trace], settings: Settings) -> None:
    """Between two pieces of a horizon, a source need only keep its sign."""
    period = horizons.period_of(section[0])
    for bridge in gap_filling.bridges(section, period):
        for trace, time in zip(section[bridge.first :], bridge.times, strict=False):
            if gap_filling.add_source(trace, time, bridge.sign, period):
                spike_fit.fit_train(trace, spike_fit.prices_of(trace, settings), may_change=False)


def estimate_one(frame: np.ndarray, corner: np.ndarray, settings: Settings) -> Trace:
    trace = begin(frame, corner, settings)
    settle(trace, settings)
    if settings.instrument.traces.constants and len(trace.train):
        trace = fit_own_constants(trace, settings)
    return seek_faint_events(trace, settings) if trace.is_active else trace


def conclude(traces: Sequence[Trace], settings: Settings) -> None:
    is_section = not settings.psf.is_positive and horizons.is_section(traces)
    fitted = follow_horizons(traces, settings) if is_section else traces
    for trace, own in zip(traces, fitted, strict=True):
        spike_fit.tabulate(own, settings)
        calcium.share_by_calcium(own, settings.instrument.traces.knee)
        trace.sources, trace.model = own.sources[~is_muted(own, settings)], own.model
        trace.data, trace.background = trace.data + trace.shelves, trace.background + trace.shelves
