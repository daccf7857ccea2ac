"""Calibrating traces: the kernel, its model error, the noise and the background."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from torchrecon.ops.threads import for_each
from torchrecon.pipeline import diagnostics
from torchrecon.pipeline.common.sample import Sample
from torchrecon.pipeline.model.calibration import Calibration
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Settings, Traces
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.options import Options
from torchrecon.pipeline.traces import (
    calcium,
    clipping,
    constants,
    horizons,
    skewness,
    spike_fit,
    whitening,
)
from torchrecon.pipeline.traces import driver as trace_driver
from torchrecon.pipeline.traces.calibrate import wavelets
from torchrecon.pipeline.traces.kernel_search import Search
from torchrecon.pipeline.traces.mute import without_dropouts
from torchrecon.pipeline.traces.trace import Trace

# In logarithms: the steps of the search, in each of its passes.
_STEPS = (0.35,), (0.35, 0.12), (0.12, 0.04, 0.013)
# A given width is corrected by at most this factor, unless a fit was asked for.
_TRUSTED = 1.6
# A kept kernel is off if one this much longer or shorter, in logarithms, gains this χ² an event.
_OFF = 0.25
_GAIN_AN_EVENT = 8
# The model error of a wavelet or a bell at most.
_MOST_PSF_ERROR = 0.5
# And in a section: where reflectors are dense, what one leaves is mostly the others.
_SECTION_PSF_ERROR = 0.25
# A background may be this much more flexible, if that gains this χ² for each length that it adds.
_SHORTER_SMOOTHING = (0.4, 0.16)
_SMOOTHING_PENALTY = 3.0
# Rounds of fitting sources and wavelet in turn.
_WAVELET_ROUNDS = 5
# The fewest samples in a trace that a wavelet is estimated from.
_SHORTEST = 16
# The energy that separate echoes leave at most, over their own.
_UNEXPLAINED = 0.5
# The sources for each peak from which a run warns.
_SPLIT = 1.1
# The `Whitener.fill` below which a trace may have been filtered, and the widths that are tried.
_FILTERED = 0.85
_FILTERS = (0.8, 1.15, 1.6, 2.3, 3.2)


class Calibrator:
    """A sample of traces, fitted with the instrument as far as it is known."""

    def __init__(self, sample: Sample, family: Family, options: Options, known: Traces) -> None:
        self.sample = sample
        self.options = replace(options, upsample=1, threshold=None)
        self.known = known
        self.smoothing_share = 1.0
        self.restart(family)

    @property
    def settings(self) -> Settings:
        settings = self.options.settings(self.family)
        smoothing = self.smoothing_share * settings.instrument.smoothing
        known = self.known
        if self.family.name == "calcium":
            known = replace(known, constants=self.family.values)
        return settings.with_instrument(traces=known, smoothing=smoothing)

    @property
    def events(self) -> int:
        return sum(len(trace.spike_train) for trace in self.traces)

    def leaves(self, share: float) -> bool:
        """Whether most residuals have more than this share of their sources' energy."""
        excess = [np.sum(t.residual**2) - share * np.sum(t.model**2) for t in self.traces]
        return bool(np.median(excess) > 0)

    def update(self, **facts: Any) -> None:
        self.known = replace(self.known, **facts)

    def restart(self, family: Family) -> None:
        """Forget the sources."""
        self.family = family
        settings = self.settings
        windows = zip(*self.sample, strict=True)
        self.traces = [trace_driver.begin(frame, corner, settings) for frame, corner in windows]
        for_each(lambda trace: trace_driver.settle(trace, settings, 2), self.traces)

    def estimate_noise(self) -> None:
        """Its spectrum, and what the kernel's misfit adds to it."""
        is_active = any(trace.is_active for trace in self.traces)
        psf = self.family.psf
        covariance = whitening.covariance_of(self.traces)
        self.update(whitener=whitening.whitener(*covariance, psf, is_active))
        settings = self.settings
        for trace in self.traces:
            trace.template = settings.template
            trace_driver.measure_noise(trace, settings)
        if not is_active:  # what a burst leaves is events that are still to be found
            self.estimate_psf_error()
        settings = self.settings
        if self.family.name != "calcium":
            for_each(lambda trace: trace_driver.settle(trace, settings, 1), self.traces)

    def estimate_psf_error(self) -> None:
        """From the most cautious fit. In any other, false sources would hide the misfit."""
        cautious = [replace(trace) for trace in self.traces]
        settings = self.settings.with_psf_error(_MOST_PSF_ERROR)
        for_each(lambda trace: trace_driver.fit(trace, settings, 3), cautious)
        self.update(psf_error=spike_fit.psf_error_of(cautious, _MOST_PSF_ERROR))

    def cost_beside(self, judges: list[Trace], settings: Settings) -> float:
        """χ² plus penalties, under the noise of other fits of the same traces."""
        total = 0.0
        for own, judge in zip(self.traces, judges, strict=True):
            template = own.template.under(judge.template.whitener)
            judged = replace(
                judge,
                template=template,
                spike_train=own.spike_train,
                model=own.model,
                background=own.background,
            )
            total += spike_fit.cost_of(judged, spike_fit.penalties_of(judge, settings))
        return total

    def estimate_smoothing(self) -> None:
        """Bleaching or drift that a smooth background cannot follow would pass for events."""
        if self.options.background is not None:
            return
        judges = self.traces
        settings = self.settings
        bends = self.sample.frames.size / settings.instrument.smoothing[0]
        least = self.cost_beside(judges, settings) + _SMOOTHING_PENALTY * bends
        for share in _SHORTER_SMOOTHING:
            before = self.smoothing_share, self.traces
            self.smoothing_share = share
            self.restart(self.family)
            cost = self.cost_beside(judges, settings) + _SMOOTHING_PENALTY * bends / share
            if cost > least:
                self.smoothing_share, self.traces = before
                break
            least = cost

    def estimate_filter(self) -> None:
        """What smoothed the noise has often smoothed the onsets too."""
        is_kept = self.options.fit_kernel is False or not self.family.psf.is_causal
        if is_kept or self.known.whitener.fill > _FILTERED:
            return
        search = Search(self.traces, self.family, self.settings)
        for sigma in _FILTERS:
            if not search.takes(replace(self.family, smoothing=sigma)):
                break
        self.family = search.family
        self.traces = search.traces

    def search(self, steps: tuple[float, ...], given: Family | None) -> None:
        """Over the kernel's numbers, or over its length alone and near a `given` one's."""

        def prior(family: Family) -> float:
            ratio = family.psf.widths[0] / (given or family).psf.widths[0]
            return 0.0 if 1 / _TRUSTED < ratio < _TRUSTED else math.inf

        search = Search(self.traces, self.family, self.settings)
        for step in steps:
            search.descend(step, given is None, prior)
        self.family = search.family
        self.traces = search.traces

    def fit_constants(self) -> None:
        self.family, self.traces = trace_driver.fit_constants(
            self.traces, self.family, self.settings
        )
        self.estimate_noise()

    def estimate_section(self, neighbours: list[np.ndarray]) -> None:
        """Whether neighbouring traces are alike, and what they leave once they are pooled."""
        settings = self.settings
        if len(neighbours[0]) < horizons.FEWEST:
            return
        runs = [trace_driver.start(run, np.zeros(1), settings) for run in neighbours]
        for run in runs:
            for_each(lambda trace: trace_driver.settle(trace, settings, 1), run)
        if not horizons.is_section(runs):
            return
        common = float(np.median([horizons.common_noise(run) for run in runs]))
        probes = [
            trace
            for run in runs
            for trace in horizons.pooled(run, common)[horizons.BESIDE : -horizons.BESIDE]
        ]
        for trace in probes:
            trace_driver.fit(trace, settings.with_psf_error(_SECTION_PSF_ERROR), 3)
        least = min(self.known.psf_error, _SECTION_PSF_ERROR)
        psf_error = max(spike_fit.psf_error_of(probes, _SECTION_PSF_ERROR), least)
        self.update(is_section=True, common_noise=common, section_psf_error=psf_error)

    def refit_wavelet(self) -> None:
        self.restart(_wavelet(wavelets.refitted(self.traces, self.family.psf)))


