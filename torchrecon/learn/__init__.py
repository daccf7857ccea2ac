"""Solvers as trainable layers, with data and checkpoints to train them."""

from torchrecon.learn.checkpoints import load_checkpoint, save_checkpoint
from torchrecon.learn.scenes import SpikeScenes
from torchrecon.learn.unrolled import Unrolled

__all__ = ["SpikeScenes", "Unrolled", "load_checkpoint", "save_checkpoint"]
