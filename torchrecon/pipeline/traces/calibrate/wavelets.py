"""A wavelet of any shape and phase: first guesses, and least squares given the sources."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy
from scipy import fft, linalg, ndimage

from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.traces.trace import Trace

_DENSITY = 4
# A wavelet reaches at most this many periods to each side.
_PERIODS = 7
# It ends where its envelope has fallen to this share of its peak, or to so many of its errors.
_END = 0.015
_ERRORS = 2.0
# The samples on each side over which a source between them is spread.
_SINC = 8
# The most echoes that are averaged for a first guess.
_ECHOES = 40
# The periods over which a zero-phase wavelet may be correlated.
_MEMORY = 1.5
# The quantile of a spectrum that is taken for the floor of its noise.
_FLOOR = 0.05


def _envelope(taps: np.ndarray) -> np.ndarray:
    return np.abs(scipy.signal.hilbert(taps, 4 * len(taps)))[: len(taps)]


def period_of(taps: np.ndarray) -> float:
    """In taps, at the mean frequency."""
    power = np.abs(fft.rfft(taps, 1024 + len(taps))) ** 2
    return float(power.sum() / max(power @ fft.rfftfreq(1024 + len(taps)), 1e-300))


def as_psf(taps: np.ndarray, error: float = 0.0) -> Psf:
    """Cut to where it stands out, with a peak of 1, and its origin at its envelope's centre."""
    period = period_of(taps)
    size = ndimage.gaussian_filter1d(taps**2, period / 3, mode="constant") ** 0.5
    parts = ndimage.label(size > min(max(_END * size.max(), _ERRORS * error), size.max() / 3))[0]
    is_kept = ndimage.maximum_filter1d(parts == parts[size.argmax()], int(period) | 1)
    window = ndimage.gaussian_filter1d(is_kept.astype(float), period / 6, mode="constant")
    taps = np.pad(np.trim_zeros(taps * window), 2)
    fine = scipy.signal.resample(np.pad(taps, (0, len(taps))), 2 * _DENSITY * len(taps))[
        : _DENSITY * len(taps)
    ]
    envelope = _envelope(fine)
    centre = ndimage.center_of_mass((envelope - envelope.max() / 2).clip(0))[0]
    return Psf(fine / fine[np.abs(fine).argmax()], (float(centre),), (float(_DENSITY),))


