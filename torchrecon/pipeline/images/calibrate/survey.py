"""Looking through windows of the whole run, for the typical spot and the windows that show it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrecon.pipeline.common.sample import FEWEST_FRAMES, Probes, Sample
from torchrecon.pipeline.images import driver as image_driver
from torchrecon.pipeline.images.calibrate import census
from torchrecon.pipeline.images.calibrate.gain import first_gain
from torchrecon.pipeline.images.fixed_pattern import striped_axes
from torchrecon.pipeline.images.frame_noise import measure_noise
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.noise_model import Noise, background_variance
from torchrecon.pipeline.model.scene import Scene

# The survey ends after so many votes, once it has seen so many windows.
_ENOUGH_VOTES = 120
_FEWEST_WINDOWS = 8
# So many votes are no chance.
_MANY_VOTES = 10
# Windows this far apart, in shares of the run and of the field, tell of different conditions.
_FAR = 0.5
_FEW = 4


class Survey(NamedTuple):
    width: float | None  # of the typical spot within a plane, if any stands out
    is_dark: bool  # whether the spots lie below the background
    has_many_spots: bool
    sample: Sample
    scenes: list[Scene]  # its first few, with no sources
    noise: Noise
    contrast: float  # of a window's highest peak, in deviations of its darkest noise
    striped_axes: tuple[int, ...]


def _from_coarse_to_fine(count: int) -> list[int]:
    """An order in which the first few are spread over all: by their reversed binary digits."""
    return sorted(range(count), key=lambda number: f"{number:016b}"[::-1])


def _best_spread(worths: np.ndarray, places: np.ndarray, count: int) -> list[int]:
    """The worthiest in turn, with those near an earlier choice marked down."""
    chosen: list[int] = []
    distances = np.full(len(worths), _FAR)
    for _ in range(min(count, len(worths))):
        chosen.append(int(np.argmax(worths * distances)))
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
        distances[chosen] = -1
    return chosen


def _total(votes: Sequence[census.Votes]) -> census.Votes:
    return census.Votes(*np.sum(votes, 0))


def _contrast(scene: Scene, noise: Noise) -> float:
    measure_noise(scene, noise)
    darkest = background_variance(scene.variance, scene.background.min())
    return float(np.abs(scene.residual).max() / np.sqrt(darkest))


def survey(probes: Probes, settings: Settings, given: float | None) -> Survey:
    """`settings` hold the first guess, and `given` is its width if that is the user's."""
    depth = settings.psf.widths[0] if settings.psf.ndim == 3 else 0.0
    corners = probes.corners
    frames = np.unique(probes.frames)
    surveyed = len(corners) * probes.windows[0].size
    seen = []
    scenes = []
    votes = []
    for done, frame in enumerate(frames[_from_coarse_to_fine(len(frames))], 1):
        for number in np.flatnonzero(np.equal(probes.frames, frame)).tolist():
            seen.append(number)
            scenes.append(image_driver.begin(probes.windows[number], corners[number], settings))
            votes.append(census.count_votes(scenes[-1], depth, surveyed))
        has_enough = _total(votes).of_sources(settings.nonneg).max() > _ENOUGH_VOTES
        if has_enough and done >= FEWEST_FRAMES and len(seen) >= _FEWEST_WINDOWS:
            break
    total = _total(votes)
    counts = total.of_sources(settings.nonneg)
    width = census.typical_width(counts, given)
    at = width or settings.psf.widths[-1]
    # Between windows with no votes, one that varies more may hold a crowd, or faint spots.
    activity = np.array([np.abs(scene.residual).mean() * abs(scene.unit) for scene in scenes])
    worths = np.array([census.votes_at(own.of_sources(settings.nonneg), at) for own in votes])
    worths += 0.1 * activity / (activity.max() or 1) + 1e-9
    places = np.c_[probes.frames, corners][seen]
    chosen = _best_spread(worths, places / np.ptp(places, axis=0).clip(1), probes.most_kept)
    numbers = np.take(seen, chosen)
    sample = Sample(np.stack([probes.windows[number] for number in numbers]), corners[numbers])
    few = [scenes[k] for k in chosen[:_FEW]]
    noise = first_gain(few)
    contrast = float(np.median([_contrast(scene, noise) for scene in few]))
    has_many_spots = bool(counts.max() > _MANY_VOTES)
    stripes = striped_axes(scenes)
    return Survey(width, total.are_dark, has_many_spots, sample, few, noise, contrast, stripes)
