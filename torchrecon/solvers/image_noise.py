"""The noise in data that is itself an image, from the principal components of its patches.

Patches of an image span few directions, and noise all of them alike. So the weak components of
the patches with little texture hold only noise. The idea is that of Liu, Tanaka and Okutomi (2013).
"""

import math
import warnings

import torch
from torch import Tensor

from torchrecon.operators import Convolution, FilterBank
from torchrecon.operators.normal_equations import grid_axes
from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask, has_values, to_host
from torchrecon.solvers.problem import Problem
from torchrecon.solvers.state import of_problems

# The side of a patch, by the number of axes.
_SIDE = {1: 12, 2: 7, 3: 4}
# For each sample of a patch: the fewest patches that tell anything, and the most that are taken.
_FEWEST = 6
_MOST = 400
# The share of them, with the least texture, in which the noise is measured.
_PLAIN = 0.2
# The image of a constant changes between neighbours by less than this share of its size.
_ROUGH = 0.1


def _patches(y: Tensor, ndim: int, grid_ndim: int) -> Tensor | None:
    """Of shape (*batch, patches, samples), in float64 on the host, or None if they are too few."""
    sides = [min(_SIDE[grid_ndim], -(-n // 4)) for n in y.shape[-grid_ndim:]]
    size = math.prod(sides)
    count = math.prod(y.shape[-ndim:])
    gap = max(round((count / (_MOST * size)) ** (1 / grid_ndim)), 1)
    patches = y
    for axis, side in enumerate(sides, y.ndim - grid_ndim):
        patches = patches.unfold(axis, side, gap)
    patches = patches.reshape(*y.shape[:-ndim], -1, size)
    if size < 4 or patches.shape[-2] < _FEWEST * size:
        return None
    patches = to_host(patches).to(torch.promote_types(y.dtype, torch.float64))
    return patches - patches.mean(-1, keepdim=True)


def _weak_variance(patches: Tensor) -> Tensor:
    """The strong components choose the patches, so that the choice does not bias the weak ones."""
    count, size = patches.shape[-2:]

    def powers(basis_from: Tensor) -> Tensor:
        basis = torch.linalg.eigh(basis_from.mH @ basis_from).eigenvectors
        return (patches @ basis[..., 1:]).abs().square()  # the first is the mean, which is gone

    texture = powers(patches)[..., size // 3 :].sum(-1)
    # A patch with none at all is clipped or blank, and has no noise either.
    order = texture.where(texture > 0, torch.inf).argsort(-1)
    plain, others = order.tensor_split([math.ceil(_PLAIN * count)], -1)
    weak = powers(patches.take_along_dim(others[..., None], -2))[..., : size // 3]
    return weak.mean(-1).gather(-1, plain).mean(-1)


@torch.no_grad()
def with_image_noise(problem: Problem) -> Problem:
    """With the noise of the problems whose data is an image."""
    y = problem.y.detach()
    ndim = problem.data_ndim
    grid_ndim = len(grid_axes(problem.operator))
    is_on_a_grid = 1 <= grid_ndim <= min(ndim, 3) and problem.structure.measured is None
    if problem.is_noise_given or not (is_on_a_grid and has_values(y)):
        return problem
    if (patches := _patches(y, ndim, grid_ndim)) is None:
        return problem
    noise = _weak_variance(patches).sqrt().to(problem.peak.dtype).to(y.device)
    return problem.having_found(noise, _keeps_images(problem) & ~problem.is_noise_known)


def _keeps_images(problem: Problem) -> Tensor:
    """Whether the data of a smooth scene is smooth, unlike its spectrum or a mask of it."""
    if isinstance(problem.structure.core, Convolution | FilterBank):
        return problem.peak >= 0
    image = problem.operator(torch.ones_like(problem.correlation))
    ndim = problem.data_ndim
    return batch.norm(image.diff(dim=-1), ndim, 1) < _ROUGH * batch.norm(image, ndim, 1)


def warn_if_noise_is_unknown(problem: Problem, assumption: str) -> None:
    is_unknown = ~problem.is_noise_known
    if can_ask(is_unknown) and is_unknown.any():
        warnings.warn(
            f"the noise{of_problems(is_unknown)} cannot be told from the signal under this "
            f"operator, so {assumption}: give its standard deviation as noise=",
            stacklevel=5,
        )
