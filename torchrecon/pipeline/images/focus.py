"""A frame whose sources all differ from the run's PSF, as when the focus drifts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from torchrecon.ops.cpu.runtime import kernel
from torchrecon.ops.point_sources import MODES, SHAPE_MEAN
from torchrecon.pipeline.model.instrument import Blur, Settings
from torchrecon.pipeline.model.noise_model import noise_variance
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.psf_error import typical_wings
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import SPOT_SHAPE, SPOT_SIZE_ERROR, as_matrix, widening

# A source has a vote if its size is known to this, and so many votes can change the PSF.
_MEASURED = 0.15
_FEWEST = 3
# Three quarters of them must differ from the usual shape by this much more than they scatter.
_CLEAR = 0.1
# A focus is a multiple of this, so that frames can share their tables.
_STEP = 0.1
# From this far out of focus, little is known of the profile.
_UNLIKE = 0.15
# Its halo may then be this many times the wings of a lens in focus.
_HALO = 5.0
# The largest error that leaves a source significant, over its peak and its width in samples.
_MOST_ERROR = 0.18
# Scenes disagree from this many times the squared range of the votes within one.
_CHANCE = 2.0
# A new focus is kept unless its fit leaves this share of the sources' power beyond the noise.
_MOST_LEFT = 0.25
_FARTHEST = 1.6
_MOST_SHEAR = 0.6


@kernel
def _middle_votes(sources: np.ndarray) -> np.ndarray:
    """Of (votes, modes): the middle half of how far the spots' shapes lie from the usual."""
    errors = sources[:, SPOT_SIZE_ERROR]
    (voters,) = ((errors > 0) & (errors < _MEASURED)).nonzero()
    count = len(voters) * (len(voters) >= _FEWEST)
    quarter = count // 4
    middle = np.empty((count - 2 * quarter, MODES))
    votes = np.empty(count)
    for mode in range(MODES):
        for k in range(count):
            votes[k] = sources[voters[k], SPOT_SHAPE + mode] - sources[voters[k], SHAPE_MEAN + mode]
        order = np.argsort(votes)
        for k in range(len(middle)):
            middle[k, mode] = votes[order[quarter + k]]
    return middle


@kernel
def _agreed_offset(sources: np.ndarray) -> np.ndarray | None:
    """The mean of the middle votes, if those agree on another shape."""
    middle = _middle_votes(sources)
    mean = np.zeros(MODES)
    is_agreed = False
    for mode in range(MODES if len(middle) else 0):
        low, high = middle[0, mode], middle[-1, mode]
        is_agreed |= max(low, -high) > _CLEAR + high - low
        for k in range(len(middle)):
            mean[mode] += middle[k, mode] / len(middle)
    return mean if is_agreed else None


def defocus_error(psf: Psf, distance: float) -> np.ndarray:
    """The model error of a PSF that is this far from its focus, where its profile is unknown."""
    radii = np.sqrt(sum(each**2 for each in np.ix_(*map(np.divide, psf.offsets, psf.widths))))
    inside = (
        min(offsets[-1] / w for offsets, w in zip(psf.offsets, psf.widths, strict=True)) - radii
    ).clip(0, 1)
    most = _MOST_ERROR * np.sqrt(psf.widths[-2:].prod())
    halo = psf.peak * np.minimum(_HALO * typical_wings(radii.clip(3)), most) * inside
    return min(distance / _UNLIKE, 1.0) ** 2 * halo


def disagreement(scenes: Sequence[Scene]) -> float:
    """The scatter of the focus among some scenes, beyond what that of their sources explains."""
    votes = [own for scene in scenes if len(own := _middle_votes(as_matrix(scene.sources)))]
    if len(votes) < 2:
        return 0.0
    between = np.var([own.mean(0) for own in votes], 0, ddof=1)
    by_chance = np.mean([(own[-1] - own[0]) ** 2 for own in votes], 0)
    return float(np.sqrt((between - _CHANCE * by_chance).clip(0).sum()))


def better_focus(scene: Scene) -> tuple[float, ...] | None:
    """The `Scene.focus` that its sources agree on, unless it has that already."""
    if (offset := _agreed_offset(as_matrix(scene.sources))) is None:
        return None
    limits = np.array([_FARTHEST, _FARTHEST, _MOST_SHEAR, _FARTHEST])
    focus = tuple((_STEP * np.round((scene.focus + offset).clip(-limits, limits) / _STEP)).tolist())
    return None if focus == scene.focus else focus


def is_explained(scene: Scene) -> bool:
    """Whether its sources account for a frame. The blends of a crowd look wide too, but do not."""
    noise = noise_variance(scene.variance, scene.background, scene.model, 1)
    left = (scene.residual**2 - noise * scene.valid).sum()
    return bool(left < _MOST_LEFT * (scene.model**2).sum())


@lru_cache(maxsize=32)
def refocused(settings: Settings, focus: tuple[float, ...]) -> Settings:
    """With the PSF stretched. A lens also changes its profile then, so nothing is split."""
    instrument = settings.instrument
    psf = instrument.psf
    factors = np.maximum(widening(np.array(focus))[-psf.ndim :], 0.5 / psf.widths)
    stretched = psf.stretched(factors).normalized()
    halo = defocus_error(stretched, float(np.linalg.norm(focus)))
    psf_error = np.maximum(instrument.blur.psf_error / factors.prod(), halo)
    field = instrument.shapes.field.copy()
    field[0, 2] += focus[2]  # the taps follow the frame's axes, so each source takes the shear
    return replace(settings, may_split=False).with_instrument(
        blur=Blur(stretched, psf_error),
        shapes=replace(instrument.shapes, field=field),
        smoothing=instrument.smoothing * (1 if settings.is_smoothing_given else factors),
    )
