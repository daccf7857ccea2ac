"""What is known about a problem. Defaults, continuation and support refinement go by it."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchrecon._checks import broadcasts_to
from torchrecon._records import replace
from torchrecon.noise import NoiseModel
from torchrecon.operators import Operator, Structure
from torchrecon.operators.check import check_adjoint_once
from torchrecon.operators.noise import shown_noise
from torchrecon.ops import batch
from torchrecon.terms import Penalty

# A number, or a tensor with one value a problem. None means chosen from the data.
Setting = float | Tensor | None
# A standard deviation, or a model of the variance.
Noise = Setting | NoiseModel

L1 = Penalty()


class Searches(NamedTuple):
    """What is remembered of the searches over supports that have failed.

    The arrays have one value a problem, in a flat order. Work is in iterations' worth.
    """

    spent: np.ndarray  # all their work
    need: np.ndarray  # the least with which another is worth starting
    ran_out: np.ndarray  # whether the last one did
    start: Tensor  # the iterate that it started from


@dataclass(frozen=True)
class Problem:
    """y ≈ Ax for a batch. The peak and the noise have one value a problem."""

    operator: Operator
    structure: Structure
    penalty: Penalty
    nonneg: bool
    y: Tensor
    correlation: Tensor  # Aᴴy, which is like the unknown
    peak: Tensor  # its dual norm: the λ from which x = 0
    noise: Tensor  # the deviation that is allowed for
    is_noise_known: Tensor  # where it is not, none is allowed for until it has been found
    is_noise_sought: Tensor  # whether the one costly search for it is over
    is_refined: Tensor  # whether a fit on few cells has explained it
    is_noise_given: bool = False
    searches: Searches | None = None  # None until one has failed
    warnings: tuple[str, ...] = ()  # those given of the operator

    @classmethod
    def of(
        cls, operator: Operator, y: Tensor, penalty: Penalty | None = None, nonneg: bool = False
    ) -> Self:
        """With nothing known of the noise."""
        penalty = penalty or L1
        correlation = operator.adjoint(y)
        faults = check_adjoint_once(operator, correlation)
        peak = penalty.dual_norm(correlation, operator.ndim + penalty.extra_axes)
        no = torch.zeros_like(peak, dtype=torch.bool)
        zero = torch.zeros_like(peak)
        return cls(
            operator=operator,
            structure=operator.known_structure(),
            penalty=penalty,
            nonneg=nonneg,
            y=y,
            correlation=correlation,
            peak=peak,
            noise=zero,
            is_noise_known=no,
            is_noise_sought=no,
            is_refined=no,
            warnings=faults,
        )

    def with_noise(self, given: Noise) -> Self:
        """With the noise that was given, or else with what shows in y itself."""
        if given is None:
            level = shown_noise(self.structure, self.y)
            level = level.mean(-1) if self.penalty.extra_axes else level
            noise = each_problem(level, self.peak, "noise")
            is_known = level > 0
        else:
            deviation = self.deviation_of(given) if isinstance(given, NoiseModel) else given
            noise = each_problem(deviation, self.peak, "noise")
            is_known = torch.ones_like(self.is_noise_known)
        return replace(
            self,
            noise=noise,
            is_noise_given=given is not None,
            is_noise_known=is_known,
            is_noise_sought=is_known,
        )

    def deviation_of(self, model: NoiseModel) -> Tensor:
        """The root mean square of such noise in each problem's data."""
        signal = self.taken * (self.y.abs() if self.y.is_complex() else self.y)
        mean = batch.ratio(
            *[batch.flatten(v, self.data_ndim).sum(-1) for v in (signal, self.taken)]
        )
        gain, floor = (each_problem(v, self.peak, "noise") for v in (model.gain, model.floor))
        variance = gain * mean + floor
        return variance.where(variance > 0, 1).sqrt() * (variance > 0)

    def having_found(self, noise: Tensor, where: Tensor) -> Self:
        """With this noise for some problems, unless it was given."""
        if self.is_noise_given:
            return self
        return replace(
            self,
            noise=torch.where(where, noise, self.noise),
            is_noise_known=self.is_noise_known | where,
            is_noise_sought=self.is_noise_sought | where,
        )

    def where(self, condition: Tensor, other: Self) -> Self:
        """This for the problems that meet the condition, and the other for the rest.

        The searches are kept whole: they change only for the problems that were searched.
        """
        return replace(
            self,
            noise=self.noise.where(condition, other.noise),
            is_noise_known=self.is_noise_known.where(condition, other.is_noise_known),
            is_noise_sought=self.is_noise_sought.where(condition, other.is_noise_sought),
            is_refined=self.is_refined.where(condition, other.is_refined),
        )

    @property
    def ndim(self) -> int:
        """The axes of one problem's unknown."""
        return self.operator.ndim + self.penalty.extra_axes

    @property
    def data_ndim(self) -> int:
        return self.operator.out_ndim + self.penalty.extra_axes

    @property
    def unknowns(self) -> int:
        return math.prod(self.correlation.shape[self.correlation.ndim - self.operator.ndim :])

    @property
    def taken(self) -> Tensor:
        """Like y, with 1 where a sample was measured and 0 elsewhere."""
        ones = torch.ones_like(self.y.real)
        return ones if self.structure.measured is None else ones * (self.structure.measured != 0)

    @property
    def measurements(self) -> Tensor | int:
        vectors = self.y.shape[-self.data_ndim] if self.penalty.extra_axes else 1
        return vectors * self.measurements_of_a_vector

    @property
    def measurements_of_a_vector(self) -> Tensor | int:
        ndim = self.operator.out_ndim
        shape = self.y.shape[self.y.ndim - ndim :]
        if (measured := self.structure.measured) is None:
            return math.prod(shape)
        taken = (measured != 0).expand(torch.broadcast_shapes(measured.shape, shape))
        return batch.flatten(taken, ndim).sum(-1).to(self.y.real.dtype)

    @property
    def norm(self) -> Tensor:
        """‖A‖."""
        return self.operator.norm(self.correlation)

    @property
    def spike_response(self) -> tuple[Tensor, Tensor]:
        """‖a‖² for a typical column a, and κ, the squared change from one column to the next."""
        return self.operator.spike_response(self.correlation)

    @property
    def noise_norm(self) -> Tensor:
        return self.noise.detach() * self.measurements**0.5

    def chance_peak(self, noise: Tensor) -> Tensor:
        """About the dual norm of Aᴴe for white noise e of this deviation: σ‖a‖√(2 ln n) for ℓ1."""
        peak = noise * (2 * math.log(max(self.unknowns, 2)) * self.spike_response[0]).sqrt()
        if type(self.penalty) is Penalty:
            return peak
        return peak * self.penalty.dual_norm(torch.ones_like(self.correlation), self.ndim)

    def reported_noise(self) -> Tensor:
        return torch.where(self.is_noise_known, self.noise.detach(), torch.nan)

    def count_nonzero(self, x: Tensor) -> Tensor:
        return batch.flatten(x != 0, self.ndim).sum(-1)


def each_problem(value: float | Tensor, like: Tensor, name: str) -> Tensor:
    """A setting as one value a problem, with the shape, dtype and device of `like`."""
    if not isinstance(value, Tensor):
        return torch.full_like(like, value)
    while value.ndim > like.ndim and value.shape[-1] == 1:
        value = value[..., 0]
    if not broadcasts_to(value, like):
        raise ValueError(
            f"{name} of shape {tuple(value.shape)} must be one number, or one a problem: "
            f"{tuple(like.shape)}"
        )
    return value.to(like).expand_as(like)
