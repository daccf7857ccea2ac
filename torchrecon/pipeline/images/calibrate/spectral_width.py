"""The width of the PSF from the power spectrum, which overlapping sources do not widen.

Points at random positions have a flat spectrum, so that of their image is the PSF's own plus the
noise's. A background and clustering add only to the lowest frequencies.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from torchrecon.pipeline.model.scene import Scene

# The widths that are tried, over the first guess.
_SCALES = np.geomspace(0.3, 3, 116)
_BANDS = 40
# Frequencies count from this many radians a width, where a Gaussian has a third of its power.
_LOWEST = 1.0
_REWEIGHTINGS = 6


def _best_scale(squares: np.ndarray, power: np.ndarray, counts: np.ndarray) -> float:
    """By Whittle's likelihood of a · exp(−scale² · squares) + b, for bands of so many waves."""
    bells = np.exp(-(_SCALES[:, None] ** 2) * (squares - squares[0]))
    terms = np.stack([bells, np.ones_like(bells)], 2)
    fitted = np.broadcast_to(power, bells.shape)
    for _ in range(_REWEIGHTINGS):
        weighted = terms.mT * (counts / fitted**2)[:, None]
        normal = weighted @ terms * (1 + 1e-9 * np.eye(2))
        sizes = np.linalg.solve(normal, weighted @ power[:, None]).clip(0)
        fitted = np.maximum((terms @ sizes)[..., 0], 1e-3 * power)
    return float(_SCALES[((np.log(fitted) + power / fitted) @ counts).argmin()])


def spectral_scale(scenes: Sequence[Scene], widths: np.ndarray) -> float:
    """The width of the Gaussian that has the scenes' spectrum, over the first guess."""
    shape = scenes[0].data.shape[-len(widths) :]
    waves = (np.pi * np.arange(n) / n * width for n, width in zip(shape, widths, strict=True))
    squares = np.ravel(sum(each**2 for each in np.ix_(*waves)))
    spectra = (
        fft.dctn(scene.residual * np.float64(scene.unit), norm="ortho") ** 2 for scene in scenes
    )
    power = np.array([each.ravel() for each in spectra], np.float64).mean(0)
    scale = 1.0
    for _ in range(2):
        is_used = squares * scale**2 > _LOWEST**2
        if np.count_nonzero(is_used) < _BANDS or not power[is_used].all():
            break
        bands = np.rint(_BANDS * np.sqrt(squares[is_used] / squares.max()))
        bands = np.unique(bands, return_inverse=True)[1]
        counts = np.bincount(bands)
        means = [np.bincount(bands, each[is_used]) / counts for each in (squares, power)]
        scale = _best_scale(means[0], means[1] / means[1].max(), counts)
    return scale
