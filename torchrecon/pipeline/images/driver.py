"""The driver for images and volumes: from frames and an instrument to their sources.

No frame's result depends on another frame.
"""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from torchrecon.ops.threads import for_each
from torchrecon.pipeline.common import background, flags, masking
from torchrecon.pipeline.images import (
    aperture,
    crowding,
    deblend,
    detection,
    fixed_pattern,
    focus,
    frame_noise,
    local_variance,
    outliers,
    position_errors,
    psf_fit,
    sparse_start,
)
from torchrecon.pipeline.images.vetoes import background_peaks, detector, extended_objects
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import IN_FOCUS, Fit, Scene
from torchrecon.pipeline.model.sources import measured_shapes, shape_of, without

_MOST_ROUNDS = 7
_MOST_REFOCUSINGS = 3
# Over the threshold, a candidate that is likely to stay.
_LIKELY = 0.9
# A count of sources that changes by no more than this share has settled.
_TOLERANCE = 0.03
# An excess variance that changes by less than this factor has settled.
_STEADY = 1.25
# The noise is measured again once the sources have grown in number by this factor.
_MORE = 1.1


def begin(frame: np.ndarray, corner: np.ndarray, settings: Settings) -> Scene:
    """A frame's usable samples, its noise and a first background."""
    instrument = settings.instrument
    scene = masking.open_scene(frame, corner, settings)
    background.fit_background(scene, settings)
    frame_noise.measure_noise(scene, instrument.noise)
    if settings.has_background and fixed_pattern.fit_steps(scene):
        background.fit_background(scene, settings)
    dropped = outliers.drop_sharp_samples(scene, settings)
    detection.add_saturated(scene, instrument)
    if dropped or len(scene.sources):
        background.fit_background(scene, settings)
        frame_noise.measure_noise(scene, instrument.noise)
    return scene


def resolve_crowds(
    scenes: Sequence[Scene], settings: Settings, iterations: int = sparse_start.ITERATIONS
) -> None:
    """Start scenes from the sparse solve, since no peak stands out in a crowd."""
    if settings.has_background and settings.nonneg:
        for_each(lambda scene: background.lower_background(scene, settings), scenes)

    def adopt(pair: tuple[Scene, np.ndarray]) -> None:
        scene, x = pair
        sparse_start.add_maxima(scene, x, settings)
        psf_fit.fit_sources(scene, settings)
        background.fit_background(scene, settings)

    images = sparse_start.solve_on_grid(scenes, settings, iterations)
    for_each(adopt, list(zip(scenes, images, strict=True)))


def start(frames: np.ndarray, corner: np.ndarray, settings: Settings) -> list[Scene]:
    """The scenes of some frames before their first round."""
    scenes = for_each(lambda frame: begin(frame, corner, settings), list(frames))
    if settings.instrument.is_crowded:
        resolve_crowds(scenes, settings)
    return scenes


def improve(scene: Scene, settings: Settings) -> None:
    """One round of detection and fitting, after which the background is due for a new fit."""
    scores = local_variance.measure_excess_variance(scene, settings)
    added = detection.add_peaks(scene, scores, settings)
    # Until now, the new sources bent the background and passed for excess variance.
    if added.score > _LIKELY * settings.threshold:
        background.fit_background(scene, settings)
        if added.excess_variance > _STEADY * settings.instrument.noise.excess_variance:
            local_variance.measure_excess_variance(scene, settings)
    psf_fit.fit_sources(scene, settings)


def _counts(scene: Scene) -> tuple[int, int]:
    return len(scene.sources), int(np.count_nonzero(scene.sources["is_extended"]))


def _until_settled(scene: Scene, settings: Settings) -> Iterator[Scene]:
    """Improve a scene until it stays as it is, or goes back to how it was.

    The weights depend on the model, so a source on the edge of a decision can come and go for ever.
    """
    seen = [_counts(scene)]
    measured_with = 0
    for _ in range(_MOST_ROUNDS):
        before = scene.mean_excess
        if len(scene.sources) > _MORE * measured_with:
            measured_with = len(scene.sources)
            frame_noise.measure_noise(scene, settings.instrument.noise)
        improve(scene, settings)
        yield scene
        excess = scene.mean_excess
        is_steady = excess < _STEADY or 1 / _STEADY < excess / before < _STEADY
        count, extended = _counts(scene)
        change = min(max(abs(count - all_then), abs(extended - then)) for all_then, then in seen)
        if change <= _TOLERANCE * count and (is_steady or count == 0):
            scene.is_settled = True
            return
        seen.append((count, extended))
        background.fit_background(scene, settings)
    scene.is_settled = False


