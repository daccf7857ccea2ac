"""The driver for traces, whose templates overlap and whose noise is rarely white."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from torchrecon.ops.threads import for_each
from torchrecon.pipeline.common import background, flags, masking
from torchrecon.pipeline.common.background import lower_background
from torchrecon.pipeline.common.filters import largest
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Fit
from torchrecon.pipeline.model.sources import Flag, add_flag, without
from torchrecon.pipeline.traces import (
    artefacts,
    calcium,
    gap_filling,
    horizons,
    skewness,
    spike_fit,
    whitening,
)
from torchrecon.pipeline.traces.compiled.columns import AMPLITUDE
from torchrecon.pipeline.traces.kernel_search import Search
from torchrecon.pipeline.traces.mute import is_muted, without_mute
from torchrecon.pipeline.traces.trace import Trace

_MOST_ROUNDS = 4
_RESTORING = 4
# Where reflectors are dense, what one leaves is mostly the others. So many traces measure it.
_SECTION_PSF_ERROR = 0.25
_PROBES = 16
# The share of its penalty that a source pays where a horizon goes on.
_FOLLOWING = 0.4
# The shares of the penalty at which faint events are sought, and their least gain over chance.
_CHEAPER = (0.6, 0.4)
_BEYOND_CHANCE = 4.0
# The first fit takes the noise to be this many times its guess, so that none of it is fitted.
_CAUTION = 2.0
# From this many samples, a trace of events tells its own noise's spectrum.
_LONG = 1500
# In logarithms: how much cells differ in their constants, and the steps of the search for them.
_CELL_SPREAD = 0.25
_STEPS = (0.3, 0.12)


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
    trace = Trace.of(scene, settings.template)
    if known.rails:
        trace.clip_at(np.flatnonzero(np.isin(frame, known.rails)))
    artefacts.drop_glitches(trace)
    if settings.psf.is_positive and settings.nonneg:
        if settings.has_background:
            artefacts.level_baseline(trace)
        values = np.where(trace.usable, trace.data[0, 0].astype(np.float64), np.nan)
        step_skewness = skewness.step_skewness(values)
        trace.is_active = step_skewness > skewness.PLAIN
        trace.is_inverted = step_skewness < -skewness.PLAIN and skewness.point_down(values[None], 1)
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
    penalties = spike_fit.penalties_of(trace, settings)
    for turn in range(sweeps):
        if not (
            is_changing := spike_fit.fit_spike_train(trace, penalties, least_peaks=min(turn, 1))
        ):
            break
    for _ in range(_RESTORING * (len(trace.clipped) > 0)):
        trace.restore_clipped()
        spike_fit.fit_spike_train(trace, penalties, may_change=False)
    background.fit_background(trace, settings)
    return is_changing


def _until_settled(trace: Trace, settings: Settings, most_rounds: int) -> Iterator[Trace]:
    """Fit and measure the noise in turn, until neither changes."""
    for sweeps in [3, *[1] * (most_rounds - 1)]:
        before = trace.deviation
        is_changing = fit(trace, settings, sweeps)
        measure_noise(trace, settings)
        yield trace
        if not is_changing and abs(math.log(trace.deviation / before)) < 0.05:
            return
    trace.is_settled = not fit(trace, settings)
    yield trace


def settle(trace: Trace, settings: Settings, most_rounds: int) -> None:
    """Run those rounds."""
    for _ in _until_settled(trace, settings, most_rounds):
        pass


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
    """Lower the penalties for as long as that adds far more events than chance would."""
    before = spike_fit.chance_count(trace, settings.threshold)
    for share in _CHEAPER:
        chance = spike_fit.chance_count(trace, settings.threshold * share**0.5)
        trial = replace(trace, discount=share)
        needed = _BEYOND_CHANCE * (chance - before + 1)
        spike_fit.fit_spike_train(
            trial, spike_fit.penalties_of(trial, settings), least_peaks=needed / 2
        )
        if len(trial.spike_train) - len(trace.spike_train) < needed:
            break
        fit(trial, settings)
        trace = trial
        before = chance
    return trace


def follow_horizons(traces: Sequence[Trace], settings: Settings) -> list[Trace]:
    """Fit what each trace shares with its neighbours, along the section and back."""
    known = settings.instrument.traces
    pooled = horizons.pooled(traces)
    probes = pooled[:: len(pooled) // _PROBES + 1]
    for trace in probes:
        fit(trace, settings.with_psf_error(_SECTION_PSF_ERROR), 3)
    psf_error = max(
        spike_fit.psf_error_of(probes, _SECTION_PSF_ERROR), min(known.psf_error, _SECTION_PSF_ERROR)
    )
    settings = settings.with_psf_error(psf_error)
    for before, trace in itertools.pairwise([*pooled, *pooled[-2::-1]]):
        trace.discount = horizons.discount_near(
            trace, before.times, before.spike_train[:, AMPLITUDE], _FOLLOWING
        )
        penalties = spike_fit.penalties_of(trace, settings)
        heir = replace(trace)
        heir.adopt(before.spike_train * [1, before.unit / trace.unit])
        for each in (trace, heir):
            for _ in range(2):
                spike_fit.fit_spike_train(each, penalties)
        trace.adopt(
            min(trace, heir, key=lambda each: spike_fit.cost_of(each, penalties)).spike_train
        )
    for _ in range(3):
        close_gaps(pooled, settings)
    return pooled


def close_gaps(section: Sequence[Trace], settings: Settings) -> None:
    """Between two pieces of a horizon, a source need only keep its sign."""
    period = horizons.period_of(section[0])
    for gap in gap_filling.horizon_gaps(section, period):
        for trace, time in zip(section[gap.first :], gap.times, strict=False):
            if gap_filling.add_source(trace, time, gap.sign, period):
                spike_fit.fit_spike_train(
                    trace, spike_fit.penalties_of(trace, settings), may_change=False
                )


def start(frames: np.ndarray, corner: np.ndarray, settings: Settings) -> list[Trace]:
    """Some traces before their first round."""
    return for_each(lambda frame: begin(frame, corner, settings), list(frames))


def rounds(trace: Trace, settings: Settings) -> Iterator[Trace]:
    """The trace after each round of its fit."""
    yield from _until_settled(trace, settings, _MOST_ROUNDS)
    if settings.instrument.traces.constants and len(trace.spike_train):
        trace = fit_own_constants(trace, settings)
        yield trace
    if trace.is_active:
        yield seek_faint_events(trace, settings)


def finish(traces: Sequence[Trace], settings: Settings) -> list[Fit]:
    """After the last round, the traces of a section are fitted together."""
    is_section = not settings.psf.is_positive and horizons.is_section(traces)
    fitted = follow_horizons(traces, settings) if is_section else traces
    fits = []
    for trace, own in zip(traces, fitted, strict=True):
        spike_fit.tabulate(own, settings)
        flags.flag_by_place(trace, own.sources, settings.psf)
        if own.inserted:
            is_inserted = gap_filling.is_inserted(own, horizons.period_of(own))
            add_flag(own.sources, Flag.INSERTED, is_inserted)
        calcium.share_by_calcium(own, settings.instrument.traces.knee)
        is_faint = own.sources["significance"] < settings.least_significance
        trace.sources = without(own.sources, is_muted(own, settings) | is_faint)
        trace.model = own.model
        trace.data = trace.data + trace.baseline_steps
        trace.background = trace.background + trace.baseline_steps
        fits.append(Fit(trace, trace.sources))
    return fits
