"""Simulated training data."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchrecon._checks import as_shape, require_count, require_positive
from torchrecon.operators import Operator, as_operator


class SpikeScenes(Dataset[tuple[Tensor, Tensor]]):
    """Pairs (y, x) with y = operator(x) + noise, where a share `density` of x is lit in [0.5, 1].

    An item depends only on the seed and its index, whichever process makes it and whenever.

    Args:
        shape: That of x.
        noise: The standard deviation.
        transform: Applied to x before it is measured, such as a transform of torchvision.

    Example:
        >>> y, x = tr.SpikeScenes(tr.Convolution(tr.gaussian_kernel((2, 2))), (1, 32, 32), 100)[7]
        >>> y.shape
        torch.Size([1, 32, 32])
    """

    def __init__(
        self,
        operator: Operator,
        shape: Sequence[int],
        length: int,
        *,
        density: float = 0.008,
        noise: float = 5e-4,
        transform: Callable[[Tensor], Tensor] | None = None,
        seed: int = 0,
    ) -> None:
        require_positive(density, "density")
        if density > 1:
            raise ValueError(f"density is the share of cells that are lit, so at most 1: {density}")
        require_positive(noise, "noise", or_zero=True)
        self.operator = as_operator(operator)
        self.shape = as_shape(shape)
        self.length = require_count(length, "length")
        self.density, self.noise, self.transform, self.seed = density, noise, transform, seed

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        random = np.random.default_rng([self.seed, range(self.length)[index]])
        lit = random.random(self.shape) < self.density
        x = torch.from_numpy(lit * random.uniform(0.5, 1, self.shape)).float()
        if self.transform:
            with torch.random.fork_rng([]):
                torch.default_generator.manual_seed(int(random.integers(2**63)))
                x = self.transform(x)
        with torch.no_grad():
            y = self.operator(x)
        return y + self.noise * torch.from_numpy(random.standard_normal(y.shape, np.float32)), x