@lru_cache(maxsize=4)
def _as_a_crowd(settings: Settings) -> Settings:
    noise = settings.instrument.noise
    return settings.with_instrument(
        is_crowded=True, noise=replace(noise, excess_variance=1 / background.share_kept(settings))
    )


def settings_of(scene: Scene, settings: Settings) -> Settings:
    """Those of the run, with what the frame has of its own."""
    if scene.focus != IN_FOCUS:
        settings = focus.refocused(settings, scene.focus)
    return _as_a_crowd(settings) if scene.is_crowded else settings


def _started_again(scene: Scene, settings: Settings, **facts: object) -> Scene:
    """A copy with these fields replaced, as it would be before its first round."""
    scene = scene.emptied(**facts)
    own = settings_of(scene, settings)
    detection.add_saturated(scene, own.instrument)
    background.fit_background(scene, own)
    if own.instrument.is_crowded:
        resolve_crowds([scene], own)
    return scene


def _rounds_in_its_own_focus(scene: Scene, settings: Settings) -> Generator[Scene, None, Scene]:
    """The frame starts again while its sources agree on another shape. Returns the last scene."""
    first = scene
    first_run = run = _until_settled(scene, settings)
    yield next(run)
    for _ in range(_MOST_REFOCUSINGS * settings.may_refocus):
        if (better := focus.better_focus(scene)) is None:
            break
        scene = _started_again(scene, settings, focus=better)
        run = _until_settled(scene, settings_of(scene, settings))
        yield next(run)
    yield from run
    if scene is first or focus.is_explained(scene):
        return scene
    yield first
    yield from first_run
    return first


def rounds(scene: Scene, settings: Settings) -> Iterator[Scene]:
    """The scene after each round of its fit.

    The instrument is only a prior. A frame may have a focus of its own, and it is tried as a crowd
    if peaks leave much of it unexplained.
    """
    scene = yield from _rounds_in_its_own_focus(scene, settings)
    if crowding.is_unlike_the_run(scene, settings_of(scene, settings)):
        crowd = _started_again(scene, settings, focus=IN_FOCUS, is_crowded=True)
        deque(_until_settled(crowd, settings_of(crowd, settings)), 0)
        if crowding.explains_more([crowd], [scene], settings):
            yield crowd


def _vetted(scene: Scene, settings: Settings) -> np.ndarray:
    """The vetoes of background peaks and extended objects need room, which a crowd lacks."""
    instrument = settings.instrument
    sources = scene.sources
    sources = without(sources, sources["significance"] < settings.least_significance)
    sources = without(sources, detector.is_too_sharp(sources, instrument.psf))
    sources = position_errors.with_reported_errors(scene, sources, settings)
    if instrument.is_crowded:
        return deblend.split_hidden_pairs(sources, settings)
    sources = without(sources, background_peaks.is_background_peak(scene, sources, settings))
    sources = aperture.aperture_corrected(scene, sources, instrument)
    return without(sources, extended_objects.is_part_of_an_object(scene, sources, instrument.psf))


def reported(scene: Scene, settings: Settings) -> np.ndarray:
    """The sources of a settled scene for the table, with their shapes against the run's PSF."""
    own = settings_of(scene, settings)
    sources = _vetted(scene, own)
    flags.flag_by_place(scene, sources, own.psf)
    sources["shape"] = measured_shapes(sources)
    if own.psf is not settings.psf:
        sources["shape"] += shape_of(np.divide(settings.psf.density, own.psf.density))
    return sources


def finish(scenes: Sequence[Scene], settings: Settings) -> list[Fit]:
    """After the last round."""
    return for_each(lambda scene: Fit(scene, reported(scene, settings)), scenes)
