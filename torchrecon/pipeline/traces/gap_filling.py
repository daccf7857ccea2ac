"""A horizon that fades for some traces is still there, if the whole gap shows it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from torchrecon.pipeline.traces.compiled.columns import AMPLITUDE
from torchrecon.pipeline.traces.trace import Trace
from torchrecon.pipeline.traces.whitening import scores_of, whitened

# In traces: the shortest piece that counts, and the end of one that shows its dip.
_SHORTEST = 4
_DIP = 16
# In periods: how far a horizon moves from a trace to the next, and off its dip across a gap.
_STEP = 0.25
_LEEWAY = 0.35
# The mean score along a gap, in deviations.
_FAINTEST = 1.5


@dataclass
class Piece:
    """Sources of one sign, in consecutive traces."""

    first: int
    sign: float
    times: list[float] = field(default_factory=list)

    @property
    def stop(self) -> int:
        return self.first + len(self.times)


def pieces_of(traces: Sequence[Trace], period: float) -> list[Piece]:
    pieces: list[Piece] = []
    open_: list[Piece] = []
    for number, trace in enumerate(traces):
        ends = np.array([(piece.times[-1], piece.sign) for piece in open_]).reshape(-1, 2)
        signs = np.sign(trace.spike_train[:, AMPLITUDE])
        continued = {}
        apart = np.abs(trace.times[:, None] - ends[:, 0]) + period * (signs[:, None] != ends[:, 1])
        near = np.argwhere(apart < _STEP * period)
        for source, end in near[np.argsort(apart[tuple(near.T)])]:
            if source not in continued and open_[end].stop == number:
                continued[source] = open_[end]
                open_[end].times.append(trace.times[source])
        new = [
            Piece(number, sign, [time])
            for source, (time, sign) in enumerate(zip(trace.times, signs, strict=True))
            if source not in continued
        ]
        open_ = [*continued.values(), *new]
        pieces += new
    return pieces


def _line(left: Piece, right: Piece, period: float) -> np.ndarray | None:
    """The times across the gap, if the two could be one horizon."""
    gap = right.first - left.stop
    ends = (left.times[-_DIP:], right.times[:_DIP])
    if left.sign != right.sign or not 0 < gap <= len(left.times) + len(right.times):
        return None
    dip = sum(end[-1] - end[0] for end in ends) / sum(len(end) - 1 for end in ends)
    rise = right.times[0] - left.times[-1]
    if min(abs(rise), abs(rise - dip * (gap + 1))) > _LEEWAY * period:
        return None
    return np.linspace(left.times[-1], right.times[0], gap + 2)[1:-1]


def horizon_gaps(traces: Sequence[Trace], period: float) -> Iterator[Piece]:
    """From the end of each piece to the nearest that goes on from it."""
    pieces = [piece for piece in pieces_of(traces, period) if len(piece.times) >= _SHORTEST]
    signals = (whitened(t, t.residual + t.model[0, 0])[0] / t.deviation for t in traces)
    scores = np.stack([scores_of(t, own) for t, own in zip(traces, signals, strict=True)])
    starts = np.array([(piece.first, piece.times[0]) for piece in pieces]).reshape(-1, 2)
    for left in pieces:
        gaps, rises = (starts - (left.stop, left.times[-1])).T
        for other in np.flatnonzero((gaps > 0) & (np.abs(rises) < period * (1 + _STEP * gaps))):
            if (times := _line(left, pieces[other], period)) is not None:
                at = np.rint(times).astype(int).clip(0, scores.shape[1] - 1)
                if left.sign * scores[left.stop + np.arange(len(at)), at].mean() > _FAINTEST:
                    yield Piece(left.stop, left.sign, times.tolist())
                break


def add_source(trace: Trace, time: float, sign: float, period: float) -> bool:
    """A faint one, for a fit to start from. Returns False if the trace has one there already."""
    if (
        (np.abs(trace.times - time) < _LEEWAY * period)
        & (sign * trace.spike_train[:, AMPLITUDE] > 0)
    ).any():
        return False
    template = trace.template
    source = (time + template.lead) * template.phases, sign * trace.deviation / template.norm
    trace.adopt(np.vstack([trace.spike_train, source]))
    trace.inserted = (*trace.inserted, time)
    return True


def is_inserted(trace: Trace, period: float) -> np.ndarray:
    """Which of its sources `add_source` began."""
    apart = np.abs(trace.times[:, None] - np.array(trace.inserted))
    is_near = (apart == apart.min(0, initial=np.inf)) & (apart < _LEEWAY * period)
    return is_near.any(1)
