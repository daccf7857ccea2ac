"""The variance of a sample, and the weights that follow from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import kernel

# For the background, this share of a source's light counts as noise.
_SOURCE_SHARE_AS_NOISE = 0.1


class Variance(NamedTuple):
    """Of a sample: max(least, base + slope · background) + gain · sources."""

    base: float
    slope: float
    gain: float
    least: float


@kernel
def weigh(
    data: np.ndarray,
    valid: np.ndarray,
    model: np.ndarray,
    psf_error: np.ndarray,
    background: np.ndarray,
    excess_variance: np.ndarray,
    line: Variance,
    for_background: bool,
    residual: np.ndarray,
    weights: np.ndarray,
) -> None:
    """The residual and the inverse of its variance, for flat frames.

    The weights `for_background` are 1 away from the sources, so that it is as flexible on a bright
    hill as in the dark, and fall quickly under them, so that it is read between the sources.
    """
    base = np.float32(line.base)
    gain = np.float32(line.gain)
    least = np.float32(line.least)
    slope = np.float32(line.slope)
    zero = np.float32(0)
    share = np.float32(_SOURCE_SHARE_AS_NOISE * for_background)
    for i in range(len(data)):
        unsure = psf_error[i] + share * abs(model[i])
        quiet = max(least, base + slope * (background[i] + min(model[i], zero)))
        variance = excess_variance[i] * quiet + unsure * unsure + gain * max(model[i], zero)
        residual[i] = data[i] - model[i] - background[i]
        weights[i] = (
            valid[i] * (excess_variance[i] * quiet if for_background else np.float32(1)) / variance
        )


@dataclass(frozen=True)
class Noise:
    """Each frame measures its noise at the finest scale. These numbers give all the rest."""

    gain: float = 0.0  # the variance at that scale that a unit of a source's light adds
    slope: float = 0.0  # the same for the background's, which is less if sources are rough
    # The spectrum, as the variance at other scales over that at the finest:
    per_sample: float = 1.0  # of a single sample
    colour: float = 1.0  # of white noise that would do as much harm to a source
    excess_variance: float = 1.0  # the further factor for what the background typically leaves
    placing: tuple[
        float, ...
    ] = ()  # along each axis, their harm to a place over that to an amplitude
