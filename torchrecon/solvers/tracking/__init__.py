"""Tracking and predicting a changing scene."""

from torchrecon.solvers.tracking.state import TrackerState
from torchrecon.solvers.tracking.tracker import NewtonFlowTracker

__all__ = ["NewtonFlowTracker", "TrackerState"]
