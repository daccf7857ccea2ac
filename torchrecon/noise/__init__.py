"""The model of the noise, and its estimates."""

from torchrecon.noise.blocks import estimate_noise
from torchrecon.noise.model import NoiseModel

__all__ = ["NoiseModel", "estimate_noise"]
