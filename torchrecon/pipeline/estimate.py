"""The driver: from frames and an instrument to sources, background and noise.

No image's result depends on another image.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchrecon.pipeline import estimate_traces
from torchrecon.pipeline.instrument import Settings
from torchrecon.pipeline.scene import Scene
from torchrecon.pipeline.stages import (
    background,
    clutter,
    crowds,
    errors,
    fitting,
    hills,
    misfits,
    noise,
    pairs,
    peaks,
    ridges,
    samples,
)
from torchrecon.solvers import Callback

ROUNDS = 7
_CELLS_A_WIDTH = 2.0


def for_each(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`work` on each item, on as many threads as torch has."""
    threads = min(len(items), torch.get_num_threads())
    if threads < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


def begin(frame: np.ndarray, corner: np.ndarray, settings: Settings) -> Scene:
    """A frame's usable samples, its noise and a first background."""
    instrument = settings.instrument
    scene = samples.open_scene(frame, corner, settings)
    background.fit_background(scene, settings)
    noise.measure_noise(scene, instrument.noise)
    samples.drop_sharp_samples(scene, instrument)
    peaks.add_saturated(scene, instrument)
    background.fit_background(scene, settings)
    return scene


def find_the_boldest(scene: Scene, settings: Settings) -> None:
    """A supple background would swallow wide sources and groups, so those get a stiff one first."""
    stiff = background.no_suppler_than(settings, background.STIFF)
    if stiff is not settings:
        background.fit_background(scene, stiff)
        settle(scene, stiff, 3)
        # The rest may be hills of the background. Any that are sources will be found again.
        is_bold = scene.sources["significance"] > 1.6 * settings.threshold
        scene.replace(scene.sources[is_bold], settings.instrument)
        background.fit_background(scene, settings)


def resolve_crowds(
    scenes: Sequence[Scene], settings: Settings, callbacks: Sequence[Callback] = ()
) -> None:
    """Start scenes from the sparse solve, since no peak stands out in a crowd."""
    if settings.psf.ndim == 2:  # clumps on the data's own grid would merge
        needed = np.ceil(_CELLS_A_WIDTH / settings.psf.widths).astype(int)
        settings = replace(settings, upsample=tuple(np.maximum(settings.upsample, needed).tolist()))
    if settings.has_background and settings.nonneg:
        for_each(lambda scene: crowds.lower_background(scene, settings), scenes)

    def adopt(pair: tuple[Scene, np.ndarray]) -> None:
        crowds.add_clumps(*pair, settings)
        fitting.fit_sources(pair[0], settings, may_split=False)
        background.fit_background(pair[0], settings)

    for_each(
        adopt, list(zip(scenes, crowds.solve_on_grid(scenes, settings, callbacks), strict=True))
    )


def improve(scene: Scene, settings: Settings) -> bool:
    """One round of every stage. Returns whether the sources or the clutter changed."""
    before, cluttered = len(scene.sources), clutter.excess(scene, settings)
    noise.measure_noise(scene, settings.instrument.noise)
    scores, weights = clutter.measure_clutter(scene, settings)
    highest = peaks.add_peaks(scene, scores, weights, settings)
    born = len(scene.sources) - before
    # Until now, the new sources bent the background and passed for clutter.
    if highest > 0.9 * settings.threshold:
        background.fit_background(scene, settings)
        clutter.measure_clutter(scene, settings)
    changes = fitting.fit_sources(scene, settings)
    background.fit_background(scene, settings)
    left = clutter.excess(scene, settings)
    is_steady = 0.8 < left / cluttered < 1.25 or left < 1.25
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
            crowds.solve_on_grid(scenes, settings, callbacks)
        for_each(lambda scene: find_the_boldest(scene, settings), scenes)
    for_each(lambda scene: settle(scene, settings, rounds), scenes)
    return scenes


def _traces(
    frames: np.ndarray, corner: np.ndarray, settings: Settings, callbacks: Sequence[Callback]
) -> list[Scene]:
    if callbacks:
        bare = [estimate_traces.begin(frame, corner, settings) for frame in frames]
        crowds.solve_on_grid(bare, settings, callbacks)
    traces = for_each(lambda own: estimate_traces.estimate_one(own, corner, settings), list(frames))
    estimate_traces.conclude(traces, settings)
    return traces


def reported(scene: Scene, settings: Settings) -> np.ndarray:
    """The last stages, which turn a settled scene's sources into those of the table.

    The tests for hills and extended objects need room around a source, which a crowd lacks.
    """
    instrument = settings.instrument
    sources = scene.sources[scene.sources["significance"] >= settings.least_significance]
    if settings.psf.ndim == 1:
        return sources
    sources = sources[~samples.is_too_sharp(sources, instrument)]
    sources = sources[~samples.is_under_a_mask(scene, sources, instrument)]
    sources["place_error"] = errors.place_errors(scene, sources, settings)
    if not instrument.is_crowded:
        sources = sources[~hills.is_a_hilltop(scene, sources, settings)]
        sources = misfits.trust_the_light(
            scene, misfits.merge_twins(sources, instrument), instrument
        )
        return sources[~ridges.is_part_of_an_object(scene, sources, instrument.psf)]
    return pairs.split_hidden_pairs(sources, instrument.psf.widths) if settings.nonneg else sources
