"""The weighted misfit of an image that goes on beyond its frame."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchrecon.operators import Convolution, Operator
from torchrecon.operators.base import Composition, Multiple
from torchrecon.operators.convolution import as_convolution, with_boundary
from torchrecon.operators.window import Window
from torchrecon.ops import batch


@dataclass(frozen=True)
class DataTerm:
    """½ Σ weights · |operator(scene) − y|², where a saturated sample counts only from below.

    The scene is x with a margin: all that the kernel carries into the data. Where the boundary is
    stated there is no margin, and the scene is x.
    """

    operator: Operator
    frame: Window  # from the scene to x
    y: Tensor
    is_padded: Tensor  # for each problem, whether the data shows that its margin is dark
    weights: Tensor | None = None  # they broadcast against y; None means 1
    is_saturated: Tensor | None = None
    is_factored: bool = True  # whether a solver may take masks and strides out of the operator

    @classmethod
    def of(cls, operator: Operator, y: Tensor, x: Tensor) -> Self:
        """With no weights, for an unknown such as x."""
        wide, frame = with_margin(operator, tuple(x.shape[-operator.ndim :]))
        return cls(wide, frame, y, _is_padded(wide, frame, y.detach(), x))

    def scene_around(self, x: Tensor) -> Tensor:
        """A guess of the scene: the margin repeats the border of x, or else is dark."""
        return self.frame.replicated(x) * self.is_free(x)

    def is_free(self, like: Tensor) -> Tensor | float:
        """A mask on the scene: 0 in a margin that is known to be dark, and 1 elsewhere."""
        if self.frame.is_whole:
            return 1.0
        is_padded = self.is_padded.reshape(*self.is_padded.shape, *[1] * self.frame.ndim)
        return 1 - self.frame.outside(like) * is_padded

    def slope(self, residual: Tensor) -> Tensor:
        """The derivative of the term in each sample of the residual."""
        return self.weighted(censored(residual, self.is_saturated))

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weights is None else self.weights * values

    def hessian_product(self, change: Tensor, residual: Tensor) -> Tensor:
        """How the slope follows a change of the residual."""
        if self.is_saturated is not None:
            change = change.masked_fill(self.is_saturated & (residual > 0), 0)
        return self.weighted(change)

    def value(self, residual: Tensor, ndim: int) -> Tensor:
        return batch.dot(self.slope(residual), residual, ndim) / 2


def censored(residual: Tensor, is_saturated: Tensor | None) -> Tensor:
    """With 0 where the model is brighter than a saturated sample, as the truth may be."""
    return residual if is_saturated is None else residual - is_saturated * residual.relu()


@torch.no_grad()
def _is_padded(wide: Operator, frame: Window, y: Tensor, like: Tensor) -> Tensor:
    """Whether each problem's data darkens towards its borders, as that of `A(x)` does.

    The scene then ends at the frame, and a prior that ran on across that edge would blur it.
    """
    ndim = wide.out_ndim
    if frame.is_whole:
        return y.new_zeros(y.shape[: y.ndim - ndim], dtype=torch.bool)

    def roughness(scene: Tensor) -> Tensor:
        """How far neighbours are from the ratio that they have in the data of this plain scene."""
        response, total = wide(scene).expand(y.shape), y.real.new_zeros(())
        for axis in range(-ndim, 0):
            here, there, mine, theirs = [
                v.narrow(axis, at, y.shape[axis] - 1) for v in (y, response) for at in (0, 1)
            ]
            miss = batch.ratio((here * theirs - there * mine).abs(), mine.abs() + theirs.abs())
            total = total + batch.norm(miss, ndim, 1)
        return total

    return roughness(1 - frame.outside(like)) < roughness(like.real.new_ones(frame.shape))


def with_blur(operator: Operator, change: Callable[[Convolution], Operator]) -> Operator:
    """With a change to the `Convolution` that it applies first, if there is one."""
    if isinstance(operator, Composition):
        inner = with_blur(operator.inner, change)
        return operator if inner is operator.inner else operator.outer @ inner
    if isinstance(operator, Multiple):
        return operator._with(with_blur(operator.source, change))
    blur = as_convolution(operator)
    return operator if blur is None else change(blur)


def with_margin(operator: Operator, shape: tuple[int, ...]) -> tuple[Operator, Window]:
    """The operator of the scene around an x of this shape, and the frame of x within that scene."""
    frame = Window(shape)

    def opened(blur: Convolution) -> Operator:
        nonlocal frame
        if blur.is_boundary_stated or max(blur._taps) == 1:
            return blur
        others = len(shape) - blur.ndim
        taps, origin = (1,) * others + blur._taps, (0,) * others + blur.origin
        wide = tuple([n + size - 1 for n, size in zip(shape, taps, strict=True)])
        frame = Window(wide, [size - 1 - at for size, at in zip(taps, origin, strict=True)], shape)
        return with_boundary(blur, "valid").for_unknown(wide[others:])

    return with_blur(operator, opened), frame


def data_of_scene(operator: Operator, x: Tensor, scene: Tensor) -> Tensor:
    """Ax with the margin of this scene, if A has one and the scene's grid starts with it."""
    wide, frame = with_margin(operator, tuple(x.shape[-operator.ndim :]))
    grid = scene.shape[-operator.ndim :]
    if frame.is_whole or any(n < least for n, least in zip(grid, frame.shape, strict=True)):
        return operator(x)
    return wide(Window(grid, None, frame.shape)(scene))
