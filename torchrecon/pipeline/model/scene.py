"""One frame, and all that the stages have found out about it so far."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from torchrecon.ops.cpu.runtime import inline, kernel
from torchrecon.pipeline.images.compiled import stamps
from torchrecon.pipeline.model.instrument import Instrument
from torchrecon.pipeline.model.noise_model import (
    Layers,
    Noise,
    Variance,
    noise_variance,
    standardized,
)
from torchrecon.pipeline.model.sources import MODES, SOURCE, as_matrix, as_table, with_new_rows

# A source is drawn out to where it is this share of the noise.
_FAINTEST = 0.2
IN_FOCUS = (0.0,) * len(MODES)
UNMEASURED = Variance.of(1.0, 0.0, 0.0, 1.0)


@inline
def _nearest_along(position: float, length: int) -> int:
    return min(max(int(position + 0.5), 0), length - 1)


@inline
def nearest_sample(position: np.ndarray, shape: tuple[int, ...]) -> int:
    """Its index in a flat frame of three axes."""
    index = 0
    for axis in range(3):
        index = index * shape[axis] + _nearest_along(position[axis], shape[axis])
    return index


@inline
def beside(image: np.ndarray, position: np.ndarray, axis: int, step: float) -> tuple[float, float]:
    """The samples nearest to a step before a position and after it."""
    values = 0.0, 0.0
    for way in (-step, step):
        z = _nearest_along(position[0] + way * (axis == 0), image.shape[0])
        y = _nearest_along(position[1] + way * (axis == 1), image.shape[1])
        x = _nearest_along(position[2] + way * (axis == 2), image.shape[2])
        values = values[1], np.float64(image[z, y, x])
    return values


@kernel
def _nearest_samples(positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    indices = np.empty(len(positions), np.int64)
    for k in range(len(positions)):
        indices[k] = nearest_sample(positions[k], shape)
    return indices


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
    excess_variance: np.ndarray  # the variance at the kernel's scale over that of the noise
    tried_scores: np.ndarray  # of the last peak that was tried as a source at each sample
    sources: np.ndarray = field(default_factory=lambda: np.zeros(0, SOURCE))
    fine_variance: float = 1.0  # of the noise at the finest scale, at the typical background
    level: float = 0.0  # that background
    mean_excess: float = 1.0  # the mean excess variance over the instrument's typical one
    is_settled: bool = True  # False if its rounds ran out first
    variance: Variance = UNMEASURED  # at the kernel's scale
    pattern: np.ndarray | None = None  # the part of the background that is steps and stripes
    # How the frame differs from the instrument: in the modes of its PSF, and in being crowded.
    focus: tuple[float, ...] = IN_FOCUS
    is_crowded: bool = False
    constants: tuple[float, ...] = ()  # a cell's own rise and decay

    @property
    def faintest(self) -> float:
        return _FAINTEST * self.fine_variance**0.5

    def as_read(self, values: np.ndarray) -> np.ndarray:
        """A level of the scene in the units of the frame."""
        return self.offset + self.unit * values.astype(np.float64)

    @property
    def layers(self) -> Layers:
        return Layers(
            self.data.ravel(),
            self.valid.ravel(),
            self.background.ravel(),
            self.model.ravel(),
            self.psf_error.ravel(),
            self.data.shape,
        )

    @property
    def residual(self) -> np.ndarray:
        """It is 0 where a sample is missing."""
        return (self.data - self.background - self.model) * self.valid

    @property
    def residual_with_holes(self) -> np.ndarray:
        """It is NaN where a sample is missing."""
        return np.where(self.valid > 0, self.residual, np.nan)

    def noise_variance(self, at: np.ndarray) -> np.ndarray:
        """At flat indices, with shot noise and the excess variance, but not the model error."""
        images = self.background, self.model, self.excess_variance
        return noise_variance(self.variance, *[image.take(at) for image in images])

    def standardized(self) -> tuple[np.ndarray, np.ndarray]:
        """The residual over its standard deviation, and the inverse of that: both 0 in holes."""
        residual, root_weights = standardized(self.layers, self.variance, None)
        return residual.reshape(self.data.shape), root_weights.reshape(self.data.shape)

    def deviations(self, noise: Noise) -> np.ndarray:
        """The residual over each sample's own noise, and NaN where a sample is missing."""
        variance = noise_variance(self.variance, self.background, self.model, 1)
        return self.residual_with_holes / np.sqrt(variance * (noise.per_sample / noise.colour))

    def add(self, places: np.ndarray, amplitudes: np.ndarray, instrument: Instrument) -> None:
        """New sources of the usual shape, at places of (count, 3)."""
        if len(places) == 0:
            return
        shapes = instrument.shapes.usual(places + self.corner)
        before = len(self.sources)
        table = with_new_rows(
            as_matrix(self.sources), places, amplitudes.astype(np.float64), shapes
        )
        stamps.draw(table[before:], instrument.stamp, self.faintest, self.model, self.psf_error)
        self.sources = as_table(table)

    def replace(self, sources: np.ndarray, instrument: Instrument) -> None:
        """These sources in place of the present ones."""
        self.sources = sources
        self.model[...] = self.psf_error[...] = 0
        stamps.draw(as_matrix(sources), instrument.stamp, self.faintest, self.model, self.psf_error)

    def add_pattern(self, pattern: np.ndarray) -> None:
        """To the background, as a part that is not smooth."""
        self.background = self.background + pattern
        self.pattern = pattern if self.pattern is None else self.pattern + pattern

    def nearest(self, positions: np.ndarray) -> np.ndarray:
        """The flat indices of the samples nearest to (count, 3) positions."""
        return _nearest_samples(np.ascontiguousarray(positions, np.float64), self.data.shape)

    def emptied(self, **facts: Any) -> Self:
        """A copy with no sources, and with these fields replaced."""
        return replace(
            self,
            sources=self.sources[:0],
            model=np.zeros_like(self.data),
            psf_error=np.zeros_like(self.data),
            tried_scores=np.zeros_like(self.data),
            excess_variance=np.ones_like(self.data),
            **facts,
        )

    def forget_trials(self) -> None:
        """Have the next round try every source and peak again, as when the kernel has changed."""
        self.sources["seen_weight"] = 0
        self.tried_scores[...] = 0

    def sources_so_far(self) -> np.ndarray:
        return self.sources


class Fit(NamedTuple):
    """A settled scene, and those of its sources that are reported."""

    scene: Scene
    sources: np.ndarray
