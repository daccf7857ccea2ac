"""A search over the length of a trace's kernel, for the least χ² plus penalties."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from torchrecon.pipeline.common import background
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.traces import spike_fit
from torchrecon.pipeline.traces.template import Template
from torchrecon.pipeline.traces.trace import Trace

# Cheap sources would patch up a kernel that is too short, so here they cost this many times more.
_STRICTNESS = 1.5
# What a move must gain, since the fit itself is a little erratic.
_LEAST_GAIN = 4.0

_MOST_TRIALS = 40


class Search:
    """Holds the best kernel so far, and the traces as it fits them, all under one noise."""

    def __init__(self, traces: Sequence[Trace], family: Family, settings: Settings) -> None:
        self.traces = list(traces)
        self.family = family
        self.settings = settings
        self.penalties = [
            spike_fit.penalties_of(trace, settings).times(_STRICTNESS) for trace in traces
        ]
        self.cost, self.traces = self._trial(family)
        self.trials = 0

    @property
    def events(self) -> int:
        return sum(len(trace.spike_train) for trace in self.traces)

    def _trial(self, family: Family) -> tuple[float, list[Trace]]:
        fitted = [replace(trace) for trace in self.traces]
        cost = 0.0
        for trace, penalties in zip(fitted, self.penalties, strict=True):
            height = trace.template.psf.peak / family.psf.peak
            trace.adopt(
                trace.spike_train * [1, height], Template(family.psf, trace.template.whitener)
            )
            for may_change in (False, True):
                spike_fit.fit_spike_train(trace, penalties, may_change)
                background.fit_background(trace, self.settings)
            spike_fit.fit_spike_train(trace, penalties)
            cost += spike_fit.cost_of(trace, penalties)
        return cost, fitted

    def descend(self, step: float, prior: Callable[[Family], float] = lambda _: 0.0) -> None:
        """By steps in the logarithm of the kernel's length."""
        start = self.family
        for sign in (1, -1):
            while self.takes(self.family.scaled(math.exp(sign * step)), prior):
                pass
            if self.family is not start:
                break

    def takes(self, moved: Family, prior: Callable[[Family], float] = lambda _: 0.0) -> bool:
        """Adopt a kernel if it is better."""
        is_absurd = moved.is_too_narrow or moved.psf.widths[0] > len(self.traces[0]) / 4
        if self.trials == _MOST_TRIALS or not self.events or is_absurd or prior(moved) == math.inf:
            return False
        self.trials += 1
        cost, traces = self._trial(moved)
        if cost + prior(moved) > self.cost + prior(self.family) - _LEAST_GAIN:
            return False
        self.family = moved
        self.cost = cost
        self.traces = traces
        return True
