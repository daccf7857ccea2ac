"""Fitting a trace's sources, and deciding how many there are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrecon.pipeline.common.filters import largest
from torchrecon.pipeline.model.instrument import Settings, Traces
from torchrecon.pipeline.model.sources import SOURCE
from torchrecon.pipeline.traces.compiled import overlaps, selection
from torchrecon.pipeline.traces.compiled.group_fit import LARGEST, Setting
from torchrecon.pipeline.traces.trace import Trace
from torchrecon.pipeline.traces.whitening import scores_of, whitened

# A peak is worth a fit from this share of its price.
_CANDIDATE = 0.6
# A count that changes by less than this share is steady.
_STEADY = 0.015
# The least share of a pulse's energy that must fall on usable samples.
_VISIBLE = 0.05
# The share of the price near a source that is clear: so many times the threshold.
_COMPANION, _CLEAR = 0.55, 1.6
# The share of its loudness that a source has where its tail is cut off.
_IN_THE_TAIL = 0.1
# The doubt of an echo that is clipped, which the receiver has bent in other ways too.
_OVERDRIVEN = 0.5
# The score that chance leaves near a source, and the doubt over what is left beyond that.
_CHANCE, _MARGIN = 2.5, 4.5


class Prices(NamedTuple):
    """The χ² that a source must explain."""

    at: np.ndarray  # (positive or negative, samples)
    doubt: float  # beyond that, the square of this share of its own significance

    def times(self, factor: float) -> "Prices":
        return self._replace(at=factor * self.at)


def loudness(trace: Trace) -> np.ndarray:
    """At each sample, about the significance of the strongest source whose pulse covers it."""
    pulse, light = (
        trace.pulse,
        ((trace.data - trace.background) * trace.valid + trace.model * (1 - trace.valid))[0, 0],
    )
    shape = pulse.shapes[0]
    share = np.cumsum(shape**2) / (shape @ shape)
    first, last = np.searchsorted(share, [0.002, 0.998])
    peak = int(np.abs(shape).argmax())
    size = np.abs(light) * float(pulse.norm / (np.abs(shape[peak]) * trace.deviation))
    if not pulse.psf.is_positive:
        return largest(size, max(last, peak) - peak, peak - min(first, peak))
    near = largest(size, 0, max(peak - pulse.before, 0) + 1)
    return np.maximum(near, _IN_THE_TAIL * largest(size, len(shape), 0))


def _is_in_a_burst(trace: Trace, settings: Settings) -> np.ndarray:
    """The samples near a clear source. Chance has few tries there, and events come in groups."""
    pulse, marks = trace.pulse, np.zeros(len(trace), np.uint8)
    is_clear = trace.train[:, 1] * pulse.norm > _CLEAR * settings.threshold * trace.deviation
    marks[trace.samples[is_clear]] = 1
    return largest(marks, reach := pulse.spans[1] // pulse.phases, reach) > 0


def _is_overdriven(trace: Trace, loud: np.ndarray) -> np.ndarray:
    return loud >= 0.999 * loud[trace.clipped].min()


def prices_of(trace: Trace, settings: Settings) -> Prices:
    """The threshold over the local noise, plus what a wrong kernel would leave of a neighbour."""
    noise = settings.threshold**2 * trace.clutter[0, 0]
    if trace.is_active and len(trace.train):
        np.multiply(noise, _COMPANION, noise, where=_is_in_a_burst(trace, settings))
    doubt = settings.instrument.traces.doubt
    loud = loudness(trace)
    both = np.empty((2, len(trace)), np.float32)
    np.multiply(trace.discount, noise + (doubt * loud) ** 2, both)
    if len(trace.clipped):
        np.maximum(both, _is_overdriven(trace, loud) * (_OVERDRIVEN * loud) ** 2, out=both)
    if settings.nonneg:
        both[1] = np.inf
    return Prices(both, doubt)


def _setting(trace: Trace, prices: Prices) -> tuple[Setting, selection.Room]:
    pulse = trace.pulse
    white, usable = whitened(trace, trace.residual / trace.deviation)
    of, cells = pulse.overlaps(usable), np.empty((2, pulse.cells(len(trace))))
    overlaps.spread_prices(of, *prices.at, pulse.lead, _VISIBLE, cells)
    stride, reach, coupling = pulse.spans
    normal, factor = np.zeros((2, 2 * LARGEST + 3, 2 * LARGEST + 3))
    wariness, held = (prices.doubt * pulse.norm) ** 2, np.zeros((LARGEST, 2))
    at = Setting(of, pulse.pulls(white), cells, wariness, stride, held, normal, factor)
    candidates = np.zeros((selection.CANDIDATES, 2 * LARGEST + 3))
    return at, selection.Room(reach, coupling, np.zeros((4, LARGEST, 2)), candidates)


def fit_train(
    trace: Trace, prices: Prices, may_change: bool = True, least_peaks: float = 0
) -> bool:
    """One sweep, if there are enough peaks to try. Returns whether the count changed notably."""
    at, room = _setting(trace, prices)
    before = len(trace.train)
    train = trace.train / [1, trace.deviation]
    if may_change:
        peaks = selection.add_peaks(at, room, _CANDIDATE)
        if len(peaks) < least_peaks:
            return False
        train = np.concatenate([train, peaks])
    line = np.zeros((2 * len(train) + 2 * LARGEST, 2))
    line[len(line) - len(train) :] = train[np.argsort(train[:, 0])]
    count = selection.sweep(at, room, line, len(train), may_change)
    trace.adopt(line[:count] * [1, trace.deviation])
    return abs(count - before) > _STEADY * count


def chance_count(trace: Trace, level: float) -> float:
    """How often the noise's score rises through a level, by Rice's formula."""
    roughness = 2 * (1 - trace.pulse.likeness[trace.pulse.phases])
    return float(len(trace) * np.sqrt(roughness) / (2 * np.pi) * np.exp(-(level**2) / 2))


def cost_of(trace: Trace, prices: Prices) -> float:
    """χ² plus prices, both over the local noise."""
    white = whitened(trace, trace.residual / trace.deviation)[0]
    at, clutter = trace.samples, trace.clutter[0, 0]
    paid = np.where(trace.train[:, 1] > 0, *prices.at[:, at])
    paid += (prices.doubt * trace.train[:, 1] * trace.pulse.norm / trace.deviation) ** 2
    return float((white * white / clutter).sum() + (paid / clutter[at]).sum())


def doubt_of(traces: Sequence[Trace], most: float) -> float:
    """What the better fitted of the strong sources leave beyond the noise, over their size.

    A wrong kernel leaves something of every source, and faint neighbours only of some.
    """
    sizes, leftovers = [], []
    for trace in traces:
        pulse = trace.pulse
        scores = np.abs(scores_of(trace, whitened(trace, trace.residual / trace.deviation)[0]))
        nearby = largest(scores, reach := pulse.spans[2] // pulse.phases, reach)
        leftovers.append(nearby[trace.samples])
        sizes.append(np.abs(trace.train[:, 1]) * pulse.norm / trace.deviation)
    size, leftover = np.concatenate(sizes), np.concatenate(leftovers)
    if len(size) == 0:
        return Traces.doubt
    is_strong = size >= np.quantile(size, 0.7)
    excess = np.sqrt((leftover**2 - _CHANCE**2).clip(0)) / size
    return float(np.clip(_MARGIN * np.quantile(excess[is_strong], 0.25), Traces.doubt, most))


def tabulate(trace: Trace, settings: Settings) -> None:
    """Turn the train into the scene's sources, with their errors."""
    at, room = _setting(trace, Prices(np.zeros((2, 1), np.float32), 0.0))  # errors know no price
    train, pulse = trace.train / [1, trace.deviation], trace.pulse
    measures, sources = np.empty((len(train), 3)), np.zeros(len(train), SOURCE)
    selection.assess(at, room, train, measures)
    sources["place"][:, 2], sources["amplitude"] = pulse.exact(trace.train)
    unrest = np.sqrt(trace.clutter[trace.nearest(sources["place"])])
    sources["place_error"][:, 2] = unrest * measures[:, 0] / pulse.phases
    sources["amplitude_error"] = unrest * measures[:, 1] * trace.deviation
    if len(trace.clipped):
        is_clipped = _is_overdriven(trace, loudness(trace))[trace.samples]
        sources["amplitude_error"] += is_clipped * _OVERDRIVEN / 2 * np.abs(sources["amplitude"])
    sources["significance"] = np.abs(train[:, 1]) * measures[:, 2] / unrest
    sources["shape"][:, 0] = np.log(pulse.psf.widths[0] / settings.psf.widths[0])
    trace.sources = sources
