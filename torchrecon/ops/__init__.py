"""Tensor ops: a plain-torch definition each, and tuned versions that mean the same."""

from torchrecon.ops import library  # noqa: F401  (registers the CUDA ops)
from torchrecon.ops.central import central_difference
from torchrecon.ops.dispatch import plain
from torchrecon.ops.rudin import rudin_shapiro
from torchrecon.ops.shrinkage import shrink
from torchrecon.ops.transportation import transport

__all__ = ["central_difference", "plain", "rudin_shapiro", "shrink", "transport"]
