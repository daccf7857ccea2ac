"""Ending a run by a least-squares fit on the few cells that explain the data.

An ℓ1 iterate at the noise level is smeared and biased, but it shows early where those cells are.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask, is_traced
from torchrecon.solvers import noise
from torchrecon.solvers.implicit import attach_gradient
from torchrecon.solvers.problem import L1, Problem
from torchrecon.solvers.state import S, Status
from torchrecon.solvers.supports import Fitter, Found

# The first try, and the second. Each later one comes after twice as many iterations.
_FIRST, _SECOND = 20, 50
# A fit may leave this much more than the noise that is known.
_NOISE_MARGIN = 1.2
# A scene with more of its spikes in doubt than this is not made of few spikes.
_MOST_UNSETTLED = 0.34


def next_try(iteration: int) -> int:
    return _FIRST if iteration < _FIRST else _SECOND << (iteration // _SECOND).bit_length()


def _explains(problem: Problem, found: Found) -> Tensor:
    """Whether only noise is left, and no other support would do about as well."""
    is_small = found.noise <= _NOISE_MARGIN * problem.noise
    is_noise = torch.where(problem.is_noise_known, is_small, noise.colours_misfits(problem))
    is_noise &= noise.is_white(problem, found.residual)
    return is_noise & (found.unsettled <= _MOST_UNSETTLED)


def _fit(problem: Problem, state: S, wanted: Tensor, tol: float) -> tuple[Found, Tensor, Tensor]:
    """The fit, and where it is exact and where it is right but for the noise."""
    size = batch.norm(problem.y, problem.data_ndim)
    goal = size * max(tol, 3 * torch.finfo(size.dtype).eps)

    def is_exact(found: Found) -> Tensor:
        return found.is_fitted & (batch.norm(found.residual, problem.data_ndim) <= goal)

    fitter = Fitter(problem, state.x, wanted)
    fitter.keep_signs(state.residual, tol)
    exact = is_exact(found := fitter.found())
    if (exact | ~wanted).all():
        return found, exact, torch.zeros_like(exact)
    fitter.wanted &= ~exact.numpy(force=True).ravel()
    # Residuals within the tolerance are not worth a member.
    fitter.search(found.residual, 0.1 * goal / problem.measurements**0.5)
    exact |= is_exact(found := fitter.found())
    return found, exact, found.is_fitted & ~exact & _explains(problem, found)


def finish(state: S, wanted: Tensor, tol: float) -> S:
    """Replace the iterate of each wanted problem by a fit on few cells, if one explains it."""
    problem = state.problem
    if problem is None or not (can_ask(wanted, None) and wanted.any()):
        return state
    with torch.no_grad():
        found, exact, explained = _fit(problem, state, wanted, tol)
    if not (done := exact | explained).any():
        return state
    x, residual = found.x, found.residual
    if is_traced(state.x):
        x = attach_gradient(problem.operator, L1, x, problem.y, torch.zeros_like(found.noise))
        residual = problem.operator(x) - problem.y
    finished = replace(
        state,
        x=x,
        residual=residual,
        misfit=batch.norm(residual.detach(), problem.data_ndim),
        code=torch.where(exact, Status.CONVERGED, Status.NOISE_LEVEL),
        problem=problem.having_found(found.noise, done),
    )
    return finished if done.all() else finished.where(done, state)
