"""The step of split Bregman that fits the data."""

from typing import NamedTuple

from torch import Tensor

from torchrecon.operators.normal_equations import MOST_STEPS, NormalEquations
from torchrecon.ops import batch
from torchrecon.solvers.data_split import DataSplit

_RELAXATION = 1.85
# The weight μ of the data's split lies between this times ρ/‖K‖² and a sample's typical weight.
_BALANCE = 0.35


class Fit(NamedTuple):
    scene: Tensor
    error: Tensor  # K·scene − target
    u: Tensor | None  # less the target too; None if every sample counts alike


class DataStep:
    """It solves (μKᴴK + ρDᴴD)·scene = μKᴴ(u − c) + ρ·prior, and then updates u, for one ρ.

    With v = u + c + 1.85·(K·scene − u), the update is u ← (w·target + μv)/(w + μ) for a weight w.
    The Bregman variable c needs no memory, since μc = w·(u − target).
    """

    def __init__(self, data: DataSplit, equations: NormalEquations, rho: Tensor) -> None:
        self.data, self.equations, self.rho = data, equations, rho
        if data.weights is None:
            self.fit = equations.at(rho)
            self.pull = self.fit.pull(data.target)
            return
        # The less K loses, the nearer μ is to ρ. With μ equal to every weight, u − c is the target,
        # and the step is that of no split.
        lowest = (_BALANCE * rho / data.norm**2).minimum(data.most)
        mu = lowest * (data.typical / lowest).clamp(min=1) ** ((1 - equations.conditioning) / 2)
        mu = data.most.where(data.is_even, mu)
        self.fit = equations.at(rho / mu)
        ratio = data.weights / batch.per_problem(mu, data.weights)
        self.of_u, self.of_error = 1 - ratio, _RELAXATION / (1 + ratio)

    def is_for(self, data: DataSplit, equations: NormalEquations, rho: Tensor) -> bool:
        return data is self.data and equations is self.equations and rho is self.rho

    def __call__(
        self, u: Tensor | None, prior: Tensor, guess: Tensor, steps: int = MOST_STEPS
    ) -> Fit:
        """Where the equations take conjugate gradients, those make so many steps from the guess."""
        target, is_saturated = self.data.target, self.data.is_saturated
        if u is None:
            scene, image = self.fit(self.pull, prior, guess, steps)
            return Fit(scene, image - target, None)
        if is_saturated is None:
            scene, error = self._fitted(target.addcmul(self.of_u, u), prior, guess, steps)
            return Fit(scene, error, u.lerp(error, self.of_error.to(u)))
        # Above a saturated sample its weight is 0, so this much of w/μ does not apply.
        lifted = (1 - self.of_u) * is_saturated
        surplus = lifted * u.relu()
        scene, error = self._fitted(target.addcmul(self.of_u, u) + surplus, prior, guess, steps)
        u = u.lerp(error, self.of_error) - surplus * self.of_error / _RELAXATION
        return Fit(scene, error, u + lifted * u.relu())

    def _fitted(
        self, aim: Tensor, prior: Tensor, guess: Tensor, steps: int
    ) -> tuple[Tensor, Tensor]:
        aim = self.fit.pull(aim)
        scene, image = self.fit(aim, prior, guess, steps)
        return scene, image - self.data.target
