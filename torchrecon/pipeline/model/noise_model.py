"""The variance of a sample, and the weights that follow from it.

The functions take arrays from Python and single numbers from kernels, all in float32.
"""

from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import numpy as np

from torchrecon.ops.cpu.runtime import also_compiled, kernel

_ZERO = np.float32(0)
_ONE = np.float32(1)


class Variance(NamedTuple):
    """Of a sample: max(least, base + slope · background) + gain · sources."""

    base: np.float32
    slope: np.float32
    gain: np.float32
    least: np.float32

    @classmethod
    def of(cls, base: float, slope: float, gain: float, least: float) -> "Variance":
        return cls(*np.array([base, slope, gain, least], np.float32))


@also_compiled
def scaled(line: Variance, factor: float) -> Variance:
    """So many times that variance."""
    by = np.float32(factor)
    return Variance(by * line.base, by * line.slope, by * line.gain, by * line.least)


@also_compiled
def background_variance(line: Variance, background: Any) -> Any:
    """Of the noise where there are no sources."""
    return np.maximum(line.least, line.base + line.slope * background)


@also_compiled
def shot_variance(line: Variance, model: Any) -> Any:
    """What the light of sources adds to that."""
    return line.gain * np.maximum(model, _ZERO)


@also_compiled
def noise_variance(line: Variance, background: Any, model: Any, excess_variance: Any) -> Any:
    """Both together. A dark source takes light from the background, and noise with it."""
    light = background + np.minimum(model, _ZERO)
    return excess_variance * background_variance(line, light) + shot_variance(line, model)


class Layers(NamedTuple):
    """The images of a scene, flat."""

    data: np.ndarray
    valid: np.ndarray
    background: np.ndarray
    model: np.ndarray
    psf_error: np.ndarray
    shape: tuple[int, ...]


@kernel
def standardized(
    layers: Layers, line: Variance, excess_variance: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The residual over its standard deviation, and the inverse of that: both 0 in holes."""
    data, valid, background, model, psf_error, _ = layers
    residual = np.empty_like(data)
    root_weights = np.empty_like(data)
    for i in range(len(data)):
        excess = _ONE if excess_variance is None else excess_variance[i]
        variance = noise_variance(line, background[i], model[i], excess)
        root = valid[i] / np.sqrt(variance + psf_error[i] * psf_error[i])
        residual[i] = root * (data[i] - model[i] - background[i])
        root_weights[i] = root
    return residual, root_weights


@dataclass(frozen=True)
class Noise:
    """Each frame measures its noise at the finest scale. These numbers give all the rest."""

    gain: float = 0.0  # the variance at that scale that a unit of a source's light adds
    slope: float = 0.0  # the same for the background's, which is less if sources are rough
    # The spectrum, as the variance at other scales over that at the finest:
    per_sample: float = 1.0  # of a single sample
    colour: float = 1.0  # of white noise that would do as much harm to a source
    excess_variance: float = 1.0  # the further factor for what the background typically leaves
    # Along each axis, the harm to a position over that to an amplitude.
    placing: tuple[float, ...] = ()

    def towards(self, other: "Noise", share: float) -> "Noise":
        """The other, with its numbers only this share of the way from these."""
        pairs = zip(astuple(self)[:-1], astuple(other)[:-1], strict=True)
        numbers = [float(own + share * (new - own)) for own, new in pairs]
        return Noise(*numbers, other.placing)  # type: ignore[call-arg, arg-type]
