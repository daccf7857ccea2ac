"""Noise whose variance grows with the signal."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon._checks import as_float_tensor, require_finite, require_positive
from torchrecon.ops import batch


@dataclass(frozen=True)
class NoiseModel:
    """variance = gain · signal + floor, in the units of the data. Any `noise=` takes one.

    Each value is a number, or a tensor of shape (*batch) with one value a problem. A solver does
    not store them in its state dict, or list them among its parameters.

    Args:
        gain: The data's units for each photon. With 0 the noise is the same everywhere.
        floor: The variance at a signal of 0. A camera's offset lowers it by gain · offset, so it
            may be negative.

    Example:
        >>> tr.NoiseModel(gain=2, floor=9).variance(torch.tensor([0.0, 8.0]))
        tensor([ 9., 25.])
    """

    gain: float | Tensor = 0
    floor: float | Tensor = 0

    def __post_init__(self) -> None:
        for name in "gain", "floor":
            if not isinstance(value := getattr(self, name), int | float | Tensor):
                object.__setattr__(self, name, as_float_tensor(value, name))
        if isinstance(self.gain, Tensor):  # reading it would stall a device; solvers check it
            return
        self._check()

    def _check(self) -> None:
        """Refuse values that describe no noise."""
        require_positive(self.gain, "gain", or_zero=True)
        gain, floor = as_float_tensor(self.gain, "gain"), as_float_tensor(self.floor, "floor")
        require_finite(floor, "floor")
        if ((gain == 0) & (floor < 0)).any():
            raise ValueError("with a gain of 0, floor is the variance: it cannot be negative")

    def variance(self, signal: Tensor) -> Tensor:
        """That of each sample, for a signal of shape (*batch, *shape). It is never negative."""
        signal = as_float_tensor(signal, "signal")
        level = signal.abs() if signal.is_complex() else signal
        gain, floor = (_against(value, level) for value in (self.gain, self.floor))
        return (gain * level + floor).relu()


def _against(value: float | Tensor, level: Tensor) -> Tensor | float:
    return batch.per_problem(value.to(level), level) if torch.is_tensor(value) else value
