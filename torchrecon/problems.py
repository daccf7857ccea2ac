"""Seeded test scenes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrecon.operators import Convolution, Matrix, Operator, gaussian_kernel

__all__ = ["Problem", "blurred_spikes", "compressed", "moving_disc", "spikes"]


@dataclass(frozen=True)
class Problem:
    """y = operator(x) + white noise of deviation `noise`."""

    operator: Operator
    x: Tensor
    y: Tensor
    noise: float = 0.0


def spikes(
    shape: Sequence[int],
    count: int,
    *,
    separation: float = 0,
    margin: int = 0,
    amplitudes: tuple[float, float] = (0.5, 1.0),
    signed: bool = False,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """A tensor of `shape` with `count` spikes, `separation` apart and `margin` from the border.

    Amplitudes are uniform in their range, with random signs if `signed`.

    Example:
        >>> int(tr.problems.spikes((50, 50), 5, separation=6).count_nonzero())
        5
    """
    random = np.random.default_rng(seed)
    places = np.empty((0, len(shape)), np.int64)
    for _ in range(1000 * count):
        if len(places) == count:
            break
        place = random.integers(margin, np.array(shape) - margin)
        if (np.linalg.norm(places - place, axis=1) >= max(separation, 1)).all():
            places = np.vstack([places, place])
    if len(places) < count:
        raise ValueError(
            f"{count} spikes do not fit {separation} apart in {tuple(shape)}: ask for fewer"
        )
    x = np.zeros(shape)
    x[tuple(places.T)] = random.uniform(*amplitudes, count) * (
        random.choice([-1, 1], count) if signed else 1
    )
    return torch.from_numpy(x).to(dtype)


def blurred_spikes(
    shape: Sequence[int] = (50, 50),
    count: int = 5,
    *,
    sigma: float = 4.0,
    size: int | None = 41,
    separation: float = 6,
    margin: int = 5,
    snr: float | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Problem:
    """Spikes in [0.5, 1] under a Gaussian blur; the defaults are the set-up of Mao, Dong and Osher.

    `snr` is 20·log₁₀(‖Ax‖/‖noise‖) in decibels; None adds no noise.

    Example:
        >>> problem = tr.problems.blurred_spikes(seed=1)
        >>> problem.y.shape
        torch.Size([50, 50])
    """
    x = spikes(shape, count, separation=separation, margin=margin, seed=seed, dtype=dtype)
    operator = Convolution(gaussian_kernel([sigma] * len(shape), size))
    y = operator(x)
    if snr is None:
        return Problem(operator, x, y)
    noise = float(y.square().mean().sqrt()) * 10 ** (-snr / 20)
    draws = np.random.default_rng([seed, 1]).standard_normal(y.shape)
    return Problem(operator, x, y + noise * torch.from_numpy(draws).to(dtype), noise)


def compressed(
    rows: int = 750,
    columns: int = 1250,
    count: int = 50,
    *,
    outliers: float = 0.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Problem:
    """`count` Gaussian non-zeros, measured by a Gaussian matrix whose columns have about unit norm.

    A share `outliers` of the measurements is off by about ten times the largest measurement.

    Example:
        >>> tr.problems.compressed(30, 50, 3).y.shape
        torch.Size([30])
    """
    random = np.random.default_rng(seed)
    matrix = torch.from_numpy(random.standard_normal((rows, columns), np.float32)).to(dtype)
    operator, x = Matrix(matrix.div_(rows**0.5)), torch.zeros(columns, dtype=dtype)
    x[random.choice(columns, count, replace=False)] = torch.from_numpy(
        random.standard_normal(count)
    ).to(dtype)
    y, wrong = operator(x), random.choice(rows, round(outliers * rows), replace=False)
    y[wrong] += 10 * y.abs().max() * torch.from_numpy(random.standard_normal(len(wrong))).to(dtype)
    return Problem(operator, x, y)


def moving_disc(
    frames: int,
    speed: float = 0.1,
    angle: float = 0.0,
    *,
    size: int = 64,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """A disc of 1.0 on 0.2 with a one-pixel soft edge, of shape (frames, size, size).

    Its radius is 9/64 of the size. It moves `speed` pixels a frame, at `angle` radians from the x
    axis, from an eighth of the size before the centre.

    Example:
        >>> tr.problems.moving_disc(8).shape
        torch.Size([8, 64, 64])
    """
    travelled = (speed * np.arange(frames) - size / 8)[:, None, None]
    rows, columns = np.indices((size, size)) - size / 2
    distance = np.hypot(rows - travelled * np.sin(angle), columns - travelled * np.cos(angle))
    return torch.from_numpy(0.2 + 0.8 * (9 * size / 64 + 0.5 - distance).clip(0, 1)).to(dtype)
