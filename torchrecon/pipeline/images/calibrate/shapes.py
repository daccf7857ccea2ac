"""The sources' mean shape, how it changes across the frame, and how it scatters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchrecon.operators.noise import MEDIAN_DEVIATION
from torchrecon.ops.point_sources import mode_count
from torchrecon.pipeline.common.robust_stats import quantile, shrunk
from torchrecon.pipeline.images.position_errors import for_colour
from torchrecon.pipeline.model.instrument import Instrument, Shapes, field_terms
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import MODES, joined

# With fewer sources than this, an odd one cannot be told from the instrument.
FEWEST = 6
# The significance from which noise no longer selects a source by its shape.
_CLEAR = 8
# A shape says something if its error is below this, and no mean is known better than the second.
_MEASURED = 0.2
_SYSTEMATIC = 0.004
# Sizes up to this logarithm above the typical one are the instrument's.
_ALIKE = 0.4
# A smaller spread does no harm, and is not worth the time of fitting it.
_LEAST_SPREAD = 0.01
_MOST_SPREAD = 0.5
# Squares are cut off at this many variances. Gaussian ones then have this mean, and their
# estimate of a variance has this variance over its square.
_HUBER = 1.5**2
_HUBER_MEAN = 0.7785
_SCATTER = 3.0
_SCALINGS = 8
# A plane or a bowl is adopted from this gain in −2 log-likelihood.
_WORTH_A_FIELD = 12.0
# The columns of `field_terms` in a plane and in a bowl.
_FIELDS = (slice(0, 4), slice(0, 7))


class Measured(NamedTuple):
    """The shapes of a sample's sources."""

    shapes: Shapes  # about the mean, whose shear stays in the field
    mean: np.ndarray  # of each mode, against the present kernel
    error: np.ndarray  # of that mean


def _spread(offsets: np.ndarray, errors: np.ndarray) -> float:
    """The scatter beyond the errors, by Huber's second proposal, or 0 if it is chance."""
    variance = max((quantile(np.abs(offsets)) / MEDIAN_DEVIATION) ** 2, _LEAST_SPREAD**2)
    floor = quantile(errors, 0.25) ** 2  # so that the best few do not decide alone
    for _ in range(_SCALINGS):
        before = variance
        totals = errors**2 + variance
        squares = np.minimum(offsets**2 / totals, _HUBER) / _HUBER_MEAN
        weights = 1 / (totals + floor)
        variance = max(variance + weights @ (squares - 1) / (weights @ (1 / totals)), 0)
        if variance == before:
            break
    chance = np.sqrt(_SCATTER * (weights**2).sum()) / (weights @ (1 / errors**2))
    return float(np.sqrt(min(shrunk(variance, max(2 * chance, _LEAST_SPREAD**2)), _MOST_SPREAD**2)))


def _robust_fit(
    terms: np.ndarray, values: np.ndarray, scatter: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Under Student's t with 4 degrees: coefficients, −2 log-likelihood and the total weight."""
    fitted = start
    floor = 4 * scatter**2
    prior = 4 * np.eye(terms.shape[1])
    for _ in range(4):
        weights = 5 / (floor + (values - fitted) ** 2)
        weighted = terms.T * weights
        coefficients = np.linalg.solve(weighted @ terms + prior, weighted @ values)
        fitted = terms @ coefficients
    cost = 5 * np.log1p(((values - fitted) / scatter) ** 2 / 4).sum()
    return coefficients, float(cost), float(weights.sum())


def _one_mode(
    terms: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The field's coefficients, the spread about it, and the error of the mean."""
    field = np.zeros(terms.shape[1])
    start = np.full(len(values), np.median(values))
    scatter = np.hypot(errors, _spread(values - start, errors))
    field[:1], cost, weight = _robust_fit(terms[:, :1], values, scatter, start)
    for own in _FIELDS:
        if len(values) >= 4 * own.stop:
            coefficients, lower, _ = _robust_fit(terms[:, own], values, scatter, terms @ field)
            gain = max(cost - lower, 1e-9)
            share = shrunk(gain, _WORTH_A_FIELD) / gain
            field[own] += share * (coefficients - field[own])
            cost -= share * gain
    return field, _spread(values - terms @ field, errors), weight**-0.5


def estimate_shapes(
    scenes: Sequence[Scene], instrument: Instrument, typical: float, ambiguity: float
) -> Measured:
    """Of the sources that are not far above the `typical` size, so that none can draw it away."""
    ndim = instrument.psf.ndim
    sources = joined(*(scene.sources for scene in scenes))
    places = np.concatenate([scene.sources["position"] + scene.corner for scene in scenes])
    usable = sources["own_shape_error"][:, 0] < _MEASURED
    usable &= sources["own_shape"][:, 0] < typical + _ALIKE
    # The faintest were found because noise made them look like the kernel, or are noise.
    is_clear = usable & (sources["significance"] > _CLEAR)
    if np.count_nonzero(usable) < 4 * FEWEST or np.count_nonzero(is_clear) >= FEWEST:
        usable = is_clear
    values = sources["own_shape"][usable]
    # Haze harms a shape as little as a place. Errors that are too large would hide the spread.
    colour = np.concatenate([for_colour(scene, scene.sources, instrument) for scene in scenes])
    errors = sources["own_shape_error"] * colour[:, -ndim:].mean(1, keepdims=True)
    errors = np.hypot(errors[usable], _SYSTEMATIC)
    errors[~is_clear[usable]] *= 2
    shapes = Shapes.alike()
    mean = np.zeros(len(MODES))
    error = np.full(len(MODES), np.inf)
    if len(values) == 0:
        return Measured(shapes, mean, error)
    if len(values) < FEWEST:
        return _few(values, errors, ndim)
    shapes = replace(shapes, seen=np.stack([places[usable].min(0), places[usable].max(0)]))
    terms = field_terms(places[usable], shapes.seen)
    for mode in range(mode_count(ndim)):
        shapes.field[:, mode], shapes.spread[mode], error[mode] = _one_mode(
            terms, values[:, mode], errors[:, mode]
        )
        mean[mode] = (terms @ shapes.field[:, mode]).mean()
    shapes.field[0] -= mean
    error = np.hypot(error, ambiguity * np.median(errors, 0))
    if np.median(sources["significance"][usable]) < 1.25 * _CLEAR:
        shapes.spread[:] = 0
    # Sources that are long in one direction are seldom exactly so.
    shapes.spread[:3] = np.maximum(shapes.spread[:3], 0.3 * shapes.spread[1:3].max())
    return Measured(shapes, mean, error)


def _few(values: np.ndarray, errors: np.ndarray, ndim: int) -> Measured:
    """A long source may be a pair, so only its short side counts, unless all are long alike."""
    mean = np.median(values, 0)
    error = np.median(errors, 0) * 1.25 / np.sqrt(len(values))
    error[mode_count(ndim) :] = np.inf
    is_agreed = np.abs(values - mean)[:, 1:3] < np.maximum(3 * errors[:, 1:3], 0.03)
    if len(values) < 3 or not is_agreed.all():
        slant = np.hypot(values[:, 1], values[:, 2])
        slant = np.sqrt((slant**2 - 2 * errors[:, 1] ** 2).clip(0))
        mean[:3] = (np.median(values[:, 0] - slant), 0, 0)
        error[1:3] = np.inf
    return Measured(Shapes.alike(), mean, error)