def _wavelet(psf: Psf) -> Family:
    return Family("wavelet", 1, (1.0,), psf)


def _centred(frames: np.ndarray) -> np.ndarray:
    """With 0 for what is missing."""
    values = np.ma.masked_invalid(frames.astype(np.float64))
    return np.ma.filled(values - values.mean(1, keepdims=True), 0)


def first_guess(family: Family, frames: np.ndarray) -> Family:
    """Numbers to start from, for a kernel that was given by its name alone."""
    if family.name == "calcium":
        decay = constants.decay_of(frames)
        return replace(family, values=(constants.usual_rise(decay), decay))
    if family.name == "gaussian":
        return replace(family, values=(2.0,))
    length = min(frames.shape[-1], 256)
    frequencies, power = scipy.signal.welch(_centred(frames), nperseg=length, detrend="linear")
    # Without its floor of noise, a Ricker's power has its mean at 1.06 times its peak frequency.
    power = (power.sum(0) - np.median(power.sum(0))).clip(0) + 1e-300
    frequency = np.clip(power @ frequencies / power.sum() / 1.06, 0.005, 0.4)
    return replace(family, values=(float(frequency),))


def _is_off_centre(family: Family) -> bool:
    if family.measured is None or family.measured.origin[0] < len(family.measured.taps) / 4:
        return False
    return bool(family.psf.envelope[round(family.psf.origin[0])] < 0.1 * family.psf.peak)


