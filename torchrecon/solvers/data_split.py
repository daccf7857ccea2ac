"""A weighted data term as a split of its own, u = K·scene (Almeida and Figueiredo, 2013).

The weights then act on u sample by sample, and the scene meets only KᴴK, which for a blur is
diagonal under the FFT. One step serves unknown borders, masks, strides, saturation and shot noise.
"""

import math
from copy import copy

import torch
from torch import Tensor

from torchrecon.operators import Mask, Operator
from torchrecon.operators.convolution import as_convolution, with_boundary
from torchrecon.operators.difference import laplacian_spectrum
from torchrecon.operators.normal_equations import grid_axes
from torchrecon.operators.window import Window
from torchrecon.ops import batch
from torchrecon.ops.convolution import fast_length
from torchrecon.terms.data import DataTerm, censored

# A gain below this many ε of the largest has measured nothing.
_LEAST_GAIN = 100
# The start fills in the samples below this share of the typical weight. Where the measured ones
# count for less than the second share, it takes their mean.
_FAINT, _FAR = 0.01, 1e-5


class DataSplit:
    """The term as ½ Σ weights · |K·scene − target|², on a grid that is quick for the FFT.

    The weights are 0 where K·scene was not measured. The variable of the split is u − target.
    """

    def __init__(self, term: DataTerm, like: Tensor) -> None:
        self.term = term
        self.ndim = term.frame.ndim
        self.data_ndim = term.y.ndim - like.ndim + self.ndim
        self.core, self.gain, grid, self.window = _factors(term)
        self.frame = Window(grid, term.frame.starts, term.frame.counts)
        self.like = like.new_zeros(()).expand(like.shape[: -self.ndim] + grid)
        self.norm = self.core.norm(self.like)
        self.norm = self.norm.where(self.norm > 0, 1)
        is_plain = self.gain is None and term.weights is None and term.is_saturated is None
        self.target = term.y
        self.weights: Tensor | None = None
        self.is_saturated: Tensor | None = None
        # A mean of the weights that leans to the low ones.
        self.typical = torch.ones_like(self.norm)
        self.evenness = torch.ones_like(self.norm)  # the least weight over the largest
        if not (is_plain and self.window.is_whole):
            self._weigh(term)

    def _weigh(self, term: DataTerm) -> None:
        y, ndim = term.y, self.data_ndim
        weights = torch.ones_like(y.real) if term.weights is None else term.weights.expand(y.shape)
        if self.gain is not None:
            size = self.gain.abs().to(y.real).expand(y.shape)
            least = _LEAST_GAIN * torch.finfo(size.dtype).eps * batch.norm(size, ndim, torch.inf)
            is_taken = size > batch.per_problem(least, y)
            y = is_taken * y / self.gain.to(y).where(is_taken, 1)
            weights = weights * is_taken * size**2
            self.unexplained = self.term.y * ~is_taken
        self.target, self.weights = self.window.adjoint(y), self.window.adjoint(weights)
        is_taken = weights > 0
        count = batch.flatten(is_taken, ndim).sum(-1).clamp(min=1)

        roots = is_taken * weights.where(is_taken, 1).rsqrt().sqrt()
        mean_root = batch.flatten(roots, ndim).sum(-1) / count
        self.typical = mean_root.where(mean_root > 0, 1) ** -4
        least, most = batch.flatten(self.weights, ndim).aminmax(dim=-1)
        self.most = most.where(most > 0, 1)
        self.is_even = least == most
        self.evenness = least / self.most
        if term.is_saturated is not None:
            self.is_saturated = self.window.adjoint(term.is_saturated)
            self.is_even = self.is_even & ~batch.flatten(term.is_saturated, ndim).any(-1)

    def nudged(self, change: Tensor) -> "DataSplit":
        """The same for the data y + change."""
        other = copy(self)
        if self.gain is not None:
            change = batch.ratio(change, self.gain.to(change))
        other.target = self.target + self.window.adjoint(change)
        return other

    def first_u(self, error: Tensor) -> Tensor | None:
        """u − target: the data where it was measured, and K·scene elsewhere."""
        if self.weights is None:
            return None
        return error - (self.weights > 0) * censored(error, self.is_saturated)

    def filled(self) -> Tensor:
        """The target, with each missing sample as a mean of the measured ones nearby."""
        if self.weights is None:
            return self.target
        axes = tuple(range(-min(len(grid_axes(self.core)), self.data_ndim), 0))
        trust = (self.weights / batch.per_problem(_FAINT * self.typical, self.weights)).clamp(max=1)
        total = trust.sum(axes, keepdim=True)
        mean = batch.ratio((trust * self.target).sum(axes, keepdim=True), total)
        # The Poisson kernel is positive, and its tail reaches across any gap.
        kernel = (-laplacian_spectrum(trust, len(axes)).sqrt() / 2).exp()

        def smoothed(values: Tensor) -> Tensor:
            if values.is_complex():
                return torch.fft.ifftn(torch.fft.fftn(values, dim=axes) * kernel, dim=axes)
            half = kernel[..., : kernel.shape[-1] // 2 + 1]
            return torch.fft.irfftn(torch.fft.rfftn(values, dim=axes) * half, kernel.shape, axes)

        nearby = smoothed(trust * (self.target - mean)) / (smoothed(trust) + _FAR)
        filled = self.target.lerp(mean + nearby, (1 - trust).square().to(nearby))
        if self.term.frame.is_whole or self.frame.shape != filled.shape[-self.ndim :]:
            return filled
        beyond = self.frame.outside(filled) * batch.per_problem(self.term.is_padded, filled)
        return filled * (1 - beyond)

    def settled(self, fit_error: Tensor, u: Tensor | None) -> Tensor:
        """Ax − y as the weights will have it, which u shows long before the scene does."""
        error = fit_error if u is None else fit_error.where(batch.per_problem(self.is_even, u), u)
        return censored(self.residual(error), self.term.is_saturated)

    def error_of(self, scene: Tensor) -> Tensor:
        return self.core(scene) - self.target

    def residual(self, error: Tensor) -> Tensor:
        """Ax − y from K·scene − target."""
        if self.gain is None:
            return self.window(error)
        return self.gain.to(error) * self.window(error) - self.unexplained


def _factors(term: DataTerm) -> tuple[Operator, Tensor | None, tuple[int, ...], Window]:
    """K, a gain, K's grid and a window, such that operator(scene) = gain · window(K·scene)."""
    core, gain, *_ = term.operator.known_structure()
    scene = term.frame.shape
    data = tuple(term.y.shape[term.y.ndim - term.operator.out_ndim :])
    if not term.is_factored:
        return term.operator, None, scene, Window(data)
    if type(core) is Mask:
        return Window(scene), core.mask if gain is None else gain * core.mask, scene, Window(data)
    blur = as_convolution(core)
    if blur is None:
        return core, gain, scene, Window(data)
    if blur.boundary != "valid" and math.prod(blur._taps) > 1:
        return (
            with_boundary(blur, blur.boundary, 1),
            gain,
            scene,
            Window(scene, None, data, blur.stride),
        )
    grid = tuple(
        [n if size == 1 else fast_length(n) for n, size in zip(scene, blur._taps, strict=True)]
    )
    starts = [size - 1 - at for size, at in zip(blur._taps, blur.origin, strict=True)]
    return with_boundary(blur, "circular", 1), gain, grid, Window(grid, starts, data, blur.stride)
