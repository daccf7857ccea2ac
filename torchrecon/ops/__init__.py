"""Tensor ops: a plain-torch definition each, and tuned versions that mean the same."""

from torchrecon.ops.dispatch import plain
from torchrecon.ops.shrinkage import shrink
from torchrecon.ops.transportation import transport

__all__ = ["plain", "shrink", "transport"]
