"""The errors of position that are reported. The fit's own know only of white noise."""

import math
from functools import lru_cache

import numpy as np

from torchrecon.ops.cpu.runtime import kernel
from torchrecon.ops.point_sources import AMPLITUDE, POSITION, SHAPE
from torchrecon.pipeline.common.background import share_kept
from torchrecon.pipeline.model.instrument import Instrument, Settings
from torchrecon.pipeline.model.noise_model import (
    Layers,
    Variance,
    background_variance,
    shot_variance,
)
from torchrecon.pipeline.model.scene import Scene, beside, nearest_sample
from torchrecon.pipeline.model.sources import POSITION_ERROR, as_matrix, as_table, in_three

# The share of its slope by which the most flexible background may be wrong under a source.
_SLOPE_ERROR = 0.6
# A source's slopes lie where it has this share of its peak.
_AT_THE_SLOPES = 4 / 9


@kernel
def _colour_factors(
    sources: np.ndarray,
    layers: Layers,
    line: Variance,
    excess_variance: np.ndarray,
    placing: np.ndarray,
) -> np.ndarray:
    factors = np.empty((len(sources), 3))
    for k in range(len(sources)):
        at = nearest_sample(sources[k, POSITION:SHAPE], layers.shape)
        around = excess_variance[at] * background_variance(line, layers.background[at])
        own = _AT_THE_SLOPES * shot_variance(line, layers.model[at]) + layers.psf_error[at] ** 2
        for axis in range(3):
            factors[k, axis] = math.sqrt(1 + around / (around + own) * (placing[axis] - 1))
    return factors


def for_colour(scene: Scene, sources: np.ndarray, instrument: Instrument) -> np.ndarray:
    """Factors of (sources, 3) for noise that harms a position less than an amplitude, or more."""
    noise = instrument.noise
    if noise.colour * noise.excess_variance == 1:
        return np.ones((len(sources), 3))
    noises = scene.variance, scene.excess_variance.ravel()
    return _colour_factors(as_matrix(sources), scene.layers, *noises, in_three(noise.placing, 1.0))


@lru_cache(maxsize=4)
def _shifts(settings: Settings) -> np.ndarray:
    """Along each axis, how far the error in a background of unit slope moves a unit source."""
    psf = settings.psf
    slope_error = _SLOPE_ERROR * (1 - share_kept(settings))
    return slope_error * 2 ** (1 + psf.ndim / 2) * in_three(psf.widths, 0.0) ** 2 / psf.peak


@kernel
def _with_errors(
    sources: np.ndarray, factors: np.ndarray, background: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    sources = sources.copy()
    for k in range(len(sources)):
        source = sources[k]
        for axis in range(3):
            before, after = beside(background, source[POSITION:SHAPE], axis, 1.0)
            shift = shifts[axis] * (after - before) / (2 * source[AMPLITUDE])
            fitted = factors[k, axis] * source[POSITION_ERROR + axis]
            source[POSITION_ERROR + axis] = math.sqrt(fitted**2 + shift**2)
    return sources


def with_reported_errors(scene: Scene, sources: np.ndarray, settings: Settings) -> np.ndarray:
    """The sources, with the noise's spectrum and a steep background allowed for."""
    factors = for_colour(scene, sources, settings.instrument)
    return as_table(_with_errors(as_matrix(sources), factors, scene.background, _shifts(settings)))
