"""The measured images that have a truth or a check, and how each is scored.

Half of the captures and of the pairs are held out: no default was chosen on them.
"""

from typing import NamedTuple

import numpy as np
import tifffile
import torch
from common import data_folder

RIM = 15
LARGEST_SHIFT = 5


class Pair(NamedTuple):
    data: torch.Tensor
    truth: torch.Tensor
    kernel: torch.Tensor
    bm3d: torch.Tensor | None = None


def _tensor(array):
    return torch.from_numpy(np.array(array, np.float32))


def captures(held_out):
    """Real camera shake. Each half has both scenes and all eight kernels."""
    file = np.load(data_folder() / "images" / "levin_captures.npz")
    return [
        Pair(*(_tensor(file[f"{part}{n}"]) for part in ("blurred", "sharp", "kernel")))
        for n in range(16)
        if (n + n // 8) % 2 == held_out
    ]


def shifted_psnr(x, truth):
    """Inside a rim, at the best shift in quarters of a pixel, as Levin et al. score."""
    x = x.reshape(truth.shape)
    inner = truth[RIM:-RIM, RIM:-RIM]

    def error(image, down, across):
        return (image.roll((down, across), (0, 1))[RIM:-RIM, RIM:-RIM] - inner).square().mean()

    def between(image, share, axis):
        return image.lerp(image.roll(1 if share > 0 else -1, axis), abs(share))

    whole = range(-LARGEST_SHIFT, LARGEST_SHIFT + 1)
    best = min(((i, j) for i in whole for j in whole), key=lambda shift: error(x, *shift))
    parts = -0.5, -0.25, 0, 0.25, 0.5
    least = min(error(between(between(x, i, 0), j, 1), *best) for i in parts for j in parts)
    return float(-10 * least.log10())


def fluorescence(held_out):
    """Single frames beside the mean of many. Each half has three widefield and one confocal."""
    pairs = []
    for name in "widefield", "confocal":
        file = np.load(data_folder() / "fluorescence" / f"{name}_pairs.npz")
        parts = [_tensor(file[part]) for part in ("noisy", "clean", "bm3d") if part in file]
        pairs += [Pair(y, x, torch.ones(1, 1), *rest) for y, x, *rest in zip(*parts, strict=True)]
    return pairs[int(held_out) :: 2]


def fitted_psnr(x, truth):
    """After a gain and an offset, since the data and the truth are scaled apart."""
    x, centred = (each.flatten().double() - each.double().mean() for each in (x, truth))
    error = (centred - x * (x @ centred) / (x @ x)).square().mean()
    return float(10 * (truth.max() ** 2 / error).log10())


def bars():
    """A widefield volume whose kernel is as large as itself, and peaks at the tap `size // 2`."""
    data, truth, kernel = (
        _tensor(tifffile.imread(data_folder() / "fluorescence" / f"bars_{part}.tif"))
        for part in ("data", "actual", "kernel")
    )
    return Pair(data, truth, kernel / kernel.sum())


def _centred_ifft(kspace):
    axes = -2, -1
    return torch.fft.fftshift(
        torch.fft.ifft2(torch.fft.ifftshift(kspace, axes), norm="ortho"), axes
    )


def sensitivities(kspace, side=20):
    """The coils' images from the middle of k-space, over their root sum of squares."""
    tapers = [
        torch.nn.functional.pad(torch.hann_window(side), [n // 2 - side // 2, (n - side + 1) // 2])
        for n in kspace.shape[-2:]
    ]
    images = _centred_ifft(kspace * torch.outer(*tapers))
    return images / images.norm(dim=0)


def full_scan():
    """Sixteen coils: their k-space, their sensitivities, and the image from all of the data."""
    kspace = torch.from_numpy(np.load(data_folder() / "mri" / "brain_16_coils.npy"))
    coils = sensitivities(kspace)
    return kspace, coils, (coils.conj() * _centred_ifft(kspace)).sum(0)


def sparse_scan():
    """Eight coils with an eighth of k-space: the k-space, the sensitivities, and the samples.

    These are split in two. A tenth of those beyond the middle are kept from the solver, as a check.
    """
    kspace = torch.from_numpy(np.load(data_folder() / "mri" / "brain_8_coils.npz")["kspace"])
    sampled = (kspace != 0).any(0)
    down, across = ((torch.arange(n) - n // 2).abs() > 10 for n in sampled.shape)
    drawn = torch.rand(sampled.shape, generator=torch.Generator().manual_seed(0)) < 0.1
    check = sampled & drawn & (down[:, None] | across)
    return kspace, sensitivities(kspace), sampled & ~check, check
