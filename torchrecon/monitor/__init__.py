"""Watching runs: TensorBoard, a progress bar and figures."""

from torchrecon.monitor.progress import ProgressBar
from torchrecon.monitor.tensorboard import TensorBoardLogger

__all__ = ["ProgressBar", "TensorBoardLogger"]
