"""Spikes off the grid."""

from torchrecon.solvers.particles.flow import ParticleFlow
from torchrecon.solvers.particles.spikes import Spikes

__all__ = ["ParticleFlow", "Spikes"]
