"""The driver for traces, whose templates overlap and whose noise is rarely white."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from torchrecon.ops.threads import for_each
from torchrecon.pipeline.common import background, flags, masking
from torchrecon.pipeline.common.filters import largest
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Fit
from torchrecon.pipeline.model.sources import Flag, add_flag, without
from torchrecon.pipeline.traces import (
    artefacts,
    baseline,
    calcium,
    clipping,
    constants,
    grading,
    sections,
    skewness,
    spike_fit,
    whitening,
)
from torchrecon.pipeline.traces.activity import Transient
from torchrecon.pipeline.traces.mute import is_muted, without_mute
from torchrecon.pipeline.traces.trace import Trace

_MOST_ROUNDS = 4
# In decays: what the noise spreads an event over. And the share of the threshold for a candidate.
_CLUSTER = 0.05
_CANDIDATE = 0.6
_RESTORING = 4
# The most steps on a rise and a decay, and in logarithms the moves that end them.
_CONSTANT_STEPS = 4
_SETTLED = 0.25, 0.1
# The model error of the fit before them, in a trace that is always at rest.
_CAUTIOUS = 0.3
# The first fit takes the noise to be this many times its guess, so that none of it is fitted.
_CAUTION = 2.0
# From this many samples, a trace of events tells its own noise's spectrum.
_LONG = 1500


def begin(frame: np.ndarray, corner: np.ndarray, settings: Settings) -> Trace:
    """A trace's usable samples, a first background and a first noise."""
    known = settings.instrument.traces
    scene = masking.open_scene(without_mute(frame, settings), corner, settings)
    trace = Trace.of(scene, settings.template)
    trace.constants = known.constants
    if known.rails:
        trace.clip_at(np.flatnonzero(clipping.is_clipped(frame, known.rails)))
    artefacts.drop_glitches(trace)
    is_one_sided = settings.psf.is_positive and settings.nonneg
    if is_one_sided:
        trace.valid[0, 0, artefacts.is_dark(trace.values)] = 0
        if settings.has_background:
            artefacts.level_baseline(trace)
        step_skewness = skewness.step_skewness(trace.values, trace.decay)
        trace.is_active = step_skewness > skewness.PLAIN
        is_falling = step_skewness < -skewness.PLAIN
        trace.is_inverted = is_falling and constants.point_down(trace.values[None])
    if known.do_cells_differ and is_one_sided:
        rise, decay = trace.constants
        own = constants.decay_of(trace.values[None], decay)
        (trace,) = constants.under(Family("calcium", 1, (min(rise, own / 2), own)), [trace])
    if is_one_sided and settings.psf.is_causal and settings.has_background:
        _start_from_the_baseline(trace, settings)
    else:
        background.fit_background(trace, settings)
    whitening.guess_noise(trace)
    if trace.constants and trace.baseline is not None:
        _start_from_the_lasso(trace, settings)
    else:
        trace.deviation *= _CAUTION
    return trace


def _start_from_the_lasso(trace: Trace, settings: Settings) -> None:
    """Each cluster of its solution that may be significant is a first event."""
    rise, decay = trace.constants
    kernel = Transient(0, decay)
    y = baseline.filled((trace.data - trace.background)[0, 0].astype(np.float64), trace.usable)
    x, _, noise = kernel.scaled_lasso(y, trace.usable.astype(float), 1)
    trace.deviation = max(trace.deviation, noise)
    # A kernel with no rise spreads an event over the true rise, and places it late.
    reach = int(2 * rise + _CLUSTER * decay + 1)
    sums = (2 * reach + 1) * ndimage.uniform_filter1d(x, 2 * reach + 1)
    is_clear = sums * kernel.norm > _CANDIDATE * settings.threshold * noise
    at = np.flatnonzero(is_clear & (x == largest(x, reach, reach)))
    times = at - min(rise, 1) - rise / 2
    trace.adopt(np.c_[(times + trace.template.lead).clip(0) * trace.template.phases, sums[at]])


def _start_from_the_baseline(trace: Trace, settings: Settings) -> None:
    """The events' own background starts there, and will take up the firing that they miss."""
    values = baseline.filled(trace.data[0, 0].astype(np.float64), trace.usable)
    length = baseline.LONGEST_BOUT * trace.decay
    if settings.is_smoothing_given:
        length = settings.instrument.smoothing[0]
    trace.baseline = baseline.lower_envelope(values, trace.decay, length)
    trace.background = trace.baseline.astype(np.float32)[None, None]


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
    # From the Lasso's events, one sweep finds what three do from none.
    first = 1 if trace.constants else 3
    for sweeps in [first, *[1] * (most_rounds - 1)]:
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


def fit_constants(
    traces: list[Trace], family: Family, settings: Settings
) -> tuple[Family, list[Trace]]:
    """A calcium indicator's rise and decay, as far as the events outweigh the present ones."""
    first = family
    # A rise that is too short hides behind small extra events. In dense firing, those are real.
    quiet = np.mean([np.mean(t.model < t.fine_variance**0.5) for t in traces])
    cautious = settings.with_psf_error(_CAUTIOUS * float(quiet) ** 2)
    for_each(lambda trace: fit(trace, cautious), traces)
    for _ in range(_CONSTANT_STEPS):
        before = family
        family, traces = constants.refined(traces, before, first, settings)
        for_each(lambda trace: fit(trace, settings), traces)
        if (np.abs(np.log(np.divide(family.values, before.values))) < _SETTLED).all():
            break
    return family, traces


def start(frames: np.ndarray, corner: np.ndarray, settings: Settings) -> list[Trace]:
    """Some traces before their first round."""
    return for_each(lambda frame: begin(frame, corner, settings), list(frames))


def rounds(trace: Trace, settings: Settings) -> Iterator[Trace]:
    """The trace after each round of its fit."""
    yield from _until_settled(trace, settings, _MOST_ROUNDS)
    if settings.instrument.traces.do_cells_differ and len(trace.spike_train):
        (trace,) = fit_constants([trace], Family("calcium", 1, trace.constants), settings)[1]
        yield trace


def finish(traces: Sequence[Trace], settings: Settings) -> list[Fit]:
    """After the last round, the traces of a section are fitted together."""
    known = settings.instrument.traces
    fitted = sections.follow_horizons(traces, settings) if known.is_section else traces
    for trace, own in zip(traces, fitted, strict=True):
        spike_fit.tabulate(own, settings)
        flags.flag_by_place(trace, own.sources, settings.psf)
        significance = own.sources["significance"]
        if known.is_section:
            add_flag(own.sources, Flag.INSERTED, significance < settings.threshold)
        calcium.share_by_calcium(own, known.knee)
        is_faint = significance < settings.least_significance
        trace.sources = without(own.sources, is_muted(own, settings) | is_faint)
        trace.adopt(own.spike_train, own.template)
    grading.grade(traces, settings)
    for trace in traces:
        trace.data = trace.data + trace.baseline_steps
        trace.background = trace.background + trace.baseline_steps
    return [Fit(trace, trace.sources) for trace in traces]
