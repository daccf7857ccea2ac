"""Following horizons through a section. A trace's result depends only on its near neighbours."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.traces import horizons, spike_fit
from torchrecon.pipeline.traces.compiled.columns import AMPLITUDE
from torchrecon.pipeline.traces.trace import Trace

# The side of the neighbour whose sources a trace tries, in each pass.
_SIDES = (-1, 1) * 3
# The traces on each side that bear on a result.
REACH = horizons.REACH + len(_SIDES) + 1
# The share of its penalty that a source pays where a neighbour has one.
_FOLLOWING = 0.3
_TIE = 0.1


def _discount(trace: Trace, neighbours: Sequence[Trace]) -> np.ndarray:
    """The share of its penalty that a source pays, by its sign and its sample."""
    shares = np.ones((2, len(trace)))
    for other in neighbours:
        shares[(other.spike_train[:, AMPLITUDE] < 0).astype(int), other.samples] = _FOLLOWING
    return ndimage.minimum_filter1d(shares, 2 * max(round(trace.template.psf.widths[0]), 1) + 1)


def _followed(section: Sequence[Trace], number: int, side: int, settings: Settings) -> Trace:
    """The better of a fit from the trace's own sources, and one from its neighbour's."""
    beside = [section[k] for k in (number + side, number - side) if 0 <= k < len(section)]
    own = replace(section[number], discount=_discount(section[number], beside))
    heir = replace(own)
    heir.adopt(beside[0].spike_train * [1, beside[0].unit / own.unit])
    penalties = spike_fit.penalties_of(own, settings)
    for each in own, heir:
        spike_fit.fit_spike_train(each, penalties)
    # The two often tie, and rounding must not choose.
    is_better = spike_fit.cost_of(heir, penalties) < spike_fit.cost_of(own, penalties) - _TIE
    return heir if is_better else own


def follow_horizons(traces: Sequence[Trace], settings: Settings) -> list[Trace]:
    """Fit what each trace shares with its neighbours."""
    known = settings.instrument.traces
    section = horizons.pooled(traces, known.common_noise)
    settings = settings.with_psf_error(known.section_psf_error)
    for trace in section:
        spike_fit.fit_spike_train(trace, spike_fit.penalties_of(trace, settings))
    for side in _SIDES:
        section = [_followed(section, k, side, settings) for k in range(len(section))]
    return section
