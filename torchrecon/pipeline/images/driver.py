"""The driver: from frames and an instrument to sources, background and noise.

No image's result depends on another image.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchrecon.pipeline.common import background, masking
from torchrecon.pipeline.common.background import lower_background
from torchrecon.pipeline.common.threads import for_each
from torchrecon.pipeline.images import (
    aperture,
    deblend,
    detection,
    frame_noise,
    local_variance,
    position_errors,
    psf_fit,
    sparse_start,
)
from torchrecon.pipeline.images.outliers import drop_sharp_samples
from torchrecon.pipeline.images.vetoes import background_peaks, extended_objects
from torchrecon.pipeline.images.vetoes.detector import is_too_sharp, is_under_a_mask
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.traces import driver as trace_driver
from torchrecon.solvers import Callback

ROUNDS = 7
_CELLS_A_WIDTH = 2.0


def begin(frame: np.ndarray, corner: np.ndarray, settings: Settings) -> Scene:
    """A frame's usable samples, its noise and a first background."""
    instrument = settings.instrument
    scene = masking.open_scene(frame, corner, settings)
    background.fit_background(scene, settings)
    frame_noise.measure_noise(scene, instrument.noise)
    drop_sharp_samples(scene, instrument)
    detection.add_saturated(scene, instrument)
    background.fit_background(scene, settings)
    return scene


def find_the_brightest(scene: Scene, settings: Settings) -> None:
    """A flexible background would swallow wide sources, so those get a smooth one first."""
    smooth_settings = background.smoothing_at_least(settings, background.LONG_SMOOTHING)
    if smooth_settings is not settings:
        background.fit_background(scene, smooth_settings)
        settle(scene, smooth_settings, 3)
        # The rest may be hills of the background. Any that are sources will be found again.
        is_bright = scene.sources["significance"] > 1.6 * settings.threshold
        scene.replace(scene.sources[is_bright], settings.instrument)
        background.fit_background(scene, settings)


def resolve_crowds(
    scenes: Sequence[Scene], settings: Settings, callbacks: Sequence[Callback] = ()
) -> None:
    """Start scenes from the sparse solve, since no peak stands out in a crowd."""
    if settings.psf.ndim == 2:  # connected components on the data's own grid would merge
        needed = np.ceil(_CELLS_A_WIDTH / settings.psf.widths).astype(int)
        settings = replace(settings, upsample=tuple(np.maximum(settings.upsample, needed).tolist()))
    if settings.has_background and settings.nonneg:
        for_each(lambda scene: lower_background(scene, settings), scenes)

    def adopt(pair: tuple[Scene, np.ndarray]) -> None:
        sparse_start.add_components(*pair, settings)
        psf_fit.fit_sources(pair[0], settings, may_split=False)
        background.fit_background(pair[0], settings)

    for_each(
        adopt,
        list(zip(scenes, sparse_start.solve_on_grid(scenes, settings, callbacks), strict=True)),
    )


def improve(scene: Scene, settings: Settings) -> bool:
    """One round of every stage. Returns whether the sources or the excess variance changed."""
    before = len(scene.sources)
    high_excess = local_variance.excess(scene, settings)
    frame_noise.measure_noise(scene, settings.instrument.noise)
    scores, weights = local_variance.measure_excess_variance(scene, settings)
    highest = detection.add_peaks(scene, scores, weights, settings)
    born = len(scene.sources) - before
    # Until now, the new sources bent the background and passed for excess variance.
    if highest > 0.9 * settings.threshold:
        background.fit_background(scene, settings)
        local_variance.measure_excess_variance(scene, settings)
    changes = psf_fit.fit_sources(scene, settings)
    background.fit_background(scene, settings)
    left = local_variance.excess(scene, settings)
    is_steady = 0.8 < left / high_excess < 1.25 or left < 1.25
    # Each candidate that the fit turned down is one change, and leaves the scene as it was.
    return changes != born or len(scene.sources) != before or (not is_steady and before > 0)


def settle(scene: Scene, settings: Settings, rounds: int = ROUNDS) -> None:
    """Improve a scene until a round changes nothing."""
    for _ in range(rounds):
        if not improve(scene, settings):
            break


def estimate(
    frames: np.ndarray,
    corner: np.ndarray,
    settings: Settings,
    callbacks: Sequence[Callback] = (),
    rounds: int = ROUNDS,
) -> list[Scene]:
    """The scenes of (frames, *shape), whose first sample lies at `corner` of the whole frame."""
    if settings.psf.ndim == 1:
        return _traces(frames, corner, settings, callbacks)
    scenes = for_each(lambda frame: begin(frame, corner, settings), list(frames))
    if settings.instrument.is_crowded:
        resolve_crowds(scenes, settings, callbacks)
    else:
        if callbacks:  # watching must not change the result
            sparse_start.solve_on_grid(scenes, settings, callbacks)
        for_each(lambda scene: find_the_brightest(scene, settings), scenes)
    for_each(lambda scene: settle(scene, settings, rounds), scenes)
    return scenes


def _traces(
    frames: np.ndarray, corner: np.ndarray, settings: Settings, callbacks: Sequence[Callback]
) -> list[Scene]:
    if callbacks:
        bare = [trace_driver.begin(frame, corner, settings) for frame in frames]
        sparse_start.solve_on_grid(bare, settings, callbacks)
    traces = for_each(lambda own: trace_driver.estimate_one(own, corner, settings), list(frames))
    trace_driver.conclude(traces, settings)
    return traces


def reported(scene: Scene, settings: Settings) -> np.ndarray:
    """The last stages, which turn a settled scene's sources into those of the table.

    The tests for hills and extended objects need room around a source, which a crowd lacks.
    """
    instrument = settings.instrument
    sources = scene.sources[scene.sources["significance"] >= settings.least_significance]
    if settings.psf.ndim == 1:
        return sources
    sources = sources[~is_too_sharp(sources, instrument)]
    sources = sources[~is_under_a_mask(scene, sources, instrument)]
    sources["place_error"] = position_errors.place_errors(scene, sources, settings)
    if not instrument.is_crowded:
        sources = sources[~background_peaks.is_background_peak(scene, sources, settings)]
        sources = aperture.aperture_corrected(
            scene, aperture.merge_twins(sources, instrument), instrument
        )
        return sources[~extended_objects.is_part_of_an_object(scene, sources, instrument.psf)]
    return (
        deblend.split_hidden_pairs(sources, instrument.psf.widths) if settings.nonneg else sources
    )
