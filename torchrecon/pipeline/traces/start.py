"""A trace before its first round: its usable samples, its baseline, its noise and first events."""

import numpy as np
from scipy import ndimage

from torchrecon.pipeline.common import background, masking
from torchrecon.pipeline.common.filters import largest
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.traces import artefacts, baseline, clipping, indicator, skewness, whitening
from torchrecon.pipeline.traces.activity import Transient, local_noise
from torchrecon.pipeline.traces.mute import without_mute
from torchrecon.pipeline.traces.trace import Trace

# In decays: what the noise spreads an event over. And the share of the threshold for a candidate.
_CLUSTER = 0.05
_CANDIDATE = 0.6
# A first fit from no events takes the noise to be this many times its guess, so as to fit none.
_CAUTION = 2.0


def begin(frame: np.ndarray, corner: np.ndarray, settings: Settings) -> Trace:
    """For the samples of a trace, or of a part of one that starts at `corner`."""
    known = settings.instrument.traces
    scene = masking.open_scene(without_mute(frame, settings), corner, settings)
    trace = Trace.of(scene, settings.template)
    trace.constants = known.constants
    if known.rails:
        trace.clip_at(np.flatnonzero(clipping.is_clipped(frame, known.rails)))
    artefacts.drop_glitches(trace)
    is_one_sided = settings.psf.is_positive and settings.nonneg
    if is_one_sided:
        trace = _of_upward_events(trace, settings)
    if is_one_sided and settings.psf.is_causal and settings.has_background:
        _find_baseline(trace, settings)
    else:
        background.fit_background(trace, settings)
    whitening.guess_noise(trace)
    if is_one_sided and trace.constants:
        _start_from_the_lasso(trace, settings)
    else:
        trace.deviation *= _CAUTION
    return trace


def _of_upward_events(trace: Trace, settings: Settings) -> Trace:
    """Without dark frames and jumps, and with a cell's own decay."""
    trace.valid[0, 0, artefacts.is_dark(trace.values)] = 0
    if settings.has_background:
        artefacts.level_baseline(trace)
    values = trace.values
    step_skewness = skewness.step_skewness(values, trace.decay)
    trace.is_active = step_skewness > skewness.PLAIN
    trace.is_inverted = step_skewness < -skewness.PLAIN and indicator.point_down(values[None])
    if not settings.instrument.traces.do_cells_differ:
        return trace
    rise, usual = trace.constants
    decay = indicator.decay_of(values[None], usual)
    return indicator.with_kernel(Family("calcium", 1, (min(rise, decay / 2), decay)), [trace])[0]


def _find_baseline(trace: Trace, settings: Settings) -> None:
    """It is the activity's. The events' background starts from it, and takes up what they miss."""
    values = baseline.filled(trace.data[0, 0].astype(np.float64), trace.usable)
    length = baseline.LONGEST_BOUT * trace.decay
    if settings.is_smoothing_given:
        length = settings.instrument.smoothing[0]
    first = trace.baseline = baseline.lower_envelope(values, trace.decay, length)
    if settings.instrument.traces.does_drift:
        first = baseline.lower_envelope(values, trace.decay, baseline.DRIFT * trace.decay)
    trace.background = first.astype(np.float32)[None, None]


def _start_from_the_lasso(trace: Trace, settings: Settings) -> None:
    """Each cluster of its solution that may be significant is a first event."""
    rise, decay = trace.constants
    kernel = Transient(0, decay)
    y = baseline.filled((trace.data - trace.background)[0, 0].astype(np.float64), trace.usable)
    weights = trace.usable.astype(float)
    x, fit, noise = kernel.scaled_lasso(y, weights, 1)
    trace.lasso_noise = local_noise(y - fit, weights, decay)
    freedom = max(1 - np.count_nonzero(x) / len(x), 1 / len(x))
    trace.deviation = max(trace.deviation, noise / freedom**0.5)
    # A kernel with no rise spreads an event over the true rise, and places it late.
    reach = int(2 * rise + _CLUSTER * decay + 1)
    sums = (2 * reach + 1) * ndimage.uniform_filter1d(x, 2 * reach + 1)
    is_clear = sums * kernel.norm > _CANDIDATE * settings.threshold * trace.lasso_noise
    at = np.flatnonzero(is_clear & (x == largest(x, reach, reach)))
    times = at - min(rise, 1) - rise / 2  # by a sample until the kernel leaves 0, and half a rise
    trace.adopt(np.c_[(times + trace.template.lead).clip(0) * trace.template.phases, sums[at]])
    # The baseline lies a little low, and noise above it would pass for events.
    background.fit_background(trace, settings)
