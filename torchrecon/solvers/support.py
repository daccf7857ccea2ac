"""Finishing a run by an exact fit on the support that it has found."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops import batch
from torchrecon.ops.dispatch import is_traced
from torchrecon.ops.gram import signed_fit
from torchrecon.solvers.loop import S
from torchrecon.solvers.state import Status

# A fit costs the cube of the support's size.
_LARGEST_SUPPORT = 2000
# An exact fit with more non-zeros than this share of the measurements proves nothing.
_SPARSE_SHARE = 0.25


def finish_on_support(operator: Operator, state: S, wanted: Tensor, tol: float) -> S:
    """Refit the wanted problems by least squares with their support and signs as they are.

    A problem takes its fit, and has converged, if the fit is sparse and its residual is within tol.
    """
    wanted = wanted & (state.code == Status.RUNNING)
    ndim, weights = operator.ndim, operator._weights()
    if is_traced(state.x) or state.x.ndim != wanted.ndim + ndim or not wanted.any():
        return state
    if (
        weights is not None and weights.ndim > operator.out_ndim
    ):  # each problem has its own operator
        return state
    shape = tuple(state.x.shape[-ndim:])
    most = _SPARSE_SHARE * float(operator._measurements(state.y))
    x = state.x.numpy(force=True).reshape(wanted.numel(), -1)
    # Fitting from the gradient, not from Aᴴy, keeps the digits that float32 would lose.
    gradient = operator.adjoint(state.residual).numpy(force=True).reshape(x.shape)
    fits, fitted = np.zeros_like(x), np.zeros(len(x), bool)
    for problem in np.flatnonzero(wanted.numpy(force=True)):
        support = np.flatnonzero(x[problem])
        gram = (
            operator._gram(support, shape, state.x)
            if 0 < len(support) <= _LARGEST_SUPPORT
            else None
        )
        if gram is not None:
            fits[problem, support] = signed_fit(
                gram, x[problem, support], gradient[problem, support], tol
            )
            fitted[problem] = np.count_nonzero(fits[problem]) <= most
    fit = torch.from_numpy(fits).reshape(state.x.shape).to(state.x.device)
    residual = operator(fit) - state.y
    misfit = batch.norm(residual, operator.out_ndim)
    done = torch.from_numpy(fitted).reshape(wanted.shape).to(wanted.device) & (
        misfit <= tol * state.scale
    )
    if not done.any():
        return state
    finished = replace(
        state,
        x=fit,
        residual=residual,
        misfit=misfit,
        gap=misfit,
        code=torch.full_like(state.code, Status.CONVERGED),
    )
    return finished if done.all() else finished.where(done, state)
