"""Learning the instrument of images and volumes: fit a sample, learn from it, and repeat."""

from dataclasses import replace

import numpy as np

from torchrecon.pipeline import diagnostics
from torchrecon.pipeline.common.sample import Sample
from torchrecon.pipeline.images.calibrate import camera, crowding, noise
from torchrecon.pipeline.images.calibrate.calibrator import Learner
from torchrecon.pipeline.images.calibrate.first_look import FirstLook, first_look
from torchrecon.pipeline.images.calibrate.multiplets import find_echo
from torchrecon.pipeline.model.calibration import Calibration
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.noise_model import Noise
from torchrecon.pipeline.options import Options

# The first guess when there is none, and the factor by which a given one must be off to be dropped.
_ANY_WIDTH, _FAR_OFF = 1.5, 1.4
_NARROWEST = 0.6
# A crowd needs a closer one: this is the error in its logarithm from which it is dropped there.
_OFF_FOR_A_CROWD = 0.07
# A kernel that changes by less than this share hides no side lobe.
_CLOSE = 0.04
_LONE_ROUNDS, _TRIAL_ROUNDS, _MOST_ROUNDS = 2, 2, 7


def _or_as_a_crowd(sparse: Learner, guess: Family) -> Learner:
    """The learner as it is, or one that started from the sparse solve, if that explains more."""
    gain = sparse.instrument.noise.gain
    crowd = Learner(sparse.sample, guess, sparse.options, Noise(gain, gain))
    crowd.assume_a_crowd()
    crowd.practise(_TRIAL_ROUNDS)
    crowd.fit()
    is_plain = crowding.is_plainly_crowded(sparse.scenes, sparse.settings)
    if not (is_plain or crowding.explains_more(crowd.scenes, sparse.scenes, crowd.settings)):
        return sparse
    crowd.practise(_MOST_ROUNDS)
    return crowd


def _from_lone_sources(learner: Learner) -> Learner:
    learner.fit_enough()
    for _ in range(_LONE_ROUNDS):
        if learner.learn_from_lone_sources() < _CLOSE:
            break
    learner.practise(_MOST_ROUNDS)
    return learner


def _leaves_dark_spots(learner: Learner) -> bool:
    """The middle of a bright ring looks dark too, but there the fit explains most of the data."""
    scenes = learner.scenes[:4]
    left = sum(np.sum(scene.weighed()[0] ** 2 * scene.valid) for scene in scenes)
    return bool(left > 0.2 * sum(np.sum(scene.model**2) for scene in scenes))


def _better_guesses(
    guess: Family, look: FirstLook, is_blind: bool, options: Options
) -> tuple[Family, Family]:
    """For lone sources and for a crowd: the width that the spots show, if the guess is far off."""
    seen, error = guess, abs(np.log(look.scale))
    if options.fit_kernel is not False and guess.measured is None:
        seen = guess.scaled(max(look.scale, _NARROWEST / guess.psf.widths.max()))
    for_lone = seen if look.is_clear and (is_blind or error > np.log(_FAR_OFF)) else guess
    return for_lone, seen if is_blind or error > _OFF_FOR_A_CROWD else for_lone


def _warnings(
    learner: Learner, settings: Settings, guess: Family, look: FirstLook, is_blind: bool
) -> list[str]:
    scenes = learner.scenes
    warnings = diagnostics.of_rows(learner.sample.frames[0]) if is_blind else []
    warnings += diagnostics.of_level(scenes, settings)
    if look.is_clear and look.is_dark and settings.nonneg and _leaves_dark_spots(learner):
        warnings.append(diagnostics.DARK_SPOTS)
    elif is_blind and not any(len(scene.sources) for scene in scenes):
        warnings.append(diagnostics.nothing_to_learn_from(learner.family()))
    elif crowding.leaves_light(scenes, settings, diagnostics.UNRESOLVED):
        warnings.append(diagnostics.TOO_DENSE)
    if not learner.is_free and np.abs(learner.mean).max() > diagnostics.OFF:
        return [*warnings, diagnostics.kept_kernel_is_off(guess, learner.family())]
    return warnings + diagnostics.of_shapes(scenes, settings)


def learn(family: Family, sample: Sample, options: Options, count: int) -> Calibration:
    """`count` is that of the run's frames."""
    is_blind = not family.values
    guess = replace(family, values=(_ANY_WIDTH,) * family.ndim) if is_blind else family
    few = sample.first(4)
    known = noise.first_gain(Learner(few, guess, options, Noise()).scenes)
    look = first_look(Learner(few, guess, options, known).scenes, guess.psf.widths)
    guess, for_a_crowd = _better_guesses(guess, look, is_blind, options)
    learner = _from_lone_sources(Learner(sample, guess, options, known))
    oddity = np.abs(learner.kernel.table).max() / learner.kernel.raw.peak
    echo = find_echo(learner.scenes, learner.instrument, oddity)
    if echo and learner.is_free and not echo.may_be_real:
        learner, echo = _from_lone_sources(Learner(sample, guess, options, known, echo.psf)), None
    if crowding.may_be_crowded(learner.scenes, learner.settings):
        learner = _or_as_a_crowd(learner, for_a_crowd)
    settings, found = learner.finished(), learner.family()
    if count >= camera.LONG:
        settings = settings.knowing(camera=camera.camera_of(learner.scenes, settings))
    warnings = [diagnostics.ECHO] * bool(echo) + _warnings(learner, settings, guess, look, is_blind)
    return Calibration(found if learner.is_free else guess, settings.instrument, tuple(warnings))
