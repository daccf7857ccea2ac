"""What the model leaves unexplained at the kernel's own scale.

Sources that are still to be found only add light, while haze, edges and coloured noise swing both
ways. So the side that sources cannot reach tells how far chance reaches on the other.
"""

import numpy as np

from torchrecon.pipeline.common.background import share_kept
from torchrecon.pipeline.common.filters import bell, filtered
from torchrecon.pipeline.common.mesh import Mesh, mesh_of
from torchrecon.pipeline.common.robust_stats import thinned
from torchrecon.pipeline.images.compiled import pixels
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import in_three

# The σ of the window in widths, by the number of axes. Each holds about 60 independent scores.
_WINDOW = {2: 5.5, 3: 3.0}
# A local variance within this factor of the typical is chance.
_CHANCE = 1.4
# An excess lies mostly along edges and ridges, so there it is larger than its mean over a window.
_PATCHINESS = 1.6


def matched(residual: np.ndarray, weights: np.ndarray, settings: Settings) -> np.ndarray:
    """At each sample, the amplitude of one more source there, over its error under the noise."""
    psf = settings.psf
    scaled = residual * np.sqrt(weights)
    kept = share_kept(settings)
    scores = filtered(scaled, psf.factors[0])
    for term in psf.factors[1:]:
        scores += filtered(scaled, term)
    scores *= np.float32(1 / (kept * np.linalg.norm(psf.pixels)))
    return scores


def local_variance(
    scene: Scene, scores: np.ndarray, settings: Settings
) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """Around each of some cells, the variance that the scores would have without sources.

    The last result is the mean variance of the noise there, which is the unit of the first.
    """
    windows = _WINDOW[settings.psf.ndim] * settings.psf.widths
    cells = mesh_of(scores.shape, tuple(in_three(np.ceil(windows / 2.5), 1.0).tolist()))
    lines = [bell(width) for width in windows / cells.sides[-len(windows) :]]
    pooled = np.zeros((4, *cells.shape), np.float32)
    pixels.pool_sides(scores, scene.valid, scene.background, scene.variance, cells.edges, pooled)
    count, noise, *sums = filtered(pooled[: 3 if settings.nonneg else 4], lines)
    return cells, 2 * np.min(sums, 0) / (noise + 1e-30), noise / (count + 1e-30)


def measure_excess_variance(scene: Scene, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The local variance where it is clearly above the instrument's typical one, and else that.

    Returns the scores, and the weights that they were made with.
    """
    residual, weights = scene.weighed()
    scores = matched(residual, weights, settings)
    cells, local, noise = local_variance(scene, scores, settings)
    typical = settings.instrument.noise.excess_variance
    extra = _PATCHINESS * (local - _CHANCE * typical).clip(0)
    # An edge leaves as much on its bright side as on its dark one, where the noise is less.
    scene.excess_variance = cells.spread(extra * noise)
    pixels.add_over_noise(
        typical, scene.background.ravel(), scene.variance, scene.excess_variance.ravel()
    )
    return scores, weights


def excess(scene: Scene, settings: Settings) -> float:
    """The mean excess variance over the instrument's typical one."""
    return float(thinned(scene.excess_variance).mean()) / settings.instrument.noise.excess_variance