def is_one_sample(psf: Psf) -> bool:
    """Whether the upper half of the spectrum is nearly as full as a lone sample's."""
    power = np.abs(fft.rfft(psf.pixels, 64 + len(psf.pixels))) ** 2
    return bool(power[len(power) // 2 :].min() > 0.1 * power.max())


def _amplitude_spectrum(traces: np.ndarray) -> np.ndarray:
    """Of the sources, smoothed so that their spacing does not show."""
    length = min(traces.shape[1], 512) // 2 * 2
    power = scipy.signal.welch(traces, nperseg=length, detrend="linear")[1].mean(0)
    power = (power - np.quantile(power, 0.25)).clip(0) + 1e-300
    centre = power @ np.arange(len(power)) / power.sum()
    smooth = ndimage.gaussian_filter1d(power, max(centre / 12, 0.5), mode="mirror")
    return np.sqrt(smooth * (smooth > 0.003 * smooth.max()))


def _typical_echo(traces: np.ndarray, reach: int) -> np.ndarray:
    """The strongest echoes, each turned and shifted to match their mean."""
    padded = np.pad(traces, [(0, 0), (2 * reach, 2 * reach)])
    envelopes = np.abs(scipy.signal.hilbert(padded))
    is_top = envelopes == ndimage.maximum_filter1d(envelopes, 2 * reach + 1)
    tops = np.argwhere(is_top[:, 2 * reach : -2 * reach])
    tops = tops[
        np.argsort(-envelopes[tops[:, 0], tops[:, 1] + 2 * reach])[
            : min(_ECHOES, len(tops) // 3 + 1)
        ]
    ]
    size = 4 * reach + 1
    echoes = np.stack([padded[row, at : at + size] for row, at in tops]) * np.hanning(size)
    spectra = fft.rfft(echoes)
    lags = np.arange(-reach, reach + 0.1, 0.5) / 4
    shifts = np.exp(2j * np.pi * lags[:, None] * fft.rfftfreq(size))
    means = []
    for mean in spectra[:5]:
        for _ in range(3):
            likeness = ((spectra * mean.conj()) @ shifts.T).real
            best = np.abs(likeness).argmax(1)
            signs = np.sign(likeness[np.arange(len(best)), best])
            mean = (signs[:, None] * spectra * shifts[best]).mean(0)
        means.append(mean)
    return fft.irfft(max(means, key=np.linalg.norm), size)


def guesses(traces: np.ndarray) -> Iterator[Psf]:
    """The typical echo; and for traces too dense to show one, the spectrum at four phases."""
    even = fft.fftshift(fft.irfft(_amplitude_spectrum(traces)))
    yield as_psf(
        _typical_echo(traces, int(min(_PERIODS * period_of(even) / 2, traces.shape[1] / 2)) + 1)
    )
    turning = scipy.signal.hilbert(even) * scipy.signal.windows.gaussian(
        len(even), 1.5 * period_of(even), sym=False
    )
    for phase in np.arange(4) * np.pi / 4:
        yield as_psf((turning * np.exp(1j * phase)).real)


def of_zero_phase(traces: np.ndarray) -> Psf:
    """The short, even wavelet that would give the traces' spectrum from random reflectors."""
    even = traces / (np.linalg.norm(traces, axis=1, keepdims=True) + 1e-300)
    size = 2 * traces.shape[1]
    power = (np.abs(fft.rfft(even, size)) ** 2).mean(0) + 1e-300
    period = min(power.sum() / (power @ fft.rfftfreq(size)), size / 12)
    # Correlations beyond a period or two are those of the layers.
    window = fft.ifftshift(scipy.signal.windows.gaussian(size, _MEMORY * period, sym=False))
    power = fft.rfft(fft.irfft(power) * window).real
    power = (power - np.quantile(power, _FLOOR)).clip(0)
    taps = fft.irfft(np.sqrt(power)) * window**0.5
    excess = max(taps.sum() - 0.3 * np.abs(taps).sum(), 0)  # with more, it would be a blur
    return as_psf(fft.fftshift(taps - excess * window / window.sum()))


def refitted(traces: Sequence[Trace], psf: Psf) -> Psf:
    """The wavelet that makes the most of the traces' sources."""
    period = period_of(psf.pixels)
    most = min(_PERIODS * period, len(traces[0]) / 3)
    before, after = (int(min(side + period, most)) + 1 for side in psf.reach[0])
    size = before + after + 1
    normal = np.zeros((size, size))
    side = np.zeros(size)
    squares = 0.0
    count = 0
    for trace in (trace for trace in traces if len(trace.spike_train)):
        places, amplitudes = trace.template.exact(trace.spike_train)
        margin = size + _SINC + trace.template.lead + 1
        near = np.rint(places).astype(int)[:, None] + np.arange(-_SINC, _SINC + 1)
        offsets = near - places[:, None]
        spread = amplitudes[:, None] * np.sinc(offsets) * np.sinc(offsets / (_SINC + 1))
        spikes = np.bincount((near + margin).ravel(), spread.ravel(), len(trace) + 2 * margin)
        rows = np.lib.stride_tricks.sliding_window_view(spikes, size)[margin - after :][
            : len(trace), ::-1
        ]
        root = trace.usable / (trace.deviation * np.sqrt(trace.excess_variance[0, 0]))
        rows = rows * root[:, None]
        normal += rows.T @ rows
        side += rows.T @ (root * (trace.residual + trace.model[0, 0]))
        squares = squares + np.sum((root * trace.residual) ** 2)
        count = count + trace.usable.sum()
    if not side.any():
        return psf
    typical = normal.diagonal().mean()
    taps = linalg.solve(normal + 1e-3 * typical * np.eye(size), side, assume_a="pos")
    return as_psf(taps, (squares / count / typical) ** 0.5)
