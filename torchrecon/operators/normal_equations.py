"""Solving (AᴴA + ρ·DᴴD)·x = b: exactly by FFT where that is possible, and else iteratively."""

import math

import torch
from torch import Tensor

from torchrecon.operators.base import Operator, Spectrum
from torchrecon.ops import batch
from torchrecon.ops.dispatch import is_traced
from torchrecon.ops.krylov import preconditioned_conjugate_gradient
from torchrecon.ops.linear import implicit_change

# Conjugate gradients end at a residual of ε to this power, or after so many steps.
_ACCURACY = 0.7
_MOST_STEPS = 300
# A probed spectrum is averaged over so many frequencies to each side.
_SMOOTHING = 2
# A seed that no user takes, since the probe must be unrelated to a random mask.
_SEED = 0x5EED5EED


def grid_axes(operator: Operator) -> tuple[int, ...]:
    """Those of the unknown, without its channels."""
    return tuple(range(operator.known_structure().has_channels - operator.ndim, 0))


@torch.no_grad()
def _probed(operator: Operator, like: Tensor, ndim: int, axes: tuple[int, ...]) -> Spectrum:
    """From the response to a signal that has every frequency at the same strength."""
    generator = torch.Generator().manual_seed(_SEED)
    noise = torch.randn(like.shape[-ndim:], generator=generator, dtype=like.dtype)
    phases = torch.fft.fftn(noise, dim=axes).sgn().to(like.device)
    probe = torch.fft.ifftn(phases, dim=axes)
    response = operator.normal(probe if like.is_complex() else probe.real)
    values = (torch.fft.fftn(response, dim=axes) * phases.conj()).real
    for axis in axes:
        shifts = range(-_SMOOTHING, _SMOOTHING + 1)
        values = torch.stack([values.roll(shift, axis) for shift in shifts]).mean(0)
    return Spectrum(values.abs(), is_exact=False)


class NormalEquations:
    """Those of an operator A and a transform D, for unknowns like a given one.

    Without a transform, D is the identity. `extra` adds that multiple of the identity to DᴴD.
    """

    def __init__(
        self, operator: Operator, like: Tensor, transform: Operator | None = None, extra: float = 0
    ) -> None:
        self.operator = operator
        self.transform = transform
        self.extra = extra + (transform is None)
        self.axes = grid_axes(operator)
        self.is_real = not like.is_complex()
        self.shape = like.shape[self.axes[0] :]
        of_data = self._spectrum(operator, like)
        nothing = Spectrum(like.real.new_zeros(()), is_exact=True)
        of_prior = nothing if transform is None else self._spectrum(transform, like)
        self.is_exact = of_data.is_exact and of_prior.is_exact
        self.is_learned = is_traced(self.apply(like.detach(), like.real.new_ones(())))
        self.of_data = of_data.values
        self.of_prior = of_prior.values + self.extra

    def _spectrum(self, operator: Operator, like: Tensor) -> Spectrum:
        """Its values are those that the FFT of such an unknown has."""
        spectrum = operator.normal_spectrum(like)
        if spectrum is None:
            spectrum = _probed(operator, like, max(operator.ndim, self.operator.ndim), self.axes)
        values = spectrum.values.to(like.real)
        if self.is_real and values.ndim:
            values = values[..., : self.shape[-1] // 2 + 1]
        return spectrum._replace(values=values)

    def apply(self, x: Tensor, rho: Tensor) -> Tensor:
        """(AᴴA + ρ·DᴴD)·x, with one ρ a problem."""
        of_prior = self.extra * x
        if self.transform is not None:
            of_prior = of_prior + self.transform.normal(x)
        return self.operator.normal(x) + batch.per_problem(rho, x) * of_prior

    def gains(self, rho: Tensor) -> Tensor:
        """The inverse's spectrum. It is 0 at a frequency that neither A nor D sees."""
        values = self.of_data + rho.reshape(*rho.shape, *[1] * self.operator.ndim) * self.of_prior
        return batch.ratio(torch.ones_like(values), values)

    def filtered(self, x: Tensor, gains: Tensor) -> Tensor:
        return self.from_spectrum(self.to_spectrum(x) * gains)

    def to_spectrum(self, x: Tensor) -> Tensor:
        return (torch.fft.rfftn if self.is_real else torch.fft.fftn)(x, dim=self.axes)

    def from_spectrum(self, values: Tensor) -> Tensor:
        inverse = torch.fft.irfftn if self.is_real else torch.fft.ifftn
        return inverse(values, self.shape, self.axes)

    def solve(
        self, target: Tensor, rho: Tensor, guess: Tensor | None = None, steps: int = _MOST_STEPS
    ) -> Tensor:
        """x, in at most so many steps from a guess. Its gradients are the exact solution's."""
        gains = self.gains(rho)
        if self.is_exact:
            return self.filtered(target, gains)
        tol = torch.finfo(rho.dtype).eps ** _ACCURACY

        def iterated(
            values: Tensor, start: Tensor | None = None, most: int = _MOST_STEPS
        ) -> Tensor:
            maps = lambda x: self.apply(x, rho), lambda x: self.filtered(x, gains)
            return preconditioned_conjugate_gradient(
                *maps, values, start, self.operator.ndim, most, tol
            )

        with torch.no_grad():
            x = iterated(target, guess, steps).detach()
        if not (is_traced(target, rho) or self.is_learned):
            return x
        return x + implicit_change(self.apply(x, rho) - target, iterated)


class SpectralFits:
    """Many solves of exact equations at one ρ, for an x and its residual r = Ax − y to start from.

    Each also gives its misfit, by Parseval's theorem: ‖r + Ad‖² = ‖r‖² + ⟨d, 2Aᴴr + AᴴAd⟩.
    """

    def __init__(
        self, equations: NormalEquations, rho: Tensor, x: Tensor, residual: Tensor
    ) -> None:
        self.equations = equations
        self.ndim = x.ndim - rho.ndim + 1
        self.start = self._pairs(x)
        self.squares = batch.norm(residual, residual.ndim - rho.ndim) ** 2
        slope = self._pairs(equations.operator.adjoint(residual))
        gains = equations.gains(rho)[..., None]
        of_data = equations.of_data[..., None]
        self.of_correlation = gains * (of_data * self.start - slope) - self.start
        self.gains = (batch.per_problem(rho, slope) * gains).expand_as(slope).contiguous()
        weights = slope.new_full(slope.shape[-2:], 1 / math.prod(equations.shape))
        if equations.is_real:  # these stand for the negative frequencies too
            weights[1 : (equations.shape[-1] + 1) // 2] *= 2
        self.slope = 2 * weights * slope
        self.curvature = weights * of_data

    def _pairs(self, x: Tensor) -> Tensor:
        """Its spectrum as pairs of reals, which torch multiplies far faster."""
        return torch.view_as_real(self.equations.to_spectrum(x))

    def nearest(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        """x = (AᴴA + ρ·DᴴD)⁻¹(Aᴴy + ρ·prior), and ‖Ax − y‖₂."""
        move = self.of_correlation.addcmul(self.gains, self._pairs(prior))
        growth = batch.flatten(self.slope.addcmul(self.curvature, move).mul_(move), self.ndim)
        x = self.equations.from_spectrum(torch.view_as_complex(move.add_(self.start)))
        return x, (self.squares + growth.sum(-1)).relu().sqrt()
