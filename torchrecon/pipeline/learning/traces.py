"""Learning the instrument of traces: a search over the kernel's numbers, and then the noise."""

import math
from dataclasses import replace

import numpy as np
from scipy import signal

from torchrecon.operators.noise import MEDIAN_DEVIATION
from torchrecon.pipeline import estimate
from torchrecon.pipeline.families import Family
from torchrecon.pipeline.instrument import Blur, Noise, Settings
from torchrecon.pipeline.learning import diagnosis, doubt, noise
from torchrecon.pipeline.learning.calibration import Calibration
from torchrecon.pipeline.learning.sample import Sample
from torchrecon.pipeline.learning.stack import stack_of
from torchrecon.pipeline.options import Options
from torchrecon.pipeline.scene import Scene
from torchrecon.pipeline.stages import clutter

# In logarithms: the first step from given and from guessed numbers, and the last.
_FIRST_STEP, _BLIND_STEP, _LAST_STEP = 0.1, 0.4, 0.01
# What a move must gain in χ², and as a share of the score, since the fit itself is a little
# erratic.
_LEAST_GAIN, _LEAST_SHARE = 20, 1e-3
_MOST_TRIALS, _ROUNDS = 30, 4
# A given width is corrected by at most this factor, unless a fit was asked for.
_TRUSTED = 1.6
# Above this variance, a trace's slow noise would leave no event to fit the kernel to.
_MOST_SLOW = 9
# What a burst leaves beyond this share of its signal is events that are still to be found.
_EVENT_DOUBT = 0.03
_GUESSES = {"gaussian": (2.0,), "calcium": (2.0, 20.0)}


def first_guess(family: Family, sample: np.ndarray) -> Family:
    """Numbers to start from, for a kernel that was given by its name alone."""
    if family.name != "ricker":
        return replace(family, values=_GUESSES[family.name])
    length = min(sample.shape[-1], 256)
    frequencies, power = signal.welch(np.nan_to_num(sample), nperseg=length, detrend="linear")
    # Without its floor of noise, a Ricker's power has its mean at 1.06 times its peak frequency.
    power = (power.sum(0) - np.median(power.sum(0))).clip(0) + 1e-300
    return replace(
        family, values=(float(np.clip(power @ frequencies / power.sum() / 1.06, 0.005, 0.4)),)
    )


class _Trials:
    """Scores kernels by χ² plus the price of their sources, all under one noise model."""

    def __init__(self, sample: Sample, options: Options, known: Noise) -> None:
        self.sample, self.options, self.noise = sample, replace(options, upsample=1), known
        self.tried: dict[tuple[float, ...], list[Scene]] = {}

    def __getitem__(self, family: Family) -> list[Scene]:
        key = tuple(np.round(family.values, 6))
        if key not in self.tried:
            settings = self.options.settings(family).knowing(noise=self.noise)
            self.tried[key] = estimate.estimate(
                self.sample.frames, np.zeros(1), settings, (), _ROUNDS
            )
        return self.tried[key]

    def prefers(self, new: Family, old: Family) -> bool:
        scores, price = np.zeros(2), 2 * self.options.settings(old).threshold ** 2
        for pair in zip(self[new], self[old], strict=True):
            residuals, weights = zip(*(scene.weighed(scene.clutter) for scene in pair), strict=True)
            for side, scene in enumerate(pair):
                # Gross misfits count by their size, not by its square.
                size = np.abs(residuals[side]) * np.sqrt(np.maximum(*weights))
                scores[side] += np.where(size < 4, size**2, 8 * size - 16).sum(dtype=float)
                scores[side] += price * len(scene.sources)
        return bool(scores[0] < scores[1] - max(_LEAST_GAIN, _LEAST_SHARE * scores[1]))


def _slow_noise(scene: Scene, settings: Settings) -> float:
    """The scores' deviation on the side that no event reaches."""
    scores = clutter.matched(*scene.weighed(), settings)[scene.valid > 0]
    return float(np.median(-scores[scores < 0])) / MEDIAN_DEVIATION if (scores < 0).any() else 1.0


def _search(trials: _Trials, given: Family, step: float, is_full: bool, is_final: bool) -> Family:
    """Over the kernel's length and, for a full fit, over each of its numbers."""
    best, count = given, len(given.values)
    ways = [np.ones(count), *(np.eye(count) if is_full and count > 1 else [])]
    most = math.log(30 if is_full else _TRUSTED)
    while step > _LAST_STEP and len(trials.tried) < _MOST_TRIALS:
        for way in (sign * way for way in ways for sign in (1, -1)):
            while len(trials.tried) < _MOST_TRIALS:
                moved = best.scaled(np.exp(step * way))
                change = np.log(np.add(moved.values, 1e-3) / np.add(given.values, 1e-3))
                if np.abs(change).max() > most or moved.is_too_narrow:
                    break
                if not trials.prefers(moved, best):
                    break
                best = moved
        if not is_final:
            break
        step /= 2
    return best


def _with_noise(scenes: list[Scene], settings: Settings) -> Settings:
    """The noise and the kernel's error, from scenes that were fitted without knowing them."""
    for _ in range(2):
        spectrum = noise.learn_spectrum(scenes, settings)
        known = noise.learn_gain(scenes, spectrum) if settings.nonneg else spectrum
        settings = settings.knowing(noise=known)
        if stack := stack_of(scenes, settings.instrument):
            psf = settings.psf
            most = (_EVENT_DOUBT if settings.is_event_trace else 1) * psf.envelope
            learned = np.minimum(doubt.learn_doubt(psf, None, stack), most)
            settings = settings.knowing(blur=Blur(psf, learned))
        for scene in scenes:
            scene.replace(scene.sources, settings.instrument)
            estimate.improve(scene, settings)
    return settings


def learn(family: Family, sample: Sample, options: Options) -> Calibration:
    is_blind = not family.values
    given = first_guess(family, sample.frames) if is_blind else family
    settings, first = options.settings(given), _Trials(sample, options, Noise())[given]
    # A kernel must gain nothing by fitting smooth or slow noise.
    known = noise.learn_spectrum(first, settings)
    slow = max(_slow_noise(scene, settings) for scene in first) ** 2 * settings.is_event_trace
    known = replace(known, clutter=float(np.clip(slow / known.colour, known.clutter, _MOST_SLOW)))
    trials = _Trials(sample, options, known)
    is_full = bool(options.fit_kernel) or is_blind
    adopts = is_full or (options.fit_kernel is None and family.name == "gaussian")
    best = _search(trials, given, _BLIND_STEP if is_blind else _FIRST_STEP, is_full, adopts)
    warnings = []
    if is_blind and not any(len(scene.sources) for scene in trials[best]):
        best, warnings = given, [diagnosis.nothing_to_learn_from(given)]
    elif not adopts and best is not given:
        best, warnings = given, [diagnosis.kept_kernel_is_off(given, best)]
    settings = options.settings(best)
    scenes = trials[best]
    settings = _with_noise(scenes, settings.knowing(noise=known))
    warnings = warnings or diagnosis.of_shapes(scenes, settings)
    return Calibration(best, settings.instrument, tuple(warnings))
