"""A norm of Dx as a split of its own, z = D·scene."""

import torch
from torch import Tensor

from torchrecon.operators import FiniteDifference, Hessian, Operator
from torchrecon.operators.difference import CircularDifference
from torchrecon.operators.normal_equations import grid_axes
from torchrecon.operators.window import WithMargin
from torchrecon.ops import batch
from torchrecon.solvers.data_split import DataSplit
from torchrecon.solvers.problem import L1
from torchrecon.terms import Penalty


class JointDifferences:
    """Σ over the pixels of the ℓ2 norm of their differences, which joins any channels too.

    The differences are circular, so that the FFT makes DᴴD diagonal. Those that leave the scene
    are not penalised, so its borders do not join. Nor are those from the frame to the margin,
    where the data was padded with zeros.
    """

    def __init__(self, data: DataSplit, transform: CircularDifference) -> None:
        self.transform = transform
        self.gain = transform.norm(data.like)
        self.ndim = data.ndim + 1
        self.inside = transform.inside(data.term.frame.shape[-transform.ndim :], data.like)
        if not data.term.frame.is_whole:
            margin = data.frame.outside(data.like)
            apart = transform.within(margin) + transform.within(1 - margin)
            self.inside = self.inside * apart.where(
                batch.per_problem(data.term.is_padded, data.like)[..., None], 1
            )
        has_channels = data.core.known_structure().has_channels
        self.joins_channels = has_channels and data.ndim > transform.ndim

    def _squares(self, v: Tensor) -> Tensor:
        """Component by component, since torch sums along a short axis slowly."""
        axis = -self.transform.out_ndim
        parts = [v.real, v.imag] if v.is_complex() else [v]
        squares, *others = [each for part in parts for each in part.split(1, axis)]
        squares = squares * squares
        for component in others:
            squares = squares.addcmul(component, component)
        return squares.sum(-self.ndim, keepdim=True) if self.joins_channels else squares

    def excess(self, v: Tensor, threshold: Tensor) -> Tensor:
        """v − shrink(v, threshold), with one threshold a problem."""
        level = batch.per_problem(threshold, v)
        v = v * self.inside
        least = level**2 + torch.finfo(level.dtype).tiny
        return v * (level * self._squares(v).maximum(least).rsqrt())

    def sizes(self, scene: Tensor) -> Tensor:
        """The norm at each pixel."""
        return self._squares(self.inside * self.transform(scene)).sqrt()

    def value(self, scene: Tensor) -> Tensor:
        return batch.norm(self.sizes(scene), self.ndim, 1)


class AnyNorm:
    """Any penalty of any transform of x. The margin, which they do not know, has differences."""

    def __init__(self, data: DataSplit, transform: Operator, penalty: Penalty) -> None:
        self.gain = transform.norm(data.frame(data.like))
        self.penalty = penalty
        self.ndim = data.ndim - transform.ndim + transform.out_ndim
        self.transform = transform
        if not data.frame.is_whole:
            self.transform = WithMargin(transform, data.frame, data.term.frame.shape, data.like)

    def excess(self, v: Tensor, threshold: Tensor) -> Tensor:
        """v − prox(v, threshold), with one threshold a problem."""
        if not isinstance(self.transform, WithMargin):
            return v - self.penalty.prox(v, batch.per_problem(threshold, v), self.ndim)
        own, margin = self.transform.parts(v)
        own = self.penalty.prox(own, batch.per_problem(threshold, own), self.ndim)
        return v - self.transform.joined(own, L1.prox(margin, threshold[..., None], 1))

    def value(self, scene: Tensor) -> Tensor:
        z = self.transform(scene)
        if not isinstance(self.transform, WithMargin):
            return self.penalty.value(z, self.ndim)
        own, margin = self.transform.parts(z)
        return self.penalty.value(own, self.ndim) + L1.value(margin, 1)


PriorSplit = JointDifferences | AnyNorm


def prior_split(
    data: DataSplit, transform: Operator | None = None, penalty: Penalty | None = None
) -> PriorSplit:
    """By default, isotropic total variation."""
    ndim = len(grid_axes(data.core))
    if penalty is None and transform is None:
        return JointDifferences(data, CircularDifference(ndim))
    if penalty is None and type(transform) is Hessian:
        return JointDifferences(data, transform.circular)
    return AnyNorm(data, FiniteDifference(ndim) if transform is None else transform, penalty or L1)