def _first_facts(family: Family, frames: np.ndarray, options: Options) -> tuple[Traces, list[str]]:
    """What shows without a fit: which way events point, and where waves are clipped."""
    if family.is_wave:
        rails = clipping.rails_of(frames)
        warnings = [diagnostics.CLIPPED] * bool(rails)
        warnings += [diagnostics.OFF_CENTRE] * _is_off_centre(family)
        return Traces(psf_error=_MOST_PSF_ERROR, rails=rails), warnings
    is_bell = family.name == "gaussian" or bool(family.values and not family.psf.is_causal)
    known = Traces(psf_error=_MOST_PSF_ERROR / 2) if is_bell else Traces()
    point_down = skewness.point_down(frames, 2) if is_bell else constants.point_down(frames)
    if options.nonneg is False or not point_down:
        return known, []
    if is_bell or options.nonneg:
        return known, [diagnostics.DIPS]
    return replace(known, sign=-1.0), [diagnostics.DOWNWARD]


def _estimate_wavelet(sample: Sample, options: Options, known: Traces) -> Calibrator:
    if sample.frames.shape[1] < _SHORTEST or not _centred(sample.frames).any():
        raise ValueError(
            f"a wavelet is estimated from traces that vary, of {_SHORTEST} samples or more: check "
            "the axes (--axes), or give the kernel's numbers, as in ricker:0.1"
        )
    calibrators = [
        Calibrator(sample, _wavelet(psf), options, known)
        for psf in wavelets.guesses(_centred(sample.frames))
    ]
    for calibrator in calibrators:
        calibrator.refit_wavelet()
    judge = min(calibrators, key=lambda each: sum(trace.deviation for trace in each.traces))
    best = min(calibrators, key=lambda each: each.cost_beside(judge.traces, judge.settings))
    for _ in range(_WAVELET_ROUNDS):
        best.estimate_noise()
        best.refit_wavelet()
    return best


def _is_dense(calibrator: Calibrator) -> bool:
    """Whether the layers rather than the template have shaped the wavelet."""
    energy = np.cumsum(calibrator.family.psf.pixels**2)
    is_long = (
        np.ptp(np.searchsorted(energy / energy[-1], [0.02, 0.98])) > len(calibrator.traces[0]) / 3
    )
    is_poor = calibrator.known.psf_error > diagnostics.POOR_TEMPLATE and calibrator.leaves(
        _UNEXPLAINED
    )
    return bool(not calibrator.events or is_long or is_poor)


