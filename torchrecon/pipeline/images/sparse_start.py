"""A first guess where sources overlap: `PDEFPCBregman` on the grid."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage, spatial

from torchrecon.operators import Mask, Operator
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.psf import fine_positions
from torchrecon.pipeline.model.scene import Scene
from torchrecon.solvers import Callback, PDEFPCBregman

_ITERATIONS = 200
# Cells within about this share of the kernel's width are one source.
_COMPONENT = 0.3


def solve_on_grid(
    scenes: Sequence[Scene], settings: Settings, callbacks: Sequence[Callback] = ()
) -> np.ndarray:
    """The sparse image of what each scene's model leaves, on the finer grid."""
    psf = settings.psf
    shape = (len(scenes), *scenes[0].data.shape[-psf.ndim :])
    valid = np.stack([scene.valid for scene in scenes]).reshape(shape)
    left = np.stack([s.data - s.background - s.model for s in scenes]).reshape(shape) * valid
    blur = psf.core.operator(settings.upsample)
    # A mask cannot raise the norm, and the blur's own is known without iterating.
    norm = blur.norm(torch.empty(np.multiply(shape[1:], settings.upsample).tolist()))
    operator: Operator = blur if valid.all() else Mask(valid > 0, ndim=psf.ndim) @ blur
    variances = [scene.fine_variance * settings.instrument.noise.per_sample for scene in scenes]
    solver = PDEFPCBregman(
        operator,
        1.8 / norm**2,
        noise=torch.tensor(variances).sqrt(),
        nonneg=settings.nonneg,
        max_iter=_ITERATIONS,
        finish=False,  # these sources lie between the cells
    )
    with torch.no_grad():
        return solver.solve(torch.from_numpy(left), callbacks=callbacks).x.numpy()


def find_peaks(x: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centroids and sums of the connected components of x. Widths are in cells."""
    centroids = [np.empty((0, x.ndim))]
    sums = [np.empty(0)]
    for sign in (1, -1):
        part = np.maximum(sign * x, 0)
        cells = np.argwhere(part)
        if len(cells) == 0:
            continue
        mass = part[tuple(cells.T)]
        smooth = ndimage.gaussian_filter(part, _COMPONENT * widths, truncate=3)
        tops = np.argwhere((smooth > 0) & (smooth == ndimage.maximum_filter(smooth, 3)))
        owner = np.unique(
            spatial.KDTree(tops / widths).query(cells / widths)[1], return_inverse=True
        )[1]
        total = np.bincount(owner, mass)
        centroids.append(
            np.stack([np.bincount(owner, mass * column) for column in cells.T], 1) / total[:, None]
        )
        sums.append(sign * total.astype(np.float64))
    return np.concatenate(centroids), np.concatenate(sums)


def add_components(scene: Scene, x: np.ndarray, settings: Settings) -> None:
    """Add a source for each connected component of the scene's sparse image."""
    cells, sums = find_peaks(x, settings.psf.widths * settings.upsample)
    places = np.pad(fine_positions(cells, settings.upsample), [(0, 0), (3 - x.ndim, 0)])
    low, high = scene.bounds(settings.instrument).T
    measurable = ((places >= low) & (places <= high)).all(1) & (sums != 0)
    scene.add(places[measurable], sums[measurable], settings.instrument)
