"""Estimating the motion between two images, and moving an image along it.

Images have the shape (problems, channels, *shape), with 1 to 3 axes. A velocity has one channel an
axis, in samples a frame.
"""

import torch
from torch import Tensor
from torch.nn import functional

# Velocity is fitted on cells of this many samples a side.
_CELL = 4
# The pyramid ends before an axis is shorter than this.
_SHORTEST = 12
# The weight of the wider surroundings in each cell's fit: they decide where the image is flat.
_SURROUNDINGS = 0.01
_POOL = (functional.avg_pool1d, functional.avg_pool2d, functional.avg_pool3d)
_LINEAR = ("linear", "bilinear", "trilinear")


def warp(image: Tensor, shift: Tensor, sharp: bool = False) -> Tensor:
    """image(position − shift), with the border repeated. `sharp` is cubic in 1-D and 2-D."""
    shape = image.shape[2:]
    if len(shape) == 1:
        return warp(
            image[:, :, None], functional.pad(shift[:, :, None], (0, 0, 0, 0, 1, 0)), sharp
        )[:, :, 0]
    places = torch.meshgrid(
        [torch.arange(n, device=image.device, dtype=image.dtype) for n in shape], indexing="ij"
    )
    grid = [
        (2 * (place - shift[:, axis]) + 1) / shape[axis] - 1 for axis, place in enumerate(places)
    ]
    mode = "bicubic" if sharp and len(shape) == 2 else "bilinear"
    return functional.grid_sample(
        image, torch.stack(grid[::-1], -1), mode, "border", align_corners=False
    )


def _coarsen(image: Tensor, factor: int) -> Tensor:
    return _POOL[image.ndim - 3](image, [min(factor, n) for n in image.shape[2:]], ceil_mode=True)  # type: ignore[arg-type]


def _resize(image: Tensor, shape: torch.Size) -> Tensor:
    return functional.interpolate(image, shape, mode=_LINEAR[len(shape) - 1])


def _neighbours(image: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    length = image.shape[axis]
    wide = torch.cat([image.narrow(axis, 0, 1), image, image.narrow(axis, length - 1, 1)], axis)
    return wide.narrow(axis, 0, length), wide.narrow(axis, 2, length)


def _smooth(image: Tensor) -> Tensor:
    for axis in range(2, image.ndim):
        before, after = _neighbours(image, axis)
        image = (before + after).add(image, alpha=2) / 4
    return image


def _gather(moments: Tensor) -> Tensor:
    """A local mean, with ever fainter shares of ever wider ones."""
    if max(moments.shape[2:]) == 1:
        return moments
    wider = _resize(_gather(_coarsen(moments, 4)), moments.shape[2:])
    return _smooth(moments).add(wider, alpha=_SURROUNDINGS)


def estimate_velocity(before: Tensor, after: Tensor) -> Tensor:
    """The v for which after ≈ warp(before, v), by Lucas and Kanade's fit, from coarse to fine."""
    shape, ndim = after.shape[2:], after.ndim - 2
    if max(shape) >= 2 * _SHORTEST:
        coarse = 2 * estimate_velocity(_coarsen(before, 2), _coarsen(after, 2))
        velocity = _resize(coarse, shape)
    else:
        velocity = after.new_zeros(len(after), ndim, *shape)
    before, after = _smooth(before), _smooth(after)
    for _ in range(1 if max(shape) >= 4 * _SHORTEST else 2):  # fine levels start close
        moved = warp(before, velocity)
        pairs = [_neighbours(moved + after, axis) for axis in range(2, after.ndim)]
        slope = torch.cat([(ahead - behind) / 4 for behind, ahead in pairs], 1)
        target = (slope * velocity).sum(1, keepdim=True) + moved - after
        products = slope[:, :, None] * torch.cat([slope, target], 1)[:, None]
        moments = (
            _gather(_coarsen(products.flatten(1, 2), _CELL))
            .movedim(1, -1)
            .unflatten(-1, (ndim, ndim + 1))
        )
        matrix, right = moments.split([ndim, 1], -1)
        size = matrix.diagonal(0, -2, -1).sum(-1)[..., None, None].clamp(min=1e-30)
        damping = 1e-3 * torch.eye(ndim, dtype=size.dtype, device=size.device)
        fit = torch.linalg.solve_ex(matrix / size + damping, right / size).result
        velocity = _resize(fit[..., 0].movedim(-1, 1), shape)
    return velocity


def advect(image: Tensor, velocity: Tensor, steps: int) -> Tensor:
    """The image after each of some frames, along a new first axis.

    The velocity travels with the image. Each frame is resampled once, from the first, and kept
    between the samples around its source so that edges do not ring.
    """
    low = high = image
    for axis in range(2, image.ndim):
        low = low.minimum(torch.minimum(*_neighbours(low, axis)))
        high = high.maximum(torch.maximum(*_neighbours(high, axis)))
    shift, frames = torch.zeros_like(velocity), []
    for _ in range(steps):
        velocity = warp(velocity, velocity)
        shift = velocity + warp(shift, velocity)
        frames.append(warp(image, shift, sharp=True).clamp(warp(low, shift), warp(high, shift)))
    return torch.stack(frames)
