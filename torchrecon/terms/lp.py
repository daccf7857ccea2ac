"""The smoothed ℓp prior of Kleinsteuber and Hawe."""

from typing import Any

from torch import Tensor, nn

from torchrecon._checks import require_positive
from torchrecon.operators import as_operator
from torchrecon.ops import batch


def squared(z: Tensor) -> Tensor:
    """|z|², for real or complex z."""
    return (z.conj() * z).real


def power(base: Tensor, exponent: float) -> Tensor:
    """base^exponent for a positive base; torch's own `pow` takes several times as long."""
    return (exponent * base.log()).exp()


class SmoothedLp(nn.Module):
    """g(x) = Σ (|z|² + smoothing)^(p/2) with z = Dx, for 0 < p ≤ 1 and any linear `transform` D.

    x has the shape (*batch, *shape). Each method takes the smoothing, as a number or a tensor of
    shape (*batch).

    Example:
        >>> prior = tr.SmoothedLp(tr.FiniteDifference(1), p=1)
        >>> prior(torch.tensor([0.0, 3.0, 3.0]), smoothing=1e-12)
        tensor(3.0000)
    """

    def __init__(self, transform: Any, p: float = 0.7) -> None:
        super().__init__()
        if not 0 < p <= 1:
            raise ValueError(f"p must be above 0 and at most 1, not {p}")
        self.transform, self.p = as_operator(transform), float(p)

    def extra_repr(self) -> str:
        return f"p={self.p}"

    def forward(self, x: Tensor, smoothing: Tensor | float) -> Tensor:
        """g(x), of shape (*batch)."""
        terms = power(self._base(self.transform(x), smoothing), self.p / 2)
        return batch.flatten(terms, self.transform.out_ndim).sum(-1)

    def gradient(self, x: Tensor, smoothing: Tensor | float) -> Tensor:
        """DᴴWz, with W = p·(|z|² + smoothing)^(p/2 − 1)."""
        z = self.transform(x)
        return self.transform.adjoint(self._weights(self._base(z, smoothing)) * z)

    def hessian_product(
        self, x: Tensor, v: Tensor, smoothing: Tensor | float, majorizer: bool = False
    ) -> Tensor:
        """The Hessian at x times v. The majorizer DᴴWD leaves out its negative part."""
        z = self.transform(x)
        base = self._base(z, smoothing)
        return self.transform.adjoint(
            self._curve(z, base, self._weights(base), self.transform(v), majorizer)
        )

    def _base(self, z: Tensor, smoothing: Tensor | float) -> Tensor:
        if isinstance(smoothing, Tensor):
            return squared(z) + batch.per_problem(smoothing, z)
        require_positive(smoothing, "smoothing")
        return squared(z) + smoothing

    def _weights(self, base: Tensor) -> Tensor:
        return self.p * power(base, self.p / 2 - 1)

    def _curve(
        self, z: Tensor, base: Tensor, weights: Tensor, dz: Tensor, majorizer: bool
    ) -> Tensor:
        if majorizer:
            return weights * dz
        return weights * (dz + (self.p - 2) * z * ((z.conj() * dz).real / base))
