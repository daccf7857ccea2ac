"""Solving (AᴴA + ρ·DᴴD)·x = b: exactly by FFT where that is possible, and else iteratively."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrecon.operators.base import Operator, Spectrum
from torchrecon.operators.convolution import as_convolution, kernel_spectrum
from torchrecon.operators.window import Window
from torchrecon.ops import batch
from torchrecon.ops.dispatch import is_traced
from torchrecon.ops.krylov import preconditioned_conjugate_gradient
from torchrecon.ops.linear import implicit_change

# Conjugate gradients end at a residual of ε to this power, or after so many steps.
_ACCURACY = 0.7
MOST_STEPS = 300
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
        self.transfer = None  # the spectrum of A itself, if it is a circular blur
        blur = as_convolution(operator)
        if blur is not None and blur.boundary == "circular" and max(blur.stride) == 1:
            self.transfer = kernel_spectrum(blur, like, self._fft)
            of_data = Spectrum(
                (self.transfer.conj() * self.transfer).real.contiguous(), is_exact=True
            )
        elif isinstance(operator, Window) and operator.is_whole:
            self.transfer = like.real.new_ones(())
            of_data = Spectrum(self.transfer, is_exact=True)
        else:
            of_data = self._spectrum(operator, like)
        nothing = Spectrum(like.real.new_zeros(()), is_exact=True)
        of_prior = nothing if transform is None else self._spectrum(transform, like)
        self.is_exact = of_data.is_exact and of_prior.is_exact
        self.is_learned = not self.is_exact and is_traced(
            self.apply(like.detach(), like.real.new_ones(()))
        )
        self.of_data = of_data.values
        self.of_prior = of_prior.values + self.extra
        # The least eigenvalue of AᴴA over its largest, or 0 if they are not known.
        values = batch.flatten(self.of_data.detach(), min(self.of_data.ndim, operator.ndim))
        self.conditioning = batch.ratio(*values.aminmax(dim=-1)) * of_data.is_exact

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

    @property
    def _fft(self) -> Callable[..., Tensor]:
        return torch.fft.rfftn if self.is_real else torch.fft.fftn

    def to_spectrum(self, x: Tensor) -> Tensor:
        return self._fft(x, dim=self.axes)

    def from_spectrum(self, values: Tensor) -> Tensor:
        inverse = torch.fft.irfftn if self.is_real else torch.fft.ifftn
        return inverse(values, self.shape, self.axes)

    def norm_from_spectrum(self, values: Tensor) -> Tensor:
        """Each problem's ‖x‖₂, by Parseval's theorem."""
        squares = batch.norm(values, self.operator.ndim) ** 2
        if self.is_real:  # all but these frequencies stand for their negatives too
            alone = values[..., :: max(self.shape[-1] // 2, 1) + self.shape[-1] % 2]
            squares = 2 * squares - batch.norm(alone, self.operator.ndim) ** 2
        return (squares / math.prod(self.shape)).sqrt()

    def at(self, rho: Tensor) -> "RegularisedFit":
        return RegularisedFit(self, rho)

    def solve(
        self, target: Tensor, rho: Tensor, guess: Tensor | None = None, steps: int = MOST_STEPS
    ) -> Tensor:
        """x, in at most so many steps from a guess. Its gradients are the exact solution's."""
        gains = self.gains(rho)
        if self.is_exact:
            return self.filtered(target, gains)
        ndim, tol = self.operator.ndim, torch.finfo(rho.dtype).eps ** _ACCURACY

        def iterated(values: Tensor, start: Tensor | None = None, most: int = MOST_STEPS) -> Tensor:
            maps = lambda x: self.apply(x, rho), lambda x: self.filtered(x, gains)
            return preconditioned_conjugate_gradient(*maps, values, start, ndim, most, tol)

        with torch.no_grad():
            x = iterated(target, guess, steps).detach()
        if not (is_traced(target, rho) or self.is_learned):
            return x
        return x + implicit_change(self.apply(x, rho) - target, iterated)


class RegularisedFit:
    """x = (AᴴA + ρ·DᴴD)⁻¹(Aᴴy + ρ·prior), for one ρ and any y and prior."""

    def __init__(self, equations: NormalEquations, rho: Tensor) -> None:
        self.equations, self.rho = equations, rho
        self.transfer = equations.transfer if equations.is_exact else None
        if self.transfer is not None:
            gains = equations.gains(rho)
            weight = rho.reshape(*rho.shape, *[1] * equations.operator.ndim)
            self.of_y = gains * self.transfer.conj()
            self.of_prior = (gains * weight).to(gains.dtype.to_complex())

    def pull(self, y: Tensor) -> Tensor:
        """All that a fit needs of y: its part of the spectrum of x, or else Aᴴy."""
        if self.transfer is None:
            return self.equations.operator.adjoint(y)
        return self.of_y * self.equations.to_spectrum(y)

    def spectrum(self, pull: Tensor, prior: Tensor) -> Tensor:
        """That of x, if A has a `transfer`."""
        return pull.addcmul(self.of_prior, self.equations.to_spectrum(prior))

    def __call__(
        self, pull: Tensor, prior: Tensor, guess: Tensor | None, steps: int
    ) -> tuple[Tensor, Tensor]:
        """x and Ax. Conjugate gradients make at most so many steps from the guess."""
        equations = self.equations
        if self.transfer is not None:
            spectrum = self.spectrum(pull, prior)
            x = equations.from_spectrum(spectrum)
            return x, equations.from_spectrum(spectrum * self.transfer) if self.transfer.ndim else x
        if guess is None and not equations.is_exact:
            guess = self._best_constant(pull)
        target = pull.addcmul(batch.per_problem(self.rho, prior), prior)
        x = equations.solve(target, self.rho, guess, steps)
        return x, equations.operator(x)

    def _best_constant(self, pull: Tensor) -> Tensor:
        """A start from which an offset of the data costs no steps."""
        ones, operator = torch.ones_like(pull), self.equations.operator
        energy = batch.norm(operator(ones), operator.out_ndim) ** 2
        # If A hardly sees a constant, the quotient would be rounding over rounding.
        least = (
            torch.finfo(energy.dtype).eps
            * self.equations.of_data.max()
            * math.prod(self.equations.shape)
        )
        level = batch.ratio(batch.dot(ones, pull, operator.ndim), energy + least)
        return batch.per_problem(level, pull) * ones
