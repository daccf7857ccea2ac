"""Learning the instrument of images and volumes: fit a sample, learn from it, and repeat."""

from dataclasses import replace

import numpy as np

from torchrecon.pipeline.families import Family
from torchrecon.pipeline.learning import crowding, diagnosis
from torchrecon.pipeline.learning.calibration import Calibration
from torchrecon.pipeline.learning.first_look import first_look
from torchrecon.pipeline.learning.learner import Learner
from torchrecon.pipeline.learning.sample import Sample
from torchrecon.pipeline.options import Options

# The first guess when there is none, and the factor by which a given one must be off to be dropped.
_ANY_WIDTH, _FAR_OFF = 1.5, 1.4
_TRIAL_ROUNDS, _MOST_ROUNDS = 3, 8


def _or_as_a_crowd(sparse: Learner) -> Learner:
    """The learner as it is, or one that started from the sparse solve, if that explains more."""
    crowd = Learner(sparse.sample, sparse.guess, sparse.options)
    crowd.assume_a_crowd(sparse.instrument.noise.gain)
    crowd.practise(_TRIAL_ROUNDS)
    crowd.fit()
    if not crowding.explains_more(crowd.scenes, sparse.scenes, crowd.settings):
        return sparse
    crowd.practise(_MOST_ROUNDS)
    return crowd


def learn(family: Family, sample: Sample, options: Options) -> Calibration:
    is_blind = not family.values
    guess = replace(family, values=(_ANY_WIDTH,) * family.ndim) if is_blind else family
    learner = Learner(sample, guess, options)
    look = first_look(learner.scenes[:4], guess.psf.widths)
    is_off = look.is_clear and abs(np.log(look.scale)) > np.log(_FAR_OFF)
    if learner.is_free and (is_blind or is_off):
        guess = guess.scaled(max(look.scale, 0.5 / guess.psf.widths.max()))
        learner = Learner(sample, guess, options)
    learner.fit()
    learner.practise(_MOST_ROUNDS)
    if crowding.may_be_crowded(learner.scenes, learner.settings):
        learner = _or_as_a_crowd(learner)
    settings, found = learner.finished(), learner.family()
    warnings = []
    if look.is_clear and look.is_dark and settings.nonneg:
        warnings.append(diagnosis.DARK_SPOTS)
    elif is_blind and not any(len(scene.sources) for scene in learner.scenes):
        warnings.append(diagnosis.nothing_to_learn_from(found))
    if not learner.is_free and np.abs(learner.mean).max() > diagnosis.OFF:
        warnings.append(diagnosis.kept_kernel_is_off(guess, found))
    else:
        warnings += diagnosis.of_shapes(learner.scenes, settings)
    return Calibration(found if learner.is_free else guess, settings.instrument, tuple(warnings))
