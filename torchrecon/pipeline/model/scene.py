"""One frame, and all that the stages have found out about it so far."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchrecon.pipeline.images.compiled import stamps
from torchrecon.pipeline.model.instrument import Instrument
from torchrecon.pipeline.model.noise_model import Noise, Variance, weigh
from torchrecon.pipeline.model.sources import SOURCE, as_matrix, in_three, joined

# A source is drawn out to where it is this share of the noise.
_FAINTEST = 0.03
_UNMEASURED = Variance(1.0, 0.0, 0.0, 1.0)


@dataclass
class Scene:
    """data = background + model + residual, on three axes in float32.

    The frame as it was read is offset + unit · data. `data` is 0 where it had no value, and keeps
    the values of saturated and hot samples, though those are not valid either.
    """

    data: np.ndarray
    valid: np.ndarray  # 1 or 0
    offset: float
    unit: float
    corner: np.ndarray  # the place of its first sample in the whole frame
    least_variance: float  # from the rounding of its values
    ceiling: float  # where it saturates
    background: np.ndarray
    model: np.ndarray
    psf_error: np.ndarray  # how wrong the model may be
    excess_variance: (
        np.ndarray
    )  # the factor by which the variance at the kernel's scale exceeds the noise
    sources: np.ndarray = field(default_factory=lambda: np.zeros(0, SOURCE))
    fine_variance: float = 1.0  # of the noise at the finest scale, at the typical background
    level: float = 0.0  # that background
    variance: Variance = _UNMEASURED  # at the kernel's scale

    @property
    def faintest(self) -> float:
        return _FAINTEST * self.fine_variance**0.5

    def as_read(self, values: np.ndarray) -> np.ndarray:
        """A level of the scene in the units of the frame."""
        return self.offset + self.unit * values.astype(np.float64)

    def quiet(self, at: Any = ...) -> np.ndarray:
        """The variance of the noise without the sources, at the kernel's scale."""
        base, slope, _, least = map(np.float32, self.variance)
        return np.maximum(base + slope * self.background[at], least)

    def weighed(
        self, excess_variance: np.ndarray | None = None, for_background: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residual and its weights; see `pixels.weigh`."""
        residual = np.empty_like(self.data)
        weights = np.empty_like(self.data)
        excess_variance = np.ones_like(self.data) if excess_variance is None else excess_variance
        images = self.data, self.valid, self.model, self.psf_error, self.background, excess_variance
        flat = (image.ravel() for image in images)
        weigh(*flat, self.variance, for_background, residual.ravel(), weights.ravel())
        return residual, weights

    def deviations(self, noise: Noise) -> np.ndarray:
        """The residual over each sample's own noise, and NaN where a sample is missing."""
        variance = self.quiet() + self.variance.gain * self.model.clip(0)
        residual = np.where(self.valid > 0, self.data - self.model - self.background, np.nan)
        return residual / np.sqrt(variance * (noise.per_sample / noise.colour))

    def add(self, places: np.ndarray, amplitudes: np.ndarray, instrument: Instrument) -> None:
        """New sources of the usual shape, at places of (count, 3)."""
        if len(places) == 0:
            return
        new = np.zeros(len(places), SOURCE)
        new["place"] = places
        new["amplitude"] = amplitudes
        new["shape"] = new["usual_shape"] = instrument.shapes.usual(places + self.corner)
        stamps.draw(as_matrix(new), instrument.stamp, self.faintest, self.model, self.psf_error)
        self.sources = joined(self.sources, new)

    def replace(self, sources: np.ndarray, instrument: Instrument) -> None:
        """These sources in place of the present ones."""
        self.sources = sources
        self.model[...] = self.psf_error[...] = 0
        stamps.draw(as_matrix(sources), instrument.stamp, self.faintest, self.model, self.psf_error)

    def nearest(self, places: np.ndarray) -> tuple[np.ndarray, ...]:
        """The index of the samples nearest to (count, 3) places."""
        return tuple(np.rint(places).astype(int).clip(0, np.subtract(self.data.shape, 1)).T)

    def bounds(self, instrument: Instrument) -> np.ndarray:
        """(3, least and largest): the places at which a source can still be measured."""
        before, past = in_three(instrument.psf.outside, (0.0, 0.0)).T
        return np.stack([-before, np.array(self.data.shape) - 1 + past], 1)
