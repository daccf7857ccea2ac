"""Calibrating the instrument of images and volumes: fit a sample, learn from it, and repeat."""

import math
from dataclasses import replace

import numpy as np

from torchrecon.pipeline import diagnostics
from torchrecon.pipeline.common.sample import Probes
from torchrecon.pipeline.images import crowding
from torchrecon.pipeline.images.calibrate.calibrator import Calibrator, first_settings
from torchrecon.pipeline.images.calibrate.gain import first_gain
from torchrecon.pipeline.images.calibrate.kernel import Kernel
from torchrecon.pipeline.images.calibrate.multiplets import find_multiplet
from torchrecon.pipeline.images.calibrate.spectral_width import spectral_scale
from torchrecon.pipeline.images.calibrate.survey import Survey, survey
from torchrecon.pipeline.model.calibration import Calibration
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.noise_model import Noise
from torchrecon.pipeline.options import Options

# The first guess when there is none, and the factor by which a given one must be off to be dropped.
_ANY_WIDTH = 1.5
_FAR_OFF = 1.4
_NARROWEST = 0.6
# A kernel that changes by less than this share hides no side lobe.
_CLOSE = 0.04
_LONE_ROUNDS = 4
_TRIAL_ROUNDS = 2
_MOST_ROUNDS = 7


def _or_as_a_crowd(sparse: Calibrator, guess: Family) -> Calibrator:
    """The calibrator as it is, or one that started from the sparse solve, if that explains more."""
    gain = sparse.instrument.noise.gain
    crowd = Calibrator(sparse.sample, guess, sparse.options, Noise(gain, gain), sparse.contrast)
    crowd.assume_a_crowd()
    crowd.iterate(_TRIAL_ROUNDS)
    crowd.fit()
    is_plain = crowding.is_plainly_crowded(sparse.scenes, sparse.settings)
    if not (is_plain or crowding.explains_more(crowd.scenes, sparse.scenes, crowd.settings)):
        sparse.iterate(_MOST_ROUNDS * crowding.is_dense(sparse.scenes, sparse.settings))
        return sparse
    crowd.iterate(_TRIAL_ROUNDS)
    return crowd


def _from_lone_sources(calibrator: Calibrator) -> Calibrator:
    calibrator.fit_enough()
    for _ in range(_LONE_ROUNDS):
        if calibrator.fit_isolated_sources() < _CLOSE:
            break
    calibrator.iterate(
        _TRIAL_ROUNDS if crowding.is_dense(calibrator.scenes, calibrator.settings) else _MOST_ROUNDS
    )
    return calibrator


def _leaves_dark_spots(calibrator: Calibrator) -> bool:
    """The middle of a bright ring looks dark too, but there the fit explains most of the data."""
    scenes = calibrator.scenes[:4]
    left = sum(np.sum(scene.residual**2) for scene in scenes)
    return bool(left > 0.2 * sum(np.sum(scene.model**2) for scene in scenes))


def _rescaled(guess: Family, scale: float, options: Options) -> Family:
    """The first guess at another width, unless it is to be kept or was measured."""
    if options.fit_kernel is False or guess.measured is not None:
        return guess
    return guess.scaled(max(scale, _NARROWEST / guess.psf.widths.max()))


def _warnings(
    calibrator: Calibrator, settings: Settings, guess: Family, look: Survey, is_blind: bool
) -> list[str]:
    scenes = calibrator.scenes
    warnings = diagnostics.of_rows(calibrator.sample.frames[0]) if is_blind else []
    warnings += diagnostics.of_level(scenes, settings)
    if look.is_dark and settings.nonneg and _leaves_dark_spots(calibrator):
        warnings.append(diagnostics.DARK_SPOTS)
    elif is_blind and not any(len(scene.sources) for scene in scenes):
        warnings.append(diagnostics.nothing_to_learn_from(calibrator.family()))
    elif crowding.leaves_light(scenes, settings, diagnostics.UNRESOLVED):
        warnings.append(diagnostics.TOO_DENSE)
    if not calibrator.is_free and np.abs(calibrator.mean).max() > diagnostics.OFF:
        return [*warnings, diagnostics.kept_kernel_is_off(guess, calibrator.family())]
    return warnings + diagnostics.of_shapes(scenes, settings)


def calibrate(family: Family, probes: Probes, options: Options) -> Calibration:
    """The instrument that made some windows."""
    is_blind = not family.values
    first_guess = replace(family, values=(_ANY_WIDTH,) * family.ndim) if is_blind else family
    first_width = math.sqrt(first_guess.psf.widths[-2:].prod())
    settings = first_settings(first_guess, Kernel.around(first_guess.psf), options, Noise())
    look = survey(probes, settings, None if is_blind else first_width)
    sample = look.sample
    bare = look.scenes[:4]
    known = first_gain(bare)
    contrast = float(
        np.median([np.abs(scene.residual).max() / scene.fine_variance**0.5 for scene in bare])
    )
    guess = _rescaled(first_guess, (look.width or first_width) / first_width, options)
    calibrator = _from_lone_sources(Calibrator(sample, guess, options, known, contrast))
    oddity = np.abs(calibrator.kernel.table).max() / calibrator.kernel.raw.peak
    multiplet = find_multiplet(calibrator.scenes, calibrator.instrument, oddity)
    if multiplet and calibrator.is_free and not multiplet.may_be_real:
        calibrator = _from_lone_sources(
            Calibrator(sample, guess, options, known, contrast, multiplet.psf)
        )
        multiplet = None
    if crowding.may_be_crowded(calibrator.scenes, calibrator.settings):
        scale = spectral_scale(bare, first_guess.psf.widths)
        calibrator = _or_as_a_crowd(calibrator, _rescaled(first_guess, scale, options))
    settings = calibrator.finished()
    found = calibrator.family()
    warnings = [diagnostics.MULTIPLETS] * bool(multiplet) + _warnings(
        calibrator, settings, guess, look, is_blind
    )
    return Calibration(found if calibrator.is_free else guess, settings.instrument, tuple(warnings))
