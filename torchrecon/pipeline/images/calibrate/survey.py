"""Looking through windows of the whole run, for the typical spot and the windows that show it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchrecon.pipeline.common.sample import Probes, Sample
from torchrecon.pipeline.images import driver as image_driver
from torchrecon.pipeline.images.calibrate import census
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Scene

# The survey ends after so many votes, once it has seen every place and so many windows.
_ENOUGH_VOTES = 120
_FEWEST_WINDOWS = 8
# Windows this far apart, in shares of the run and of the field, tell of different conditions.
_FAR = 0.5


class Survey(NamedTuple):
    width: float | None  # of the typical spot within a plane, if any stands out
    is_dark: bool  # whether the spots lie below the background
    sample: Sample
    scenes: list[Scene]  # of the sample, with no sources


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


def survey(probes: Probes, settings: Settings, given: float | None) -> Survey:
    """`settings` hold the first guess, and `given` is its width if that is the user's."""
    depth = settings.psf.widths[0] if settings.psf.ndim == 3 else 0.0
    corners = probes.corners
    fewest = max(_FEWEST_WINDOWS, len(np.unique(corners, axis=0)) * (len(set(probes.frames)) == 1))
    seen = []
    scenes = []
    votes = []
    for number in _from_coarse_to_fine(len(corners)):
        seen.append(number)
        scenes.append(image_driver.begin(probes.windows[number], corners[number], settings))
        votes.append(census.count_votes(scenes[-1], depth, len(corners) * scenes[-1].data.size))
        if len(seen) >= fewest and _total(votes).of_sources(settings.nonneg).max() > _ENOUGH_VOTES:
            break
    width = census.typical_width(_total(votes).of_sources(settings.nonneg), given)
    at = width or settings.psf.widths[-1]
    # Between windows with no votes, one that varies more may hold a crowd, or faint spots.
    activity = np.array([np.abs(scene.residual).mean() * abs(scene.unit) for scene in scenes])
    worths = np.array([census.votes_at(own.of_sources(settings.nonneg), at) for own in votes])
    worths += 0.1 * activity / (activity.max() + 1e-300) + 1e-9
    places = np.c_[probes.frames, corners][seen]
    chosen = _best_spread(worths, places / np.ptp(places, axis=0).clip(1), probes.most_kept)
    numbers = np.take(seen, chosen)
    sample = Sample(np.stack([probes.windows[number] for number in numbers]), corners[numbers])
    return Survey(width, _total(votes).are_dark, sample, [scenes[k] for k in chosen])
