"""A small learned sparse prior for photographs."""

from functools import partial
from importlib.resources import files

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from torchrecon._checks import as_float_tensor
from torchrecon.ops.internals import is_transformed

_TAPS = 8
_STRIDE = 2
_FEATURES = 40
_DILATIONS = 1, 2, 1, 1
# The network sees so many rows to each side. It takes strips of about so many pixels at a time.
_HALO = _TAPS - _STRIDE + _STRIDE * sum(_DILATIONS)
_STRIP = 2**17
WEIGHTS = files(__package__) / "learned_shrink.pt"


def _cosines() -> Tensor:
    """The orthonormal DCT's filters without the constant one, each as a row."""
    steps = torch.arange(_TAPS)
    lines = functional.normalize(torch.cos(torch.pi * steps[:, None] * (steps + 0.5) / _TAPS))
    return torch.kron(lines, lines)[1:]


def _matrix(rows: int, columns: int, gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(gain * torch.randn(rows, columns) / columns**0.5)


def _filters(rows: Tensor) -> Tensor:
    """With a mean of 0, so that an offset passes unchanged."""
    return (rows - rows.mean(1, keepdim=True)).view(-1, 1, _TAPS, _TAPS)


class LearnedShrink(nn.Module):
    """Remove white noise of deviation σ by shrinking the coefficients of learned filters.

    With c = W(v/σ) for 63 filters of 8×8, the result is v − σ·Sᵀ((1 − g)·c). The gain g lies
    between 0 and 1, and a small network sets it from the coefficients nearby. So the result follows
    any scale and offset of v. Call it as `f(v, sigma)`, or pass it as `prox=` or `penalty=`.

    v is (batch, channels, height, width), or has other axes before the last two. Each channel is
    treated alone, and so are the real and the imaginary part. `sigma` is a number, has one value
    for each image of the batch, or broadcasts against v.

    Args:
        pretrained: Load the weights that were trained on 400 grey photographs of the Berkeley
            Segmentation Dataset (Martin, Fowlkes, Tal and Malik, 2001). Without them it shrinks
            the coefficients of the DCT.

    Example:
        >>> x = tr.problems.moving_disc(1)[None]
        >>> y = x + 0.1 * torch.randn_like(x)
        >>> bool(tr.metrics.psnr(tr.LearnedShrink(pretrained=True)(y, 0.1), x) > 33)
        True
    """

    def __init__(self, pretrained: bool = False) -> None:
        super().__init__()
        count = _TAPS**2 - 1
        self.analysis = nn.Parameter(_cosines())
        self.synthesis = nn.Parameter(_cosines())
        # Each weight is a matrix, which is the form that the Muon optimiser takes.
        self.first = _matrix(_FEATURES, 2 * count)
        self.middle = nn.ParameterList(_matrix(_FEATURES, 9 * _FEATURES, 0.5) for _ in _DILATIONS)
        self.last = _matrix(count, _FEATURES, 0.02)
        self.biases = nn.Parameter(torch.zeros(len(_DILATIONS) + 1, _FEATURES))
        self.slopes = nn.Parameter(torch.full((count,), 1.5))
        self.offsets = nn.Parameter(torch.full((count,), -3.0))
        if pretrained:
            with WEIGHTS.open("rb") as file:
                self.load_state_dict(torch.load(file, weights_only=True))

    def forward(self, v: Tensor, sigma: Tensor | float) -> Tensor:
        v = as_float_tensor(v, "v")
        if v.ndim < 2:
            raise ValueError(f"LearnedShrink needs images, not the shape {tuple(v.shape)}")
        if v.is_complex():
            return torch.complex(*(self(part, sigma / 2**0.5) for part in (v.real, v.imag)))
        sigma = torch.as_tensor(sigma).to(v)
        sigma = sigma.view(-1, *[1] * (v.ndim - 1)) if sigma.ndim == 1 else sigma
        centred = v - v.detach().mean((-2, -1), keepdim=True)
        # Below the rounding of v there is no noise to remove, and the ratio would overflow.
        least = 1e-7 * centred.detach().abs().amax((-2, -1), keepdim=True) + 1e-30
        images = (centred / sigma.maximum(least)).reshape(-1, 1, *v.shape[-2:])
        noise = self._noise_by_strips(images.to(self.analysis.dtype))
        return v - sigma * noise.to(v.dtype).reshape(v.shape)

    def _noise_by_strips(self, images: Tensor) -> Tensor:
        """The same as `_noise`, in bounded memory. The backward pass computes each strip again."""
        height, width = images.shape[2:]
        if height * width <= _STRIP:
            if torch.is_grad_enabled():
                return self._noise(images)
            return torch.cat(
                [self._noise(some) for some in images.split(_STRIP // (height * width))]
            )
        rows = max(_STRIP // width // _STRIDE * _STRIDE, 4 * _HALO)
        again = partial(checkpoint, self._noise, use_reentrant=False)  # which torch.func refuses
        noise = torch.empty_like(images)
        for number in range(len(images)):
            for top in range(0, height, rows):
                start = max(top - _HALO, 0)
                strip = images[number : number + 1, :, start : top + rows + _HALO]
                found = (self._noise if is_transformed() else again)(strip)
                noise[number, :, top : top + rows] = found[0, :, top - start : top - start + rows]
        return noise

    def _noise(self, images: Tensor) -> Tensor:
        """That of images whose noise has a deviation of 1."""
        height, width = images.shape[2:]
        margin = _TAPS - _STRIDE
        sides = margin, margin + width % _STRIDE, margin, margin + height % _STRIDE
        mode = "reflect" if min(height, width) > margin + 1 else "replicate"
        wide = functional.pad(images, sides, mode)
        c = functional.conv2d(wide, _filters(self.analysis), stride=_STRIDE)
        c = c.contiguous(memory_format=torch.channels_last)
        removed = c * torch.sigmoid(-self._evidence(c))
        noise = functional.conv_transpose2d(removed, _filters(self.synthesis), stride=_STRIDE)
        return (
            noise[..., margin : margin + height, margin : margin + width] * (_STRIDE / _TAPS) ** 2
        )

    def _evidence(self, c: Tensor) -> Tensor:
        """The logit of each coefficient's gain."""
        power = 1 + c * c
        sizes = power.log()
        inputs = torch.cat([sizes - 1, c * power.rsqrt()], 1)
        features = functional.conv2d(inputs, self.first[..., None, None], self.biases[0])
        for weight, bias, gap in zip(self.middle, self.biases[1:], _DILATIONS, strict=True):
            weight = weight.view(_FEATURES, _FEATURES, 3, 3)
            features = features + functional.conv2d(features.relu(), weight, bias, 1, gap, gap)
        learned = functional.conv2d(features, self.last[..., None, None], self.offsets)
        return learned.addcmul(self.slopes[:, None, None], sizes)
