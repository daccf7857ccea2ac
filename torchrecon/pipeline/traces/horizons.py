"""In a section, what neighbouring traces share shows far below the noise of each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from torchrecon.pipeline.traces.trace import Trace
from torchrecon.pipeline.traces.whitening import band, measure_noise, scores_of, whitened

# The traces on each side that are asked.
BESIDE = 4
FEWEST = 2 * BESIDE + 1
# The traces on each side over which their agreement is averaged, and all that bear on a result.
_AVERAGED = 2
REACH = BESIDE + _AVERAGED
# The noise of their median over that of one, with a margin for the choice of the dip.
_POOLED = 0.5
# A trace that differs from them by so many deviations has a fault or a source of its own.
_DIFFERS = 3.5
# Below this share of its peak, the spectrum of a template leaves the noise alone.
_SILENT = 0.003
# The dips that are tried, in cycles a trace.
_DIPS = np.linspace(-0.25, 0.25, 17)
# Neighbours that correlate by this much, and by so many standard errors, share their sources.
_ALIKE = 0.03
_CLEAR = 6


def _signals(traces: Sequence[Trace]) -> np.ndarray:
    """Without their backgrounds, in the data's units."""
    return np.stack([(t.residual + t.model[0, 0]) * t.unit for t in traces])


def period_of(trace: Trace) -> float:
    return 2 / sum(band(trace.template.psf))


def _likeness(traces: Sequence[Trace]) -> np.ndarray:
    """Of each trace with the next: at shifts of −1, 0 and 1, and at the best."""
    signals = np.stack(
        [whitened(t, own)[0] for t, own in zip(traces, _signals(traces), strict=True)]
    )
    signals /= np.linalg.norm(signals, axis=1, keepdims=True) + 1e-30
    spectra = fft.rfft(signals, 2 * signals.shape[1])
    reach = int(period_of(traces[0])) + 1
    by_lag = np.roll(fft.irfft(spectra[1:] * spectra[:-1].conj()), reach, 1)
    near = by_lag[:, : 2 * reach + 1]
    # Where the dip varies, only the best shift shows it, beside the best of as many far ones.
    far = np.roll(by_lag, -4 * reach, 1)[:, : 2 * reach + 1]
    return np.c_[near[:, reach - 1 : reach + 2], near.max(1) - far.max(1)]


def is_section(runs: Sequence[Sequence[Trace]]) -> bool:
    """Whether each trace is like the next, as it lies or a little shifted."""
    likeness = np.concatenate([_likeness(run) for run in runs])
    errors = likeness.std(0) / len(likeness) ** 0.5
    return bool((np.median(likeness, 0) > np.maximum(_ALIKE, _CLEAR * errors)).any())


def pooled(traces: Sequence[Trace], common: float) -> list[Trace]:
    """For each trace, the median of those around it along the dip at which they agree best.

    A median, unlike a mean, does not carry a horizon past its end.
    """
    signals = _signals(traces)
    count, length = (len(traces), len(traces[0]))
    period = period_of(traces[0])
    size = fft.next_fast_len(length + int(BESIDE * period), real=True)
    spectra = np.stack([fft.rfft(own, size) for own in signals])
    # At the section's ends the window stays whole, and looks inwards.
    centres = np.arange(count).clip(BESIDE, count - 1 - BESIDE)
    offsets = np.arange(-2 * BESIDE, 2 * BESIDE + 1)
    turns = period * np.multiply.outer(np.outer(_DIPS, offsets), fft.rfftfreq(size))
    shifts = np.exp(2j * np.pi * turns)

    def aligned(number: int) -> np.ndarray:
        """(dips, window, frequencies), for one trace, since a batch would round otherwise."""
        asked = centres[number] + np.arange(-BESIDE, BESIDE + 1)
        return spectra[asked] * shifts[:, asked - number + 2 * BESIDE]

    sums = np.stack([fft.irfft(aligned(n).sum(1), size)[:, :length] for n in range(count)])
    agreement = ndimage.gaussian_filter(sums**2, (1, 0, period), truncate=_AVERAGED)
    medians = []
    for number, dips in enumerate(agreement.argmax(1)):
        window = fft.irfft(aligned(number), size)[dips, :, np.arange(length)]
        medians.append(np.median(window, 1))
    rests = [_less(t, own / t.unit, common) for t, own in zip(traces, medians, strict=True)]
    # A window that looks inwards leaves signal too, so the noise is that at its centre.
    return [
        _blended(trace, rest, rests[centre], common)
        for trace, rest, centre in zip(traces, rests, centres, strict=True)
    ]


def common_noise(traces: Sequence[Trace]) -> float:
    """The share of the noise that neighbours have in common, as seen above the template's band."""
    signals = _signals(traces)
    length = signals.shape[1]
    taps = traces[0].template.shapes[0]
    gains = np.abs(fft.rfft(taps, length * (many := len(taps) // length + 1)))[::many]
    first = np.flatnonzero(gains > _SILENT * gains.max())[-1] + 1
    above = fft.rfft(signals * np.hanning(length))[:, first:]
    if above.shape[1] < 8:
        return 0.0
    above /= np.linalg.norm(above, axis=1, keepdims=True) + 1e-300
    return float(np.median((above[1:] * above[:-1].conj()).real.sum(1)).clip(0, 0.95))


def _less(trace: Trace, shared: np.ndarray, common: float) -> Trace:
    """With the noise of what neighbours do not share, however dense the reflectors are."""
    rest = replace(trace, model=(shared * trace.valid).astype(np.float32))
    measure_noise(rest, is_one_sided=False)
    rest.deviation /= (1 - common) ** 0.5
    return rest


def _blended(trace: Trace, rest: Trace, judge: Trace, common: float) -> Trace:
    """The shared signal with its lower noise, and the trace's own wherever it clearly differs."""
    template = trace.template
    gain = min(_POOLED**2 + 2 * common, 1) ** 0.5
    ratio = abs(judge.unit / trace.unit)
    variance = np.minimum(
        trace.deviation**2 * trace.excess_variance[0, 0],
        (ratio * judge.deviation) ** 2 * judge.excess_variance[0, 0],
    )
    differs = scores_of(rest, whitened(rest, rest.residual)[0]) ** 2 > _DIFFERS**2 * variance
    reach = template.spans[2] // template.phases
    own = ndimage.uniform_filter1d(
        ndimage.maximum_filter1d(1.0 * differs, 2 * reach + 1), reach | 1
    )
    deviation = gain * min(trace.deviation, ratio * judge.deviation)
    excess_variance = variance * (gain**2 + (1 - gain**2) * own) / deviation**2
    data = trace.data - ((1 - own) * rest.residual).astype(np.float32)
    finest = gain**2 * min(trace.fine_variance, ratio**2 * judge.fine_variance)
    return replace(
        trace,
        data=data,
        deviation=deviation,
        fine_variance=finest,
        excess_variance=excess_variance[None, None],
    )
