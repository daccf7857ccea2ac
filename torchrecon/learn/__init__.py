"""Solvers as trainable layers, with data and checkpoints to train them."""

from torchrecon.learn.checkpoints import load_checkpoint, save_checkpoint
from torchrecon.learn.scenes import SpikeScenes
from torchrecon.learn.shrink import LearnedShrink
from torchrecon.learn.unrolled import Unrolled

__all__ = ["LearnedShrink", "SpikeScenes", "Unrolled", "load_checkpoint", "save_checkpoint"]
