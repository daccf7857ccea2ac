"""Solvers: one algorithm a file, and the one loop that drives them."""

from torchrecon.solvers.base import Solver
from torchrecon.solvers.bregman import FPCBregman, PDEFPCBregman
from torchrecon.solvers.callback import Callback
from torchrecon.solvers.fista import FISTA
from torchrecon.solvers.ista import ISTA
from torchrecon.solvers.lasso import Lasso
from torchrecon.solvers.linearized import LinearizedBregman
from torchrecon.solvers.motion import MotionFlow
from torchrecon.solvers.nonlinear_cg import NonlinearCG
from torchrecon.solvers.numerical import NumericalGradISTA
from torchrecon.solvers.particles import ParticleFlow, Spikes
from torchrecon.solvers.split_bregman import SplitBregman
from torchrecon.solvers.state import Result, State
from torchrecon.solvers.tracking import NewtonFlowTracker, TrackerState

__all__ = [
    "FISTA",
    "ISTA",
    "Callback",
    "FPCBregman",
    "Lasso",
    "LinearizedBregman",
    "MotionFlow",
    "NewtonFlowTracker",
    "NonlinearCG",
    "NumericalGradISTA",
    "PDEFPCBregman",
    "ParticleFlow",
    "Result",
    "Solver",
    "Spikes",
    "SplitBregman",
    "State",
    "TrackerState",
]
