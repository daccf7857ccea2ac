"""A sample of traces, and the steps that each estimate one fact about the instrument."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchrecon.ops.threads import for_each
from torchrecon.pipeline.common.sample import Sample
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Settings, Traces
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.options import Options
from torchrecon.pipeline.traces import events, horizons, indicator, spike_fit, start, whitening
from torchrecon.pipeline.traces.calibrate import wavelets
from torchrecon.pipeline.traces.kernel_search import Search
from torchrecon.pipeline.traces.trace import Trace

# A given width is corrected by at most this factor, unless a fit was asked for.
_TRUSTED = 1.6
# The model error of a wavelet or a bell at most.
MOST_PSF_ERROR = 0.5
# And in a section: where reflectors are dense, what one leaves is mostly the others.
_SECTION_PSF_ERROR = 0.25
# A background may be this much more flexible, if that gains this χ² for each length that it adds.
_SHORTER_SMOOTHING = (0.4, 0.16)
_SMOOTHING_PENALTY = 3.0
# The smoothing length of a background that drifts, over the longest.
_DRIFTING = 0.25
# The `Whitener.fill` below which a trace may have been filtered, and the widths that are tried.
_FILTERED = 0.85
_FILTERS = (0.8, 1.15, 1.6, 2.3, 3.2)


class Calibrator:
    """A sample of traces, fitted with the instrument as far as it is known."""

    def __init__(self, sample: Sample, family: Family, options: Options, known: Traces) -> None:
        self.sample = sample
        self.options = replace(options, upsample=1, threshold=None)
        self.known = known
        self.smoothing_share = _DRIFTING if known.does_drift else 1.0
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
        self.traces = [start.begin(frame, corner, settings) for frame, corner in windows]
        rounds = 1 if self.family.name == "calcium" else 2  # the Lasso gives it a start
        for_each(lambda trace: events.settle(trace, settings, rounds), self.traces)

    def estimate_noise(self) -> None:
        """Its spectrum, and what the kernel's misfit adds to it."""
        is_active = any(trace.is_active for trace in self.traces)
        psf = self.family.psf
        covariance = whitening.covariance_of(self.traces)
        self.update(whitener=whitening.whitener(*covariance, psf, is_active))
        settings = self.settings
        for trace in self.traces:
            trace.template = settings.template
            events.measure_noise(trace, settings)
        if not is_active:  # what a burst leaves is events that are still to be found
            self.estimate_psf_error()
        settings = self.settings
        if self.family.name != "calcium":
            for_each(lambda trace: events.settle(trace, settings, 1), self.traces)

    def estimate_psf_error(self) -> None:
        """From the most cautious fit. In any other, false sources would hide the misfit."""
        cautious = [replace(trace) for trace in self.traces]
        settings = self.settings.with_psf_error(MOST_PSF_ERROR)
        for_each(lambda trace: events.fit(trace, settings, 3), cautious)
        self.update(psf_error=spike_fit.psf_error_of(cautious, MOST_PSF_ERROR))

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
        """Over the kernel's length, and near a `given` one's."""

        def prior(family: Family) -> float:
            ratio = family.psf.widths[0] / (given or family).psf.widths[0]
            return 0.0 if 1 / _TRUSTED < ratio < _TRUSTED else math.inf

        search = Search(self.traces, self.family, self.settings)
        for step in steps:
            search.descend(step, prior)
        self.family = search.family
        self.traces = search.traces

    def fit_constants(self) -> None:
        self.family, self.traces = indicator.fit_constants(self.traces, self.family, self.settings)
        self.estimate_noise()

    def estimate_section(self, neighbours: list[np.ndarray]) -> None:
        """Whether neighbouring traces are alike, and what they leave once they are pooled."""
        settings = self.settings
        if len(neighbours[0]) < horizons.FEWEST:
            return
        runs = [[start.begin(frame, np.zeros(1), settings) for frame in run] for run in neighbours]
        for run in runs:
            for_each(lambda trace: events.settle(trace, settings, 1), run)
        if not horizons.is_section(runs):
            return
        common = float(np.median([horizons.common_noise(run) for run in runs]))
        probes = [
            trace
            for run in runs
            for trace in horizons.pooled(run, common)[horizons.BESIDE : -horizons.BESIDE]
        ]
        for trace in probes:
            events.fit(trace, settings.with_psf_error(_SECTION_PSF_ERROR), 3)
        least = min(self.known.psf_error, _SECTION_PSF_ERROR)
        psf_error = max(spike_fit.psf_error_of(probes, _SECTION_PSF_ERROR), least)
        self.update(is_section=True, common_noise=common, section_psf_error=psf_error)

    def refit_wavelet(self) -> None:
        self.restart(as_family(wavelets.refitted(self.traces, self.family.psf)))


def as_family(psf: Psf) -> Family:
    return Family("wavelet", 1, (1.0,), psf)
