"""The driver for traces, whose templates overlap and whose noise is rarely white."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchrecon.ops.threads import for_each
from torchrecon.pipeline.common import flags
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Fit
from torchrecon.pipeline.model.sources import Flag, add_flag, without
from torchrecon.pipeline.traces import calcium, events, grading, indicator, sections, spike_fit
from torchrecon.pipeline.traces.mute import is_muted
from torchrecon.pipeline.traces.start import begin
from torchrecon.pipeline.traces.trace import Trace

_MOST_ROUNDS = 4


def start(frames: np.ndarray, corner: np.ndarray, settings: Settings) -> list[Trace]:
    """Some traces before their first round."""
    return for_each(lambda frame: begin(frame, corner, settings), list(frames))


def rounds(trace: Trace, settings: Settings) -> Iterator[Trace]:
    """The trace after each round of its fit."""
    yield from events.until_settled(trace, settings, _MOST_ROUNDS)
    if settings.instrument.traces.do_cells_differ and len(trace.spike_train):
        (trace,) = indicator.fit_constants(
            [trace], Family("calcium", 1, trace.constants), settings
        )[1]
        events.fit(trace, settings)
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
        is_in_the_mute = is_muted(own, settings)
        trace.sources = without(own.sources, is_in_the_mute | is_faint)
        trace.adopt(own.spike_train[~is_in_the_mute], own.template)
    grading.grade(traces, settings)
    for trace in traces:
        trace.data = trace.data + trace.baseline_steps
        trace.background = trace.background + trace.baseline_steps
    return [Fit(trace, trace.sources) for trace in traces]
