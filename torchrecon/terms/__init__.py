"""The terms of a cost: losses on the data, and penalties on the unknown."""

from torchrecon.terms.lp import SmoothedLp
from torchrecon.terms.penalties import GroupL1, Penalty, RowSparse, WeightedL1

__all__ = ["GroupL1", "Penalty", "RowSparse", "SmoothedLp", "WeightedL1"]
