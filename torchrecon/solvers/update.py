"""The update that the thresholding solvers share, and the state that it works on."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchrecon.ops import batch
from torchrecon.ops.descent import descend, move
from torchrecon.solvers.momentum import ahead
from torchrecon.solvers.problem import L1, Problem
from torchrecon.solvers.state import State
from torchrecon.terms import Penalty
from torchrecon.terms.proximal import Proximal


@dataclass(frozen=True, kw_only=True)
class ThresholdState(State):
    """Adds the last iterate and each problem's step, threshold, dt and momentum."""

    problem: Problem
    previous: Tensor
    previous_residual: Tensor
    step: Tensor
    threshold: Tensor
    dt: Tensor | None
    momentum: Tensor | None = None
    age: Tensor | None = None  # FISTA's t
    excess: Tensor | None = None  # Bregman's b − y

    def extrapolated(self) -> tuple[Tensor, Tensor]:
        """z = x + momentum · (x − previous), and Az − y, which follows since A is linear."""
        if self.momentum is None:
            return self.x, self.residual
        z = ahead(self.x, self.previous, self.momentum)
        return z, ahead(self.residual, self.previous_residual, self.momentum)


T = TypeVar("T", bound=ThresholdState)


class Update(NamedTuple):
    """A gradient step, transport where there is a dt, and the proximal step of a penalty."""

    penalty: Penalty | None
    nonneg: bool
    limiter: bool

    def descend(self, z: Tensor, p: Tensor, state: ThresholdState) -> Tensor:
        """shrink(transport(z − step · p, p, dt), threshold), by the settings of the state."""
        step = state.step
        dt = state.dt
        circular = state.problem.structure.is_circular
        if self.penalty is None:
            return descend(
                z,
                p,
                step,
                state.threshold,
                dt,
                nonneg=self.nonneg,
                limiter=self.limiter,
                circular=circular,
            )
        if self.penalty.extra_axes:  # mass moves within each vector
            step = step[..., None]
            dt = None if dt is None else dt[..., None]
        return self.shrink(move(z, p, step, dt, self.limiter, circular), state.threshold)

    def shrink(self, v: Tensor, threshold: Tensor) -> Tensor:
        """The proximal step, with one threshold a problem."""
        ndim = v.ndim - threshold.ndim
        v = v.relu() if self.nonneg else v
        x = (self.penalty or L1).prox(v, batch.per_problem(threshold, v), ndim)
        if not (self.nonneg and isinstance(self.penalty, Proximal)):
            return x
        # A fresh module may give no positive value, and would then never get a gradient.
        is_dark = batch.per_problem(self.penalty.is_dark(x, ndim), x)
        return x.relu() + is_dark * (x - x.detach())
