"""The versions of a net's state dict.

A net holds factors on its solver's defaults. In version 1, from releases up to 0.3.0, those assumed
an exact model and white noise. Its factors are of no use on other defaults, so it keeps that model.
"""

from typing import Any

from torchrecon.operators.convolution import with_boundary
from torchrecon.solvers import NewtonFlowTracker, SplitBregman
from torchrecon.solvers.base import with_parts
from torchrecon.terms.data import with_blur

VERSION = 2


def as_in_version_1(solver: Any) -> Any:
    """A copy for one call, for which an unstated boundary means zeros."""
    if isinstance(solver, NewtonFlowTracker):
        return with_parts(solver, solver=as_in_version_1(solver.solver))
    operator = with_blur(solver.operator, lambda blur: with_boundary(blur, blur.boundary))
    solver = with_parts(solver, operator=operator)
    if isinstance(solver, SplitBregman):
        solver._trusts_the_model = True
    return solver
