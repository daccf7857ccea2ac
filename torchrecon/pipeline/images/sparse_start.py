"""A first guess where sources overlap: the peaks of a short `PDEFPCBregman` solve."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch

from torchrecon.operators import Convolution
from torchrecon.pipeline.common.filters import Separable, bell, correlated, separable
from torchrecon.pipeline.common.peaks import local_maxima, reach_in_samples
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Scene
from torchrecon.solvers import PDEFPCBregman
from torchrecon.solvers.base import last_state

# Once the instrument is known, the fit that follows gains little from more.
ITERATIONS = 30
# Fewer than the paper's ten, so that faint sources enter within those iterations.
_INNER_STEPS = 3
# Cells within about this many widths are one source.
_ONE_SOURCE = 0.3


@lru_cache(maxsize=4)
def _blur(settings: Settings) -> Convolution:
    return settings.psf.core.operator()


@lru_cache(maxsize=4)
def _filters(settings: Settings) -> tuple[Separable, Separable]:
    """One that joins the cells of a source, and one that sums them."""
    widths = settings.psf.widths
    reaches = reach_in_samples(widths, 2 * _ONE_SOURCE)[-len(widths) :]
    joining = separable([bell(_ONE_SOURCE * width) for width in widths])
    return joining, separable([(np.ones(2 * reach + 1), reach) for reach in reaches])


def solve_on_grid(scenes: Sequence[Scene], settings: Settings, iterations: int) -> np.ndarray:
    """The sparse image of what each scene's model leaves."""
    residuals = np.stack([scene.residual for scene in scenes])
    variances = [scene.fine_variance * settings.instrument.noise.per_sample for scene in scenes]
    solver = PDEFPCBregman(
        _blur(settings),
        inner_steps=_INNER_STEPS,
        noise=torch.tensor(variances).sqrt(),
        nonneg=settings.nonneg,
        max_iter=iterations,
        finish=False,  # these sources lie between the cells
    )
    data = torch.from_numpy(residuals).reshape(len(scenes), *residuals.shape[-settings.psf.ndim :])
    with torch.no_grad():
        return last_state(solver, data).x.numpy().reshape(residuals.shape)


def add_maxima(scene: Scene, x: np.ndarray, settings: Settings) -> None:
    """Add a source at each local maximum of the scene's sparse image, with the sum around it."""
    joining, summing = _filters(settings)
    heights = np.abs(correlated(x.ravel(), x.shape, joining)).reshape(x.shape)
    indices, positions = local_maxima(heights, 0.0, (1, 1, 1))
    sums = correlated(x.ravel(), x.shape, summing).take(indices)
    (lit,) = sums.nonzero()
    scene.add(positions.take(lit, 0), sums.take(lit), settings.instrument)
