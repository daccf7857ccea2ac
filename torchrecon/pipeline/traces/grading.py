"""The last stage of a trace: its activity, from its events and the Lasso of what they leave."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.traces import activity, calcium
from torchrecon.pipeline.traces.activity import Graded, Transient
from torchrecon.pipeline.traces.baseline import filled
from torchrecon.pipeline.traces.indicator import usual_rise
from torchrecon.pipeline.traces.trace import Trace
from torchrecon.pipeline.traces.whitening import set_variance

# The share of each event that is taken as certain. The Lasso is free to place the rest.
_CERTAIN = 0.25
# Events miss much if they leave this share of the fit's variance, and more than the noise's.
_MUCH = 0.3
# The Lasso of a cell leaves more than this share of the variance of white noise.
_INFLATED = 0.6
# In deviations: a spike that is half blurred. And in decays: how far.
_FAINT = 12.0
_BLUR = 0.3
# Bursts imitate a slow rise, so the Lasso takes at most this share of the usual one.
_LONGEST_RISE = 0.6


def _on_samples(trace: Trace) -> np.ndarray:
    """Its events, each shared between two samples. Those outside the trace are left out."""
    times, amplitudes = trace.template.exact(trace.spike_train)
    first = np.floor(times).astype(int)
    x = np.zeros(len(trace))
    for at, share in (first, 1 + first - times), (first + 1, times - first):
        is_inside = (at >= 0) & (at < len(trace))
        np.add.at(x, at[is_inside], (share * amplitudes)[is_inside])
    return x


def _of_a_cell(y: np.ndarray, certain: np.ndarray, trace: Trace, is_fitted: bool) -> Graded:
    kernel = Transient(*trace.constants)
    if is_fitted:
        kernel = kernel._replace(rise=min(kernel.rise, _LONGEST_RISE * usual_rise(kernel.decay)))
    weights, noise = trace.usable.astype(float), trace.lasso_noise
    assert noise is not None
    graded = kernel.solve(y, weights, noise * kernel.norm)
    # The Lasso puts a faint spike on one sample, though its time is far less certain.
    size = int(_BLUR * kernel.decay) | 1
    sums = size * ndimage.uniform_filter1d(graded.x + certain, size)
    faint = graded.x / (1 + (sums * kernel.norm / (_FAINT * noise + 1e-30)) ** 2)
    blurred = ndimage.uniform_filter1d(ndimage.uniform_filter1d(faint, size), size)
    return graded._replace(x=(graded.x - faint + blurred).clip(0))


def grade(traces: Sequence[Trace], settings: Settings) -> None:
    """Set each trace's activity, and make its background and its model those of that."""
    known = settings.instrument.traces
    certain = [_CERTAIN * _on_samples(trace) for trace in traces]
    rests = []
    for trace in traces:
        if trace.baseline is not None:
            trace.background = trace.baseline.astype(np.float32)[None, None]
        rest = trace.data - trace.background - _CERTAIN * trace.model
        rests.append(filled(rest[0, 0].astype(np.float64), trace.usable))
    if known.constants and settings.nonneg:
        each = zip(rests, certain, traces, strict=True)
        results: Sequence[Graded] = [_of_a_cell(*own, known.are_constants_fitted) for own in each]
    else:
        usable = np.stack([trace.usable for trace in traces])
        results = activity.of_any_kernel(np.stack(rests), usable, settings.psf, settings.nonneg)
    for trace, own, (x, fit, noise) in zip(traces, certain, results, strict=True):
        events = trace.model[0, 0]
        fit = fit + _CERTAIN * events
        trace.is_mostly_missed = bool(np.var(fit - events) > max(noise**2, _MUCH * fit.var()))
        x = calcium.straightened(x + own, trace, known.knee)
        is_inflated = bool(trace.constants) and noise**2 < _INFLATED * trace.fine_variance
        if trace.is_mostly_missed or is_inflated:  # what the events leave is then not just noise
            set_variance(trace, min(noise**2, trace.fine_variance))
        trace.activity = trace.unit * x
        trace.model = fit.astype(np.float32)[None, None]
