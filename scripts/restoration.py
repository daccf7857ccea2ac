"""Degraded photographs, and total variation with its λ tuned on the truth."""

from typing import NamedTuple

import numpy as np
import photographs
import torch
from common import data_folder

import torchrecon as tr


class Task(NamedTuple):
    make: object  # from a shape to the operator
    noise: float
    is_noise_given: bool = False


def crops(count, side=256):
    """The middles of so many photographs of BSD68, evenly chosen: (count, 1, side, side)."""
    images = photographs.load(data_folder() / "images" / "bsd68")
    chosen = [images[k] for k in np.linspace(0, len(images) - 1, count).astype(int)]
    corners = [np.subtract(image.shape[1:], side) // 2 for image in chosen]
    return torch.stack(
        [
            image[:, y : y + side, x : x + side]
            for image, (y, x) in zip(chosen, corners, strict=True)
        ]
    )


def shake(number=1):
    kernels = np.load(data_folder() / "images" / "levin_kernels.npz")
    return torch.from_numpy(kernels[kernels.files[number]]).float()


def gaussian(sigma, boundary="circular", stride=1):
    return lambda _: tr.Convolution(tr.gaussian_kernel((sigma, sigma)), boundary, stride=stride)


def shaken(boundary="circular"):
    return lambda _: tr.Convolution(shake(), boundary)


def lines(height, share=0.25, seed=0):
    """Rows of k-space: the middle 8%, and others at random. Of shape (height, 1)."""
    order = torch.rand(height, generator=torch.Generator().manual_seed(seed))
    order[(torch.arange(height) - height // 2).abs() < 0.04 * height] = -1
    return (order.argsort().argsort() < share * height)[:, None]


def holes(shape):
    return tr.Mask(torch.rand(shape, generator=torch.Generator().manual_seed(0)) < 0.5)


TASKS = {
    "Gaussian blur of 1.6, noise 1%": Task(gaussian(1.6), 0.01),
    "Gaussian blur of 2.5, 3%": Task(gaussian(2.5), 0.03),
    "Camera shake, 1%": Task(shaken(), 0.01),
    "Camera shake, 4%": Task(shaken(), 0.04),
    "Noise of 10% alone": Task(lambda _: tr.Convolution([[1.0]]), 0.1),
    "Gaussian blur of 1.6, reflecting, 1%": Task(gaussian(1.6, "reflect"), 0.01),
    "Camera shake, zero boundary, 1%": Task(shaken("zero"), 0.01),
    "Half of the pixels, 2%, given": Task(holes, 0.02, True),
    "2× super-resolution, 1%, given": Task(gaussian(1.0, "reflect", 2), 0.01, True),
    "MRI, a quarter of the lines, 1%, given": Task(lambda s: tr.MRI(lines(s[0])), 0.01, True),
}


def measured(task, x):
    """The operator, and its data."""
    torch.manual_seed(0)
    A = task.make(x.shape[-2:])
    y = A(x)
    taken = A.known_structure().measured
    return A, y + task.noise * torch.randn_like(y) * (1 if taken is None else taken)


def psnr(result, x):
    return tr.metrics.psnr(result.real, x, 3)


def tuned(A, y, x, around):
    """Each image's best PSNR over λ, in steps of √2 from half to twice `around`."""
    lams = [around * 2 ** (k / 2) for k in range(-2, 3)]
    return torch.stack([psnr(tr.SplitBregman(A, lam, tol=1.5e-3)(y), x) for lam in lams]).amax(0)
