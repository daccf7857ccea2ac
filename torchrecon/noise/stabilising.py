"""The generalised Anscombe transform, after which shot noise is the same everywhere."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchrecon.ops import batch

# Below this share of the variance at the centre, the transform goes on as a straight line.
_LEAST = 0.2


class Anscombe(NamedTuple):
    """For noise whose variance is 1 + slope · (x − centre) times that at the centre.

    It keeps the centre and the scale there, so with a slope of 0 it changes nothing. Each field has
    one value a problem.
    """

    centre: Tensor
    slope: Tensor

    def around(self, denoise: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """The transform, then a denoiser of white noise, then the inverse."""
        centre, slope = batch.per_problem(self.centre, x), batch.per_problem(self.slope, x)
        root = _LEAST**0.5
        variance = 1 + slope * (x - centre)
        below = batch.ratio((variance - _LEAST).clamp(max=0), slope)
        even = 2 * (x - centre - below) / (variance.clamp(min=_LEAST).sqrt() + 1) + below / root
        clean = denoise(centre + even) - centre
        # The inverse is convex, so without this the mean would fall by a quarter of a photon.
        removed = batch.flatten((even - clean).square(), x.ndim - self.slope.ndim).mean(-1)
        below = batch.ratio((2 + slope * clean - 2 * root).clamp(max=0), slope)
        above = clean - below
        return (
            centre + above + slope / 4 * (above**2 + batch.per_problem(removed, x)) + root * below
        )
