"""Checking a kernel against a sample of the data, and fitting its numbers."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import signal

from torchrecon.pipeline.estimate import Estimate, Settings, estimate
from torchrecon.pipeline.families import Family

# In logarithms: the first step from given and from guessed numbers, and the last.
_FIRST_STEP, _BLIND_STEP, _LAST_STEP = 0.1, 0.4, 0.01
# What a move must gain in χ², and as a share of the score, since the fit itself is a little
# erratic.
_LEAST_GAIN, _LEAST_SHARE = 20, 1e-3
_MOST_TRIALS, _ROUNDS = 30, 4
# A given width is corrected by at most this factor, unless a fit was asked for.
_TRUSTED = 1.6
# Above this, a trace's slow noise would leave no event to fit the kernel to.
_MOST_SPREAD = 3
_GUESSES = {"gaussian": (2.0,), "calcium": (2.0, 20.0)}


class Calibration(NamedTuple):
    """The kernel to use, and what is wrong with it."""

    family: Family
    warnings: tuple[str, ...]


def first_guess(family: Family, sample: np.ndarray) -> Family:
    """Numbers to start from, for a kernel that was given by its name alone."""
    if family.name != "ricker":
        return replace(family, values=_GUESSES[family.name] * family.ndim)
    length = min(sample.shape[-1], 256)
    frequencies, power = signal.welch(np.nan_to_num(sample), nperseg=length, detrend="linear")
    # Without its floor of noise, a Ricker's power has its mean at 1.06 times its peak frequency.
    power = (power.sum(0) - np.median(power.sum(0))).clip(0) + 1e-300
    return replace(
        family, values=(float(np.clip(power @ frequencies / power.sum() / 1.06, 0.005, 0.4)),)
    )


class _Trials:
    """Scores kernels by χ² plus the price of their sources, all under one noise model."""

    def __init__(self, sample: np.ndarray, settings: Settings) -> None:
        self.sample, self.settings = (
            sample,
            replace(settings, upsample=(2 if sample.ndim == 3 else 1,) * (sample.ndim - 1)),
        )
        self.tried: dict[tuple[float, ...], list[Estimate]] = {}

    def __getitem__(self, family: Family) -> list[Estimate]:
        key = tuple(np.round(family.values, 6))
        if key not in self.tried:
            self.tried[key] = estimate(
                self.sample, replace(self.settings, psf=family.psf), rounds=_ROUNDS
            )
        return self.tried[key]

    def prefers(self, new: Family, old: Family) -> bool:
        scores = np.zeros(2)
        for pair in zip(self[new], self[old], strict=True):
            variance = np.minimum(pair[0].variance, pair[1].variance) + 1e-300
            for side, each in enumerate(pair):
                # Gross misfits count by their size, not by its square.
                size = np.abs(each.residual) / np.sqrt(variance)
                scores[side] += (
                    np.where(size < 4, size**2, 8 * size - 16).sum()
                    + self.settings.threshold**2 * each.tested
                )
        return bool(scores[0] < scores[1] - max(_LEAST_GAIN, _LEAST_SHARE * scores[1]))


def calibrate(
    family: Family, sample: np.ndarray, settings: Settings, fit: bool | None
) -> Calibration:
    """Search over the kernel's length and, for a full `fit`, over each of its numbers."""
    is_blind = not family.values
    given = best = first_guess(family, sample) if is_blind else family
    trials, count, is_full = _Trials(sample, settings), len(given.values), bool(fit) or is_blind
    if settings.is_event_trace:  # so that a kernel gains nothing by fitting slow noise
        spread = float(np.clip(max(each.spread for each in trials[given]), 1, _MOST_SPREAD))
        trials = _Trials(sample, replace(settings, threshold=spread * settings.threshold))
    adopts = is_full or (fit is None and family.name == "gaussian")
    ways = [np.ones(count), *(np.eye(count) if is_full and count > 1 else [])]
    step, most = _BLIND_STEP if is_blind else _FIRST_STEP, math.log(30 if is_full else _TRUSTED)
    while step > _LAST_STEP and len(trials.tried) < _MOST_TRIALS:
        for way in (sign * way for way in ways for sign in (1, -1)):
            while len(trials.tried) < _MOST_TRIALS:
                moved = best.scaled(np.exp(step * way))
                too_far = (
                    np.abs(np.log(np.add(moved.values, 1e-3) / np.add(given.values, 1e-3))).max()
                    > most
                )
                if too_far or moved.is_too_narrow or not trials.prefers(moved, best):
                    break
                best = moved
        if not adopts:
            break
        step /= 2
    if is_blind and not any(each.tested for each in trials[best]):
        return Calibration(
            given, (f"no source was clear enough to fit the kernel to, so {given} is a guess",)
        )
    if adopts or best is given:
        return Calibration(best, ())
    return Calibration(
        given,
        (
            f"the kernel looks wrong: {best} explains the data better than {given}; let it be "
            "fitted",
        ),
    )
