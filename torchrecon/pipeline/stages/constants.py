"""A search over the numbers of a trace's kernel, for the least χ² plus prices."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from torchrecon.pipeline.families import Family
from torchrecon.pipeline.instrument import Settings
from torchrecon.pipeline.pulse import Pulse
from torchrecon.pipeline.stages import background, trains
from torchrecon.pipeline.trace import Trace

# Cheap sources would patch up a kernel that is too short, so here they cost this many times more.
_STRICTNESS = 1.5
# A burst looks like a slow rise, and a slow onset like a late and fast one. So each event also
# pays this χ² for a rise that is e times off the share of the decay that indicators usually have.
USUAL_RISE, _ODD_RISE = 0.125, 12.0
# What a move must gain, since the fit itself is a little erratic.
_LEAST_GAIN, _MOST_TRIALS = 4.0, 40


class Search:
    """Holds the best kernel so far, and the traces as it fits them, all under one noise."""

    def __init__(self, traces: Sequence[Trace], family: Family, settings: Settings) -> None:
        self.traces, self.family, self.settings = list(traces), family, settings
        self.prices = [trains.prices_of(trace, settings).times(_STRICTNESS) for trace in traces]
        self.events = sum(len(trace.train) for trace in traces)
        self.cost, self.traces = self._trial(family)
        self.trials = 0

    def _trial(self, family: Family) -> tuple[float, list[Trace]]:
        fitted, cost = [replace(trace) for trace in self.traces], 0.0
        for trace, prices in zip(fitted, self.prices, strict=True):
            height = trace.pulse.psf.peak / family.psf.peak
            trace.adopt(trace.train * [1, height], Pulse(family.psf, trace.pulse.whitener))
            for may_change in (False, True):
                trains.fit_train(trace, prices, may_change)
                background.fit_background(trace, self.settings)
            trains.fit_train(trace, prices)
            cost += trains.cost_of(trace, prices)
        if family.name == "calcium":
            oddity = math.log(max(family.values[0], 0.2) / (USUAL_RISE * family.values[1]))
            cost += _ODD_RISE * self.events * math.log1p(oddity**2)
        return cost, fitted

    def descend(
        self, step: float, is_free: bool, prior: Callable[[Family], float] = lambda _: 0.0
    ) -> None:
        """By steps in the logarithm of the kernel's length and, if free, of its first number."""
        count = len(self.family.values)
        for way in [np.ones(count), np.eye(count)[0]][: 1 + (is_free and count > 1)]:
            start = self.family
            for sign in (1, -1):
                while self.trials < _MOST_TRIALS and self._moves(sign * step * way, prior):
                    pass
                if self.family is not start:
                    break

    def _moves(self, logs: np.ndarray, prior: Callable[[Family], float]) -> bool:
        moved = self.family.scaled(np.exp(logs))
        is_long = moved.psf.widths[0] > len(self.traces[0]) / 4
        if not self.events or moved.is_too_narrow or is_long or prior(moved) == math.inf:
            return False
        self.trials += 1
        cost, traces = self._trial(moved)
        if cost + prior(moved) > self.cost + prior(self.family) - _LEAST_GAIN:
            return False
        self.family, self.cost, self.traces = moved, cost, traces
        return True
