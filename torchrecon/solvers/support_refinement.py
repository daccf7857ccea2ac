"""Ending a run by a least-squares fit on the few cells that explain the data.

An ℓ1 iterate at the noise level is smeared and biased, but it shows early where those cells are.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask, is_traced
from torchrecon.solvers import noise
from torchrecon.solvers.implicit import attach_gradient
from torchrecon.solvers.problem import L1, Problem
from torchrecon.solvers.state import S, State, Status
from torchrecon.solvers.supports import Fitter, Found

# The first try, and the second. Each later one comes after twice as many iterations.
_FIRST = 20
_SECOND = 50
# A fit may leave this much more than the noise that is known.
_NOISE_MARGIN = 1.2
# A scene with more of its spikes uncertain than this is not made of few spikes.
_MOST_UNSETTLED = 0.34
# Nor is one whose spikes change by this share if the noise is taken to be so many times higher.
_MOST_CHANGE = 0.33
_STRICTER = 4
# Half of that change suffices if fewer than this share of them stay.
_MOST_KEPT = 0.85


def next_try(iteration: int) -> int:
    return _FIRST if iteration < _FIRST else _SECOND << (iteration // _SECOND).bit_length()


def exactness(tol: float, dtype: torch.dtype) -> float:
    """The share of y that an exact fit may leave."""
    return max(tol, 3 * torch.finfo(dtype).eps)


def _leaves_noise(problem: Problem, found: Found) -> Tensor:
    is_noise = found.noise <= _NOISE_MARGIN * problem.noise
    if not problem.is_noise_known.all():
        is_noise = torch.where(problem.is_noise_known, is_noise, noise.colours_misfits(problem))
    return found.is_fitted & found.is_sparse & is_noise & noise.is_white(problem, found.residual)


def _is_stable(fitter: Fitter, found: Found, wanted: Tensor) -> Tensor:
    """Enough spikes can imitate any scene, but then a higher penalty rearranges them.

    True spikes stay as they are, or drop out. One that lies between cells makes a patch, whose rim
    drops out.
    """
    is_patchy = fitter.touching() > 0.5
    fitter.restrict(wanted)
    fitter.search(_STRICTER * found.noise, rounds=1)
    x = fitter.found().x
    ndim = fitter.problem.ndim
    change = batch.ratio(batch.norm((x - found.x) * (x != 0), ndim), batch.norm(x, ndim))
    kept, before = (fitter.problem.count_nonzero(each) for each in (x, found.x))
    is_thinned = (kept < _MOST_KEPT * before - 1) & (is_patchy | (change > _MOST_CHANGE / 2))
    return (change <= _MOST_CHANGE) & (found.unsettled <= _MOST_UNSETTLED) & ~is_thinned


class _Verdict(NamedTuple):
    found: Found
    is_exact: Tensor
    leaves_noise: Tensor
    is_stable: Tensor


def _fit(problem: Problem, state: State, wanted: Tensor, tol: float) -> _Verdict:
    size = batch.norm(problem.y, problem.data_ndim)
    goal = size * exactness(tol, size.dtype)
    no = torch.zeros_like(wanted)

    def is_exact(found: Found) -> Tensor:
        is_close = batch.norm(found.residual, problem.data_ndim) <= goal
        return found.is_fitted & found.is_sparse & is_close

    fitter = Fitter(problem, state.x, wanted)
    fitter.keep_signs(state.residual, tol)
    exact = is_exact(found := fitter.found())
    if (exact | ~wanted).all():
        return _Verdict(found, exact, no, no)
    fitter.restrict(~exact)
    # Residuals within the tolerance are not worth a member.
    fitter.search(0.1 * goal / problem.measurements**0.5)
    exact |= is_exact(found := fitter.found())
    noisy = ~exact & _leaves_noise(problem, found)
    return _Verdict(found, exact, noisy, _is_stable(fitter, found, noisy) if noisy.any() else no)


def finish(state: S, wanted: Tensor, tol: float) -> S:
    """Replace the iterate of each wanted problem by a fit on few cells, if one explains it."""
    problem = state.problem
    if problem is None or not can_ask(wanted, None) or not (wanted & ~problem.is_dense).any():
        return state
    with torch.no_grad():
        found, exact, noisy, is_stable = _fit(problem, state, wanted & ~problem.is_dense, tol)
    is_full = wanted & ~found.is_sparse & (state.iteration > _FIRST)
    if (is_dense := (noisy & ~is_stable) | is_full).any():
        problem = replace(problem, is_dense=problem.is_dense | is_dense)
        state = replace(state, problem=problem)
    if not (done := exact | (noisy & is_stable)).any():
        return state
    x = found.x
    residual = found.residual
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