def _splits_peaks(calibrator: Calibrator) -> bool:
    """Whether the sources of a bell far outnumber the peaks that the traces show."""
    models = np.concatenate([trace.model.ravel() for trace in calibrator.traces])
    if not np.sum(models**3) > 0.8 * np.sum(np.abs(models) ** 3):  # a wave swings both ways
        return False
    peaks = 0
    for trace in calibrator.traces:
        least = trace.fine_variance**0.5
        peaks += len(scipy.signal.find_peaks(trace.model[0, 0], prominence=3 * least)[0])
    return calibrator.events >= _SPLIT * peaks + 2


def _better_than_kept(calibrator: Calibrator) -> Family | None:
    search = Search(calibrator.traces, calibrator.family, calibrator.settings)
    start = search.cost
    search.descend(_OFF, False)
    return search.family if start - search.cost > _GAIN_AN_EVENT * (search.events + 3) else None


def calibrate(
    family: Family, sample: Sample, neighbours: list[np.ndarray], options: Options, count: int
) -> Calibration:
    """`neighbours` are runs of consecutive traces, and `count` is that of the run's traces."""
    frames = np.stack([without_dropouts(own.astype(np.float64)) for own in sample.frames])
    known, warnings = _first_facts(family, frames, options)
    is_blind = not family.values
    is_free = bool(options.fit_kernel) or is_blind
    if known.rails and is_free:
        sample = sample._replace(frames=clipping.without_clipped_echoes(frames, known.rails))
        frames = sample.frames
    if family.name == "wavelet":
        calibrator = _estimate_wavelet(sample, options, known)
        if _is_dense(calibrator):
            even = _wavelet(wavelets.of_zero_phase(_centred(sample.frames)))
            calibrator = Calibrator(sample, even, options, known)
            warnings.append(diagnostics.NO_CLEAR_ECHO)
        if wavelets.is_one_sample(calibrator.family.psf):
            warnings.append(diagnostics.LONE_SAMPLES)
    else:
        given = first_guess(family, known.sign * frames) if is_blind else family
        calibrator = Calibrator(sample, given, options, known)
        if is_free and family.name == "calcium":
            calibrator.fit_constants()
        elif is_free or (options.fit_kernel is None and family.name == "gaussian"):
            for steps in _STEPS:
                calibrator.estimate_noise()
                if steps is _STEPS[-1]:
                    calibrator.estimate_filter()
                calibrator.search(steps, None if is_free else given)
                calibrator.restart(calibrator.family)
        else:
            calibrator.estimate_noise()
            calibrator.estimate_filter()
            if better := _better_than_kept(calibrator):
                warnings.append(diagnostics.kept_kernel_is_off(given, better))
    if not calibrator.family.psf.is_causal:
        for _ in range(2):
            calibrator.estimate_noise()
        calibrator.estimate_smoothing()
    if is_blind and not calibrator.events and not warnings:
        warnings.append(diagnostics.nothing_to_learn_from(calibrator.family))
    is_off = calibrator.known.psf_error > diagnostics.POOR_TEMPLATE
    if is_off and family.name != "calcium" and not warnings:
        warnings.append(diagnostics.template_is_off(calibrator.family, calibrator.known.psf_error))
    if not family.is_wave:
        warnings += diagnostics.of_ripples(frames, calibrator.family.psf)
    if not calibrator.family.psf.is_causal and _splits_peaks(calibrator):
        warnings.append(diagnostics.SPLIT_PEAKS)
    warnings = diagnostics.of_level(calibrator.traces, calibrator.settings) or warnings
    if options.fit_kernel is not False and calibrator.family.psf.is_causal:
        calibrator.update(knee=calcium.knee_of(calibrator.traces))
        warnings += [diagnostics.COOPERATIVE] * (calibrator.known.knee < math.inf)
    if is_free and family.name == "calcium" and count > 1:
        calibrator.update(do_cells_differ=True)
    if not calibrator.family.psf.is_positive:
        calibrator.estimate_section(neighbours)
    return Calibration(calibrator.family, calibrator.settings.instrument, tuple(warnings))
